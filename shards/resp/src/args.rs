//! A command's arguments, as a view of its RESP encoding.
//!
//! Keeping the encoding lets the log copy a command instead of encoding it again.

use std::ops::{Index, Range};

use bytes::Bytes;

use crate::SHARED_BYTES;
use crate::reply::{put_bulk, put_bytes, put_header};

/// Where one argument lies, counted from the start of its command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) start: u32,
    pub(crate) end: u32,
}

/// The arguments of one command; the first is its name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub(crate) encoded: &'a [u8],
    pub(crate) spans: &'a [Span],
    /// For a long command: the same bytes as `encoded`, in a buffer that can be shared.
    pub(crate) buffer: Option<&'a Bytes>,
}

impl<'a> Args<'a> {
    /// Says that the command is all of `buffer`.
    pub fn in_buffer(self, buffer: &'a Bytes) -> Self {
        assert!(std::ptr::eq(self.encoded, &**buffer), "the command was parsed from this buffer");
        Self { buffer: Some(buffer), ..self }
    }

    /// [`Self::encoded`], if it can be kept without a copy.
    #[inline]
    pub fn buffer(&self) -> Option<&'a Bytes> {
        self.buffer
    }

    /// One of the arguments, if keeping it without a copy keeps little else alive.
    #[inline]
    pub fn share(&self, arg: &[u8]) -> Option<Bytes> {
        let is_most = |buffer: &&Bytes| buffer.len() - arg.len() <= arg.len() / 32;
        self.buffer.filter(is_most).map(|buffer| buffer.slice_ref(arg))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| self.at(index))
    }

    /// Like indexing, but the result outlives this view.
    #[inline]
    pub fn at(&self, index: usize) -> &'a [u8] {
        let span = self.spans[index];
        &self.encoded[span.start as usize..span.end as usize]
    }

    /// The arguments from `first` on.
    #[inline]
    pub fn from(
        self,
        first: usize,
    ) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        (first..self.len()).map(move |index| self.at(index))
    }

    /// The arguments from `first` on, two at a time. An odd last one is left out.
    pub fn pairs_from(self, first: usize) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        (first + 1..self.len()).step_by(2).map(move |index| (self.at(index - 1), self.at(index)))
    }

    /// The whole command as a RESP array of bulk strings.
    #[inline]
    pub fn encoded(&self) -> &'a [u8] {
        self.encoded
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}

impl std::fmt::Debug for Args<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.from(0).map(String::from_utf8_lossy)).finish()
    }
}

/// Appends `words` to `out` as one RESP command.
pub fn put_command(out: &mut Vec<u8>, words: &[&[u8]]) {
    put_header(out, b'*', words.len() as i64);
    for word in words {
        put_bulk(out, word);
    }
}

/// Owns a run of commands in three allocations, and one more for each long command.
#[derive(Debug, Default, Clone)]
pub struct CommandList {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// Where each command ends in `bytes` and in `spans`.
    ends: Vec<(usize, usize)>,
    /// The long commands, by their index. They take up none of `bytes`.
    long: Vec<(usize, Bytes)>,
    long_bytes: usize,
}

impl CommandList {
    /// A list of the one command `words`.
    pub fn of<W: AsRef<[u8]>>(words: &[W]) -> Self {
        let mut list = Self::default();
        list.push_words(words.iter().map(AsRef::as_ref));
        list
    }

    /// Adds a command, and returns its index.
    #[inline]
    pub fn push(&mut self, args: Args<'_>) -> usize {
        if args.encoded.len() < SHARED_BYTES {
            put_bytes(&mut self.bytes, args.encoded);
        } else {
            self.push_long(args);
        }
        self.spans.extend_from_slice(args.spans);
        self.finish_command()
    }

    fn push_long(&mut self, args: Args<'_>) {
        let buffer = args.buffer.cloned().unwrap_or_else(|| {
            let mut copy = Vec::with_capacity(args.encoded.len());
            put_bytes(&mut copy, args.encoded);
            copy.into()
        });
        self.long_bytes += buffer.len();
        self.long.push((self.ends.len(), buffer));
    }

