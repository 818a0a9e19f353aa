//! Sorted sets.

mod add;
mod algebra;
mod bounds;
mod pop;
mod range;

use either::Either;
use shardkeep_resp::DoubleText;
use shardkeep_store::value::{ScoredItem, SortedSet, SortedSetMut};

pub(super) use self::add::{AddOptions, add};
use self::algebra::Algebra;
use self::bounds::By;
use self::pop::End;
use super::prelude::*;
use super::sample::{self, Population};
use super::scan;

const BLOCKING: Flags = WRITE.union(Flags::BLOCKING);
const SOURCES: Keys = Keys::counted(1);
const DESTINATION_AND_SOURCES: Keys = Keys::Counted { count_at: 2, has_destination: true };

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("zadd", -4, GROW | FAST, add::zadd).doc("Adds members to a sorted set, or changes their scores.")
            .syntax("key [NX | XX] [GT | LT] [CH] [INCR] <score:float member>..."),
        data("zincrby", 4, GROW | FAST, add::zincrby).doc("Adds to a member's score.")
            .syntax("key amount:float member"),
        data("zrem", -3, WRITE | FAST, zrem).doc("Removes members from a sorted set.").syntax("key member..."),
        data("zcard", 2, READ | FAST, zcard).doc("Counts the members of a sorted set.").syntax("key"),
        data("zscore", 3, READ | FAST, zscore).doc("Gives a member's score.").syntax("key member"),
        data("zmscore", -3, READ | FAST, zmscore).doc("Gives the scores of several members.").syntax("key member..."),
        data("zrank", -3, READ | FAST, |db, args, out| rank(db, args, out, End::Min))
            .doc("Gives a member's place, counted from the lowest score.").syntax("key member [WITHSCORE]"),
        data("zrevrank", -3, READ | FAST, |db, args, out| rank(db, args, out, End::Max))
            .doc("Gives a member's place, counted from the highest score.").syntax("key member [WITHSCORE]"),
        data("zrandmember", -2, READ, zrandmember).doc("Gives random members of a sorted set.")
            .syntax("key [count:int [WITHSCORES]]"),
        data("zscan", -3, READ, zscan).doc("Gives the next few members of a sorted set, with their scores.")
            .syntax("key cursor:int [MATCH pattern:glob] [COUNT count:int] [NOSCORES]"),

        data("zrange", -4, READ, |db, args, out| range::give(db, args, out, None))
            .doc("Gives the members between two ranks, scores or names.")
            .syntax("key from to [BYSCORE | BYLEX] [REV] [LIMIT offset:int count:int] [WITHSCORES]"),
        data("zrevrange", -4, READ, |db, args, out| range::give(db, args, out, Some((By::Rank, End::Max))))
            .doc("Gives the members between two ranks, highest first.").syntax("key first:int last:int [WITHSCORES]"),
        data("zrangebyscore", -4, READ, |db, args, out| range::give(db, args, out, Some((By::Score, End::Min))))
            .doc("Gives the members between two scores.")
            .syntax("key min:float max:float [WITHSCORES] [LIMIT offset:int count:int]"),
        data("zrevrangebyscore", -4, READ, |db, args, out| range::give(db, args, out, Some((By::Score, End::Max))))
            .doc("Gives the members between two scores, highest first.")
            .syntax("key max:float min:float [WITHSCORES] [LIMIT offset:int count:int]"),
        data("zrangebylex", -4, READ, |db, args, out| range::give(db, args, out, Some((By::Name, End::Min))))
            .doc("Gives the members between two names.").syntax("key min max [LIMIT offset:int count:int]"),
        data("zrevrangebylex", -4, READ, |db, args, out| range::give(db, args, out, Some((By::Name, End::Max))))
            .doc("Gives the members between two names, last first.").syntax("key max min [LIMIT offset:int count:int]"),
        data("zrangestore", -5, GROW, range::store).keys(Keys::span(1, 2)).grows_freely()
            .doc("Stores the result of ZRANGE.")
            .syntax("destination:key source:key from to [BYSCORE | BYLEX] [REV] [LIMIT offset:int count:int]"),
        data("zcount", 4, READ | FAST, |db, args, out| range::count(db, args, out, By::Score))
            .doc("Counts the members between two scores.").syntax("key min:float max:float"),
        data("zlexcount", 4, READ | FAST, |db, args, out| range::count(db, args, out, By::Name))
            .doc("Counts the members between two names.").syntax("key min max"),
        data("zremrangebyrank", 4, WRITE, |db, args, out| range::remove(db, args, out, By::Rank))
            .doc("Removes the members between two ranks.").syntax("key first:int last:int"),
        data("zremrangebyscore", 4, WRITE, |db, args, out| range::remove(db, args, out, By::Score))
            .doc("Removes the members between two scores.").syntax("key min:float max:float"),
        data("zremrangebylex", 4, WRITE, |db, args, out| range::remove(db, args, out, By::Name))
            .doc("Removes the members between two names.").syntax("key min max"),

        data("zpopmin", -2, WRITE | FAST, |db, args, out| pop::zpop(db, args, out, End::Min))
            .doc("Removes the lowest members and gives them.").syntax("key [count:int]"),
        data("zpopmax", -2, WRITE | FAST, |db, args, out| pop::zpop(db, args, out, End::Max))
            .doc("Removes the highest members and gives them.").syntax("key [count:int]"),
        data("bzpopmin", -3, BLOCKING | FAST, |db, args, out| pop::bzpop(db, args, out, End::Min))
            .keys(Keys::span(1, -2)).doc("Pops the lowest member of the first sorted set that has one, or waits.")
            .syntax("key... timeout:float"),
        data("bzpopmax", -3, BLOCKING | FAST, |db, args, out| pop::bzpop(db, args, out, End::Max))
            .keys(Keys::span(1, -2)).doc("Pops the highest member of the first sorted set that has one, or waits.")
            .syntax("key... timeout:float"),
        data("zmpop", -4, WRITE, pop::zmpop).keys(Keys::counted(1))
            .doc("Pops members from the first sorted set that has some.")
            .syntax("numkeys:int key... <MIN | MAX> [COUNT count:int]"),
        data("bzmpop", -5, BLOCKING, pop::bzmpop).keys(Keys::counted(2))
            .doc("Pops members from the first sorted set that has some, or waits.")
            .syntax("timeout:float numkeys:int key... <MIN | MAX> [COUNT count:int]"),

        data("zunion", -3, READ, |db, args, out| algebra::give(db, args, out, Algebra::Union))
            .keys(SOURCES).doc("Gives the members that any of the sorted sets has.")
            .syntax("numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]"),
        data("zinter", -3, READ, |db, args, out| algebra::give(db, args, out, Algebra::Intersection))
            .keys(SOURCES).doc("Gives the members that all the sorted sets have.")
            .syntax("numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]"),
        data("zdiff", -3, READ, |db, args, out| algebra::give(db, args, out, Algebra::Difference))
            .keys(SOURCES).doc("Gives the members that only the first sorted set has.")
            .syntax("numkeys:int key... [WITHSCORES]"),
        data("zunionstore", -4, GROW, |db, args, out| algebra::store(db, args, out, Algebra::Union, "zunionstore"))
            .keys(DESTINATION_AND_SOURCES).grows_freely()
            .doc("Stores the result of ZUNION.")
            .syntax("destination:key numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE <SUM | MIN | MAX | \
                COUNT>]"),
        data("zinterstore", -4, GROW, |db, args, out| algebra::store(db, args, out, Algebra::Intersection, "zinterstore"))
            .keys(DESTINATION_AND_SOURCES).grows_freely()
            .doc("Stores the result of ZINTER.")
            .syntax("destination:key numkeys:int key... [WEIGHTS weight:float...] [AGGREGATE <SUM | MIN | MAX | \
                COUNT>]"),
        data("zdiffstore", -4, GROW, |db, args, out| algebra::store(db, args, out, Algebra::Difference, "zdiffstore"))
            .keys(DESTINATION_AND_SOURCES).grows_freely()
            .doc("Stores the result of ZDIFF.").syntax("destination:key numkeys:int key..."),
        data("zintercard", -3, READ, algebra::zintercard).keys(SOURCES)
            .doc("Counts the members that all the sorted sets have.").syntax("numkeys:int key... [LIMIT most:int]"),
    ]
}

