//! Unions, intersections and differences. A plain set takes part with a score of 1 for each member.

use foldhash::{HashMap, HashSet};
use shardkeep_store::value::{Item, ScoredItem, Set, SortedSet};

use super::Listing;
use crate::families::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Algebra {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Reply,
    Store,
    Count,
}

/// One of `sorted` and `plain` is empty.
#[derive(Clone, Copy)]
struct Source<'a> {
    sorted: SortedSet<'a>,
    plain: Set<'a>,
    len: usize,
    weight: f64,
    /// AGGREGATE COUNT: every score is taken to be 1.
    only_counts: bool,
}

impl<'a> Source<'a> {
    fn read(db: &'a Db, key: &[u8]) -> Result<Self> {
        let (sorted, plain) = match db.get(key) {
            None => Default::default(),
            Some(entry) if entry.kind() == Kind::SortedSet => {
                (SortedSet::of(entry), Set::default())
            }
            Some(entry) if entry.kind() == Kind::Set => (SortedSet::default(), Set::of(entry)),
            Some(_) => return Err(Error::WRONG_TYPE),
        };
        Ok(Self { sorted, plain, len: sorted.len() + plain.len(), weight: 1.0, only_counts: false })
    }

    fn weighted(self) -> impl Iterator<Item = ScoredItem<'a>> {
        let elements =
            self.sorted.elements().chain(self.plain.members().map(|member| (member, 1.0)));
        elements.map(move |(member, score)| (member, zero_if_nan(self.weigh(score))))
    }

    /// NaN where an infinity meets a zero.
    fn weighted_score(&self, member: &[u8]) -> Option<f64> {
        let score =
            self.sorted.score(member).or_else(|| self.plain.contains(member).then_some(1.0));
        score.map(|score| self.weigh(score))
    }

    fn weigh(&self, score: f64) -> f64 {
        if self.only_counts { self.weight } else { score * self.weight }
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |total, score| zero_if_nan(total + score);
const MIN: Aggregate = |least, score| if score < least { score } else { least };
const MAX: Aggregate = |most, score| if score > most { score } else { most };

struct Request<'a> {
    algebra: Algebra,
    /// The smallest first, except in a difference. Redis adds scores up in that order.
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    /// 0 for none.
    limit: usize,
}

impl<'a> Request<'a> {
    fn parse(db: &'a Db, args: Args, algebra: Algebra, outcome: Outcome) -> Result<Self> {
        let first_key = if outcome == Outcome::Store { 3 } else { 2 };
        let key_count = parse::integer(&args[first_key - 1])?.max(0) as usize;
        if key_count == 0 {
            let name = parse::quoted(&args[0]).to_lowercase();
            return Err(format!("ERR at least 1 input key is needed for '{name}' command").into());
        }
        if key_count > args.len() - first_key {
            return Err(Error::SYNTAX);
        }
        let sources = args.from(first_key).take(key_count).map(|key| Source::read(db, key));
        let sources = sources.collect::<Result<_>>()?;
        let mut request = Self { algebra, sources, aggregate: SUM, with_scores: false, limit: 0 };
        request.parse_options(Options::new(args, first_key + key_count), outcome)?;
        if algebra != Algebra::Difference {
            request.sources.sort_by_key(|source| source.len);
        }
        Ok(request)
    }

