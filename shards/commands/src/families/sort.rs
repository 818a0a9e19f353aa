//! SORT. Its patterns name keys that depend on the data, so it may need every shard.
//!
//! ALPHA compares bytes, as Redis does in the C locale.

use std::cmp::Ordering;
use std::ops::Range;

use memchr::{memchr, memmem};
use shardkeep_store::value::{Item, List, ListEnd, ListMut, Set, SortedSet, Text};

use super::prelude::*;
use crate::{ShardSet, Table, shard_of};

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("sort", -2, GROW | Flags::DANGEROUS, |db, args, out| sort(db, args, out, true))
            .keys(Keys::Found(source_and_target)).route(Route::AllUnless(shards_needed))
            .grows_freely_with_target().doc("Gives or stores the elements of a list, set or sorted set in order.")
            .syntax("key [BY pattern:glob] [LIMIT offset:int count:int] [GET pattern:glob]... [ASC | DESC] [ALPHA] \
                [STORE destination:key]"),
        data("sort_ro", -2, READ | Flags::DANGEROUS | Flags::MOVABLE_KEYS, |db, args, out| sort(db, args, out, false))
            .route(Route::AllUnless(shards_needed)).doc("Does what SORT does, but cannot store.")
            .syntax("key [BY pattern:glob] [LIMIT offset:int count:int] [GET pattern:glob]... [ASC | DESC] [ALPHA]"),
    ]
}

/// What BY or GET makes of an element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Element,
    /// A pattern without a star.
    Nothing,
    /// The string at the key that has the element between `prefix` and `suffix`, or a field there.
    Lookup {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else { return Self::Nothing };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(at) => Self::Lookup { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Lookup { prefix, suffix: rest, field: None },
        }
    }

    fn apply<'d>(self, db: &'d Db, element: &'d [u8]) -> Option<Item<'d>> {
        match self {
            Self::Element => Some(element.into()),
            Self::Nothing => None,
            Self::Lookup { prefix, suffix, field } => {
                let entry = db.get(&[prefix, element, suffix].concat())?;
                match field {
                    Some(name) => Some(entry.as_hash()?.at(db.horizon_ms()).field(name)?.value()),
                    None => (entry.kind() == Kind::String).then(|| Text::of(entry).0.into()),
                }
            }
        }
    }
}

struct Request<'a> {
    by: Pattern<'a>,
    gets: Vec<Pattern<'a>>,
    is_descending: bool,
    is_alpha: bool,
    offset: i64,
    count: i64,
    target: Option<&'a [u8]>,
    /// The first option that may read other keys.
    lookup_option: Option<&'static str>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let mut request = Self {
            by: Pattern::Element,
            gets: Vec::new(),
            is_descending: false,
            is_alpha: false,
            offset: 0,
            count: -1,
            target: None,
            lookup_option: None,
        };
        let mut options = Options::new(args, 2);
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"asc" => request.is_descending = false,
                b"desc" => request.is_descending = true,
                b"alpha" => request.is_alpha = true,
                b"limit" => {
                    let (offset, count) = (options.value()?, options.value()?);
                    (request.offset, request.count) =
                        (parse::integer(offset)?, parse::integer(count)?);
                }
                b"store" if may_store => request.target = Some(options.value()?),
                b"by" => {
                    let pattern = Pattern::parse(options.value()?);
                    if !matches!(pattern, Pattern::Nothing) {
                        request.lookup_option.get_or_insert("BY");
                    }
                    // No later BY turns sorting on again.
                    if !matches!(request.by, Pattern::Nothing) {
                        request.by = pattern;
                    }
                }
                b"get" => {
                    request.gets.push(match options.value()? {
                        b"#" => Pattern::Element,
                        text => Pattern::parse(text),
                    });
                    request.lookup_option.get_or_insert("GET");
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if request.gets.is_empty() {
            request.gets.push(Pattern::Element);
        }
        Ok(request)
    }

    /// The places that LIMIT leaves of `len`.
    fn window(&self, len: usize) -> Range<usize> {
        let start = (self.offset.max(0) as usize).min(len);
        start..start + usize::try_from(self.count).unwrap_or(len).min(len - start)
    }

    /// The elements of `source` that the reply is about, in order.
    fn choose<'d>(&mut self, db: &'d Db, source: &'d Entry) -> Result<Vec<Item<'d>>> {
        match source.kind() {
            Kind::List => self.arrange(db, List::of(source).elements()),
            Kind::SortedSet => {
                self.arrange(db, SortedSet::of(source).elements().map(|(member, _)| member))
            }
            Kind::Set => {
                // A set has no order of its own to store or to show to a script, so it gets one.
                let must_repeat = self.target.is_some() || !db.may_block();
                match self.by {
                    Pattern::Nothing if must_repeat => {
                        (self.by, self.is_alpha) = (Pattern::Element, true);
                    }
                    Pattern::Nothing => self.is_descending = false,
                    _ => {}
                }
                self.arrange(db, Set::of(source).members().collect::<Vec<_>>().into_iter())
            }
            _ => Err(Error::WRONG_TYPE),
        }
    }

    fn arrange<'d>(
        &self,
        db: &'d Db,
        elements: impl DoubleEndedIterator<Item = Item<'d>> + ExactSizeIterator,
    ) -> Result<Vec<Item<'d>>> {
        let window = self.window(elements.len());
        match self.by {
            Pattern::Nothing if self.is_descending => {
                Ok(elements.rev().take(window.end).skip(window.start).collect())
            }
            Pattern::Nothing => Ok(elements.take(window.end).skip(window.start).collect()),
            by => {
                let elements: Vec<_> = elements.collect();
                let looked_up: Vec<_> = match by {
                    Pattern::Element => Vec::new(),
                    _ => elements.iter().map(|element| by.apply(db, element)).collect(),
                };
                let weigh = |place: usize| {
                    let element = Some(&*elements[place]);
                    let weight = looked_up.get(place).map_or(element, Option::as_deref);
                    if self.is_alpha {
                        return Ok(Weighed { number: 0.0, text: weight, place });
                    }
                    let number = weight.map_or(Ok(0.0), parse_weight)?;
                    Ok(Weighed { number, text: element, place })
                };
                let mut items = (0..elements.len()).map(weigh).collect::<Result<Vec<_>>>()?;
                let order = |a: &Weighed, b: &Weighed| a.compare(b, self.is_descending);
                if window.end < items.len() {
                    items.select_nth_unstable_by(window.end, order);
                    items.truncate(window.end);
                }
                items.sort_unstable_by(order);
                Ok(items[window].iter().map(|item| elements[item.place]).collect())
            }
        }
    }
}