/// A missing key is an empty sorted set.
#[inline]
pub(super) fn read<'d>(db: &'d Db, key: &[u8]) -> Result<SortedSet<'d>> {
    Ok(db.read(key)?.unwrap_or_default())
}

/// How a reply lists elements.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Listing {
    Members,
    /// Members and scores in turn.
    Flat,
    Pairs,
}

impl Listing {
    fn of(with_scores: bool, out: &Reply) -> Self {
        match (with_scores, out.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    fn reply<'a>(self, out: &mut Reply, elements: impl ExactSizeIterator<Item = ScoredItem<'a>>) {
        out.array(elements.len() * if self == Self::Flat { 2 } else { 1 });
        for (member, score) in elements {
            if self == Self::Pairs {
                out.array(2);
            }
            out.bulk(member);
            if self != Self::Members {
                out.double(score);
            }
        }
    }
}

fn reply_score(out: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

/// Whether `keyword`, the only option that there is, follows the first three arguments.
fn has_last_option(args: Args, keyword: &[u8]) -> Result<bool> {
    match args.len() {
        ..4 => Ok(false),
        4 if args[3].eq_ignore_ascii_case(keyword) => Ok(true),
        _ => Err(Error::SYNTAX),
    }
}

fn note_removed(db: &mut Db, key: &[u8], event: &str, count: usize) {
    if count > 0 {
        db.changed_by(key, Class::SORTED_SET, event, count);
        db.remove_if_emptied(key);
    }
}

fn zrem(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let removed = (db.edit::<SortedSetMut>(&args[1])?)
        .map_or(0, |mut set| args.from(2).filter(|member| set.remove(member)).count());
    note_removed(db, &args[1], "zrem", removed);
    out.count(removed);
    Ok(())
}

fn zcard(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(read(db, &args[1])?.len());
    Ok(())
}

fn zscore(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    reply_score(out, read(db, &args[1])?.score(&args[2]));
    Ok(())
}

fn zmscore(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let set = read(db, &args[1])?;
    out.array(args.len() - 2);
    args.from(2).for_each(|member| reply_score(out, set.score(member)));
    Ok(())
}

fn rank(db: &mut Db, args: Args, out: &mut Reply, from: End) -> Result {
    if args.len() > 4 {
        return Err(Error::arity(&parse::quoted(&args[0]).to_lowercase()));
    }
    let with_score = has_last_option(args, b"withscore")?;
    let set = read(db, &args[1])?;
    let place = |rank| if from == End::Min { rank } else { set.len() - 1 - rank };
    match (set.rank_and_score(&args[2]), with_score) {
        (None, false) => out.null(),
        (None, true) => out.null_array(),
        (Some((rank, _)), false) => out.count(place(rank)),
        (Some((rank, score)), true) => {
            out.array(2);
            out.count(place(rank));
            out.double(score);
        }
    }
    Ok(())
}

fn zrandmember(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let Some(count) = args.get(2).map(sample::signed_count).transpose()? else {
        out.bulk_or_null(
            read(db, &args[1])?.random_element(&mut db.random()).map(|(member, _)| member),
        );
        return Ok(());
    };
    let with_scores = has_last_option(args, b"withscores")?;
    if with_scores && count.abs() > i64::MAX / 2 {
        return Err(Error::new("ERR value is out of range"));
    }
    let set = read(db, &args[1])?;
    let (one, name) = (|random: &mut _| set.random_element(random), |(member, _): &_| *member);
    let picks =
        Population { len: set.len(), all: set.elements().rev(), one, name }.sample(db, count)?;
    Listing::of(with_scores, out).reply(out, picks);
    Ok(())
}

fn zscan(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let subject = scan::Subject::ScoredMembers;
    scan::collection(db, args, out, subject, |set: SortedSet, scan, from, items| {
        set.scan_elements(from, |(member, score)| {
            if scan.admits(&member) {
                items.push(Either::Left(member));
                items.extend((!scan.no_values).then(|| Either::Right(DoubleText::of(score))));
            }
        })
    })
}