    /// Encodes a command, and returns its index. Together the words must stay under 4 GiB.
    pub fn push_words<'w>(&mut self, words: impl Iterator<Item = &'w [u8]> + Clone) -> usize {
        let command_start = self.bytes.len();
        put_header(&mut self.bytes, b'*', words.clone().count() as i64);
        for word in words {
            put_bulk(&mut self.bytes, word);
            let end = self.bytes.len() - 2 - command_start;
            self.spans.push(Span { start: (end - word.len()) as u32, end: end as u32 });
        }
        self.finish_command()
    }

    /// Adds a command made of the name and some runs of arguments of the one at `index`, and returns
    /// its index. No run may be empty or hold the name.
    pub fn push_excerpt(
        &mut self,
        index: usize,
        runs: impl Iterator<Item = Range<usize>> + Clone,
    ) -> usize {
        if self.get(index).buffer.is_some() {
            return self.push_long_excerpt(index, runs);
        }
        let (source_bytes, source_spans) = self.start_of(index);
        let command_start = self.bytes.len();
        let count = 1 + runs.clone().map(|run| run.len()).sum::<usize>();
        put_header(&mut self.bytes, b'*', count as i64);
        let name_line = self.bytes[source_bytes..].iter().position(|byte| *byte == b'$');
        for run in std::iter::once(0..1).chain(runs) {
            let after = |at: usize| self.spans[source_spans + at].end as usize + 2;
            let from = run.start.checked_sub(1).map(after).or(name_line).expect("it has a name");
            let (to, moved_to) = (after(run.end - 1), self.bytes.len() - command_start);
            self.bytes.extend_from_within(source_bytes + from..source_bytes + to);
            let moved = |offset: u32| (offset as usize - from + moved_to) as u32;
            for at in run {
                let Span { start, end } = self.spans[source_spans + at];
                self.spans.push(Span { start: moved(start), end: moved(end) });
            }
        }
        self.finish_command()
    }

    #[cold]
    fn push_long_excerpt(
        &mut self,
        index: usize,
        runs: impl Iterator<Item = Range<usize>> + Clone,
    ) -> usize {
        /// More than the lines around a word take.
        const FRAMING_BYTES: usize = 16;
        let whole = self.get(index);
        let words = std::iter::once(0).chain(runs.flatten()).map(|at| whole.at(at));
        let most_bytes = words.clone().map(|word| word.len() + FRAMING_BYTES).sum::<usize>();
        let bytes = Vec::with_capacity(most_bytes + FRAMING_BYTES);
        let mut excerpt = Self { bytes, ..Self::default() };
        excerpt.push_words(words);
        let buffer = Bytes::from(excerpt.bytes);
        self.push(Args { encoded: &buffer, spans: &excerpt.spans, buffer: Some(&buffer) })
    }

    #[inline]
    fn start_of(&self, index: usize) -> (usize, usize) {
        if index == 0 { (0, 0) } else { self.ends[index - 1] }
    }

    #[inline]
    fn finish_command(&mut self) -> usize {
        self.ends.push((self.bytes.len(), self.spans.len()));
        self.ends.len() - 1
    }

    // It is called several times for each command, and the compiler would not inline it unasked.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Args<'_> {
        let (bytes_start, spans_start) = self.start_of(index);
        let (bytes_end, spans_end) = self.ends[index];
        let spans = &self.spans[spans_start..spans_end];
        if bytes_start == bytes_end {
            let buffer = self.long_at(index);
            return Args { encoded: buffer, spans, buffer: Some(buffer) };
        }
        Args { encoded: &self.bytes[bytes_start..bytes_end], spans, buffer: None }
    }

    #[cold]
    fn long_at(&self, index: usize) -> &Bytes {
        let place = self.long.binary_search_by_key(&index, |(index, _)| *index);
        &self.long[place.expect("a command that has no bytes here is long")].1
    }

    pub fn iter(&self) -> impl Iterator<Item = Args<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn encoded_len(&self) -> usize {
        self.bytes.len() + self.long_bytes
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        // A batch with more arguments is rare, and their room would stay for good.
        const KEPT_SPANS: usize = 1 << 16;
        self.spans.clear();
        self.spans.shrink_to(KEPT_SPANS);
        self.ends.clear();
        self.long.clear();
        self.long_bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excerpt_is_as_if_its_words_were_encoded_anew() {
        for value in ["a longer value".to_owned(), "x".repeat(SHARED_BYTES)] {
            let mut list = CommandList::of(&["PING"]);
            let words = ["MSET", "a", "", "b", "$2", "c", "3", "d", "4", "e", &value];
            let whole = list.push(CommandList::of(&words).get(0));
            let excerpt = list.push_excerpt(whole, [1..3, 9..11].into_iter());
            let expected = CommandList::of(&["MSET", "a", "", "e", &value]);
            assert_eq!(list.get(excerpt).encoded, expected.get(0).encoded);
            assert_eq!(list.get(excerpt).spans, expected.get(0).spans);
        }
    }

    #[test]
    fn a_long_value_is_shared_only_if_it_is_most_of_its_command() {
        let (value, mut list) = ("x".repeat(SHARED_BYTES), CommandList::default());
        for words in [&["SET", "k", &value][..], &["MSET", "k", &value, "l", &value], &["GET", "k"]]
        {
            list.push(CommandList::of(words).get(0));
        }
        let copy = list.clone();
        let share = |args: Args| args.share(args.at(args.len() - 1)).map(|it| it.as_ptr());
        let shared: Vec<_> = copy.iter().map(share).collect();
        assert_eq!(shared, [Some(list.get(0).at(2).as_ptr()), None, None]);
    }
}