    fn parse_options(&mut self, mut options: Options, outcome: Outcome) -> Result {
        let combines_scores = self.algebra != Algebra::Difference && outcome != Outcome::Count;
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"weights" if combines_scores => {
                    let weights = self.sources.iter().map(|_| options.value());
                    let weights = weights.collect::<Result<Vec<_>>>()?;
                    for (source, weight) in self.sources.iter_mut().zip(weights) {
                        source.weight = parse::double(weight)
                            .ok_or(Error::new("ERR weight value is not a float"))?;
                    }
                }
                b"aggregate" if combines_scores => {
                    let name = Keyword::of(options.value()?);
                    let only_counts = name.get() == b"count";
                    self.sources.iter_mut().for_each(|source| source.only_counts = only_counts);
                    self.aggregate = match name.get() {
                        b"sum" | b"count" => SUM,
                        b"min" => MIN,
                        b"max" => MAX,
                        _ => return Err(Error::SYNTAX),
                    }
                }
                b"withscores" if outcome == Outcome::Reply => self.with_scores = true,
                b"limit" if outcome == Outcome::Count => {
                    let error = Error::new("ERR LIMIT can't be negative");
                    self.limit = parse::count(options.value()?, 0, error)?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    /// In any order.
    fn elements(&self) -> Vec<ScoredItem<'a>> {
        match self.algebra {
            Algebra::Union => self.union(),
            Algebra::Intersection => self.intersection().collect(),
            Algebra::Difference => self.difference(),
        }
    }

    fn union(&self) -> Vec<ScoredItem<'a>> {
        let mut totals = HashMap::<Item, f64>::default();
        totals.reserve(self.sources.last().map_or(0, |largest| largest.len));
        for (member, score) in self.sources.iter().flat_map(|source| source.weighted()) {
            let combine = |total: &mut f64| *total = (self.aggregate)(*total, score);
            totals.entry(member).and_modify(combine).or_insert(score);
        }
        totals.into_iter().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = ScoredItem<'a>> {
        self.sources[0].weighted().filter_map(|(member, first)| {
            let mut others = self.sources[1..].iter().map(|source| source.weighted_score(&member));
            let total =
                others.try_fold(first, |total, score| Some((self.aggregate)(total, score?)));
            Some((member, total?))
        })
    }

    /// Each source costs the smaller of its own size and the first one's.
    fn difference(&self) -> Vec<ScoredItem<'a>> {
        let first = self.sources[0];
        let (smaller, larger): (Vec<Source>, Vec<_>) =
            self.sources[1..].iter().partition(|source| source.len < first.len);
        let excluded: HashSet<_> =
            smaller.into_iter().flat_map(Source::weighted).map(|(member, _)| member).collect();
        let is_only_in_first = |(member, _): &ScoredItem| {
            !excluded.contains(member)
                && larger.iter().all(|source| source.weighted_score(member).is_none())
        };
        first.weighted().filter(is_only_in_first).collect()
    }
}

pub(super) fn give(db: &mut Db, args: Args, out: &mut Reply, algebra: Algebra) -> Result {
    let request = Request::parse(db, args, algebra, Outcome::Reply)?;
    let elements = request.elements();
    // Places are quicker to move than elements. Adding zero makes the two zeros equal.
    let mut places: Vec<(f64, usize)> =
        elements.iter().map(|(_, score)| score + 0.0).zip(0..).collect();
    places.sort_unstable_by(|a, b| {
        a.0.total_cmp(&b.0).then_with(|| elements[a.1].0.cmp(&elements[b.1].0))
    });
    Listing::of(request.with_scores, out)
        .reply(out, places.iter().map(|(_, place)| elements[*place]));
    Ok(())
}

pub(super) fn store(
    db: &mut Db,
    args: Args,
    out: &mut Reply,
    algebra: Algebra,
    event: &str,
) -> Result {
    let elements = Request::parse(db, args, algebra, Outcome::Store)?.elements();
    out.count(elements.len());
    let result = Entry::sorted_set_of_items(&args[1], elements.into_iter());
    db.store(result, Class::SORTED_SET, event);
    // Even if a later AGGREGATE overrides it, not every replica would get past the word.
    if args.from(4).any(|arg| arg.eq_ignore_ascii_case(b"count")) {
        db.log_result(&args[1]);
    }
    Ok(())
}

pub(super) fn zintercard(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let request = Request::parse(db, args, Algebra::Intersection, Outcome::Count)?;
    let limit = if request.limit == 0 { usize::MAX } else { request.limit };
    out.count(request.intersection().take(limit).count());
    Ok(())
}