/// The place of an element, after what it is sorted by.
struct Weighed<'a> {
    number: f64,
    text: Option<&'a [u8]>,
    place: usize,
}

impl Weighed<'_> {
    fn compare(&self, other: &Self, is_descending: bool) -> Ordering {
        let by_number = self.number.partial_cmp(&other.number).expect("no weight is NaN");
        let order = by_number.then_with(|| self.text.cmp(&other.text));
        if is_descending { order.reverse() } else { order }.then(self.place.cmp(&other.place))
    }
}

/// Weights are read more leniently than scores: up to a zero byte, after any spaces, or empty.
fn parse_weight(text: &[u8]) -> Result<f64> {
    match &text[..memchr(0, text).unwrap_or(text.len())] {
        [] => Ok(0.0),
        text => parse::double(text.trim_ascii_start())
            .ok_or(Error::new("ERR One or more scores can't be converted into double")),
    }
}

fn source_and_target(args: Args) -> (Option<usize>, Range<usize>) {
    let (mut index, mut target) = (2, 0..0);
    while index + 1 < args.len() {
        index += match Keyword::of(&args[index]).get() {
            b"store" => {
                target = index + 1..index + 2;
                2
            }
            b"limit" => 3,
            b"by" | b"get" => 2,
            _ => 1,
        };
    }
    (Some(1), target)
}

/// A pattern stays on one shard if it has a whole `{tag}` before its star.
fn shards_needed(args: Args, shard_count: usize) -> Option<ShardSet> {
    let keys = Keys::Found(source_and_target).of(args);
    let mut shards: ShardSet = keys.map(|key| shard_of(key, shard_count)).collect();
    // A request that makes no sense fails before it looks anything up.
    let Ok(request) = Request::parse(args, true) else { return Some(shards) };
    for pattern in request.gets.into_iter().chain([request.by]) {
        if let Pattern::Lookup { prefix, .. } = pattern {
            let tag_len = memchr(b'}', &prefix[memchr(b'{', prefix)? + 1..])?;
            shards.extend([(tag_len > 0).then(|| shard_of(prefix, shard_count))?]);
        }
    }
    Some(shards)
}

fn sort(db: &mut Db, args: Args, out: &mut Reply, may_store: bool) -> Result {
    let mut request = Request::parse(args, may_store)?;
    if let Some((option, user)) = request.lookup_option.zip(db.caller().restricted_user.as_ref())
        && !Table::get().find(&args[0]).is_some_and(|command| user.may_read_any_key(command, args))
    {
        let cause = "denied due to insufficient ACL permissions.";
        return Err(format!("ERR {option} option of SORT {cause}").into());
    }
    let elements = match db.get(&args[1]) {
        Some(source) => request.choose(db, source)?,
        None => Vec::new(),
    };
    let (gets, count) = (&request.gets, elements.len() * request.gets.len());
    let values = elements.iter().flat_map(|element| gets.iter().map(|get| get.apply(db, element)));
    let Some(target) = request.target else {
        out.array(count);
        values.for_each(|value| out.bulk_or_null(value));
        return Ok(());
    };
    let mut result = Entry::empty(target, Kind::List);
    let mut list = ListMut::of(&mut result);
    values.for_each(|value| list.push(ListEnd::Tail, &value.unwrap_or_default()));
    if count > 0 || db.peek(target).is_some() {
        db.store(result, Class::LIST, "sortstore");
        // What a pattern finds depends on other shards and on the clock, and its ties on a table's order.
        if gets.iter().chain([&request.by]).any(|it| matches!(it, Pattern::Lookup { .. })) {
            db.log_whole(target);
        }
    }
    out.count(count);
    Ok(())
}
