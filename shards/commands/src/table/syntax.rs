//! Reads a row's syntax line into the tree of arguments that COMMAND DOCS gives.
//!
//! | Notation | Meaning |
//! |---|---|
//! | `NX`, `*`, `""` | A token, sent as it stands |
//! | `member` | A string |
//! | `count:int`, `score:float`, `pattern:glob`, `at:time`, `source:key` | Another type; `key` alone is a key |
//! | `[a b]`, `<a b>` | An optional group, and a required one. A leading token belongs to what follows it. |
//! | `[a \| b]`, `<a \| b>` | A choice |
//! | `a...` | Once or more. `[GET a]...` repeats the token, and `[WEIGHTS a...]` does not. |

use super::Command;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ArgumentKind {
    String,
    Integer,
    Double,
    Key,
    Pattern,
    UnixTime,
    /// Nothing but its token.
    Token,
    /// One of its parts.
    OneOf,
    /// All of its parts, in order.
    Block,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Argument {
    pub name: String,
    pub kind: ArgumentKind,
    /// The word that comes before it.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub repeats: bool,
    /// Each repetition has the token.
    pub repeats_token: bool,
    pub parts: Vec<Argument>,
}

impl Command {
    /// What follows its name.
    pub fn arguments(&self) -> Vec<Argument> {
        parse(self.syntax).expect("a test reads every row's syntax")
    }
}

fn parse(syntax: &'static str) -> Option<Vec<Argument>> {
    let mut parser = Parser { rest: syntax };
    parser.sequence().filter(|_| parser.rest.is_empty())
}

struct Parser {
    rest: &'static str,
}

impl Parser {
    fn take(&mut self, sign: &str) -> bool {
        self.rest.trim_start().strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn sequence(&mut self) -> Option<Vec<Argument>> {
        let mut items = Vec::new();
        while self.rest.trim_start().starts_with(|next| !"|]>".contains(next)) {
            let mut item = if self.take("[") {
                Argument { is_optional: true, ..self.group("]")? }
            } else if self.take("<") {
                self.group(">")?
            } else {
                self.word()?
            };
            if self.take("...") {
                (item.repeats, item.repeats_token) = (true, item.token.is_some());
            }
            items.push(item);
        }
        Some(items)
    }

    fn group(&mut self, end: &str) -> Option<Argument> {
        let mut choices = vec![Argument::joined(self.sequence()?)?];
        while self.take("|") {
            choices.push(Argument::joined(self.sequence()?)?);
        }
        self.take(end).then(|| Argument::of_parts(ArgumentKind::OneOf, choices))?
    }

    fn word(&mut self) -> Option<Argument> {
        let text = self.rest.trim_start();
        let word;
        (word, self.rest) =
            text.split_at(text.find([' ', '|', ']', '>', '.']).unwrap_or(text.len()));
        if !word.starts_with(|first: char| first.is_ascii_lowercase()) {
            let token = Some(word.trim_matches('"'));
            let argument = Argument::new(&word.to_lowercase(), ArgumentKind::Token);
            return (!word.is_empty()).then_some(Argument { token, ..argument });
        }
        let (name, suffix) = word.split_once(':').unwrap_or((word, ""));
        let kind = match (name, suffix) {
            ("key", "") | (_, "key") => ArgumentKind::Key,
            (_, "") => ArgumentKind::String,
            (_, "int") => ArgumentKind::Integer,
            (_, "float") => ArgumentKind::Double,
            (_, "glob") => ArgumentKind::Pattern,
            (_, "time") => ArgumentKind::UnixTime,
            _ => return None,
        };
        Some(Argument::new(name, kind))
    }
}

impl Argument {
    fn new(name: &str, kind: ArgumentKind) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            token: None,
            is_optional: false,
            repeats: false,
            repeats_token: false,
            parts: Vec::new(),
        }
    }

    /// A lone part stands for itself.
    fn of_parts(kind: ArgumentKind, mut parts: Vec<Self>) -> Option<Self> {
        if parts.len() < 2 {
            return parts.pop();
        }
        let joint = if kind == ArgumentKind::OneOf { "-or-" } else { "-" };
        let name = parts[..2].iter().map(Self::label).collect::<Vec<_>>().join(joint);
        Some(Self { parts, ..Self::new(&name, kind) })
    }

    fn label(&self) -> String {
        self.token.map_or_else(|| self.name.clone(), str::to_lowercase)
    }

    /// Arguments that follow each other, as one.
    fn joined(mut items: Vec<Self>) -> Option<Self> {
        let leads = |first: &Self, next: &Self| {
            first.kind == ArgumentKind::Token
                && !first.is_optional
                && !next.is_optional
                && next.token.is_none()
        };
        let token = match &items[..] {
            [first, next, ..] if leads(first, next) => items.remove(0).token,
            _ => None,
        };
        let whole = Self::of_parts(ArgumentKind::Block, items)?;
        Some(Self { token: token.or(whole.token), ..whole })
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_resp::CommandList;

    use super::*;
    use crate::{Special, Table};

    /// A command line, and the keys in it.
    #[derive(Default)]
    struct Example {
        words: Vec<String>,
        keys: Vec<String>,
    }

    impl Example {
        /// The shortest has the first of each choice. A full one has every option, and the last.
        fn of(command: &Command, is_full: bool) -> Self {
            let words = command.name.split('|').map(str::to_owned).collect();
            let mut example = Self { words, ..Self::default() };
            command.arguments().iter().for_each(|argument| example.add(argument, is_full));
            example
        }

        fn add(&mut self, argument: &Argument, is_full: bool) {
            if argument.is_optional && !is_full {
                return;
            }
            self.words.extend(argument.token.map(str::to_owned));
            let parts = &argument.parts;
            match argument.kind {
                ArgumentKind::Token => {}
                ArgumentKind::Block => parts.iter().for_each(|part| self.add(part, is_full)),
                ArgumentKind::OneOf => {
                    self.add(&parts[if is_full { parts.len() - 1 } else { 0 }], is_full);
                }
                ArgumentKind::Key => {
                    self.keys.push(format!("key{}", self.keys.len()));
                    self.words.extend(self.keys.last().cloned());
                }
                _ => self.words.push("1".to_owned()),
            }
        }
    }

    #[test]
    fn every_syntax_agrees_with_the_arity_and_the_keys_of_its_row() {
        for command in Table::get().all().filter(|command| !command.syntax.is_empty()) {
            let name = command.name;
            assert!(parse(command.syntax).is_some(), "{name}");
            let [shortest, full] = [false, true].map(|is_full| Example::of(command, is_full));
            // As in Redis, HOTKEYS START has an error of its own for too few arguments.
            let least = if name == "hotkeys|start" { 4 } else { command.arity.unsigned_abs() };
            assert_eq!(shortest.words.len(), least as usize, "{name}");
            for Example { words, keys } in [shortest, full] {
                assert!(command.accepts(words.len()), "{words:?}");
                let line = CommandList::of(&words);
                let found = command.keys.of(line.get(0));
                assert!(found.eq(keys.iter().map(String::as_bytes)), "{words:?}");
            }
        }
    }

    #[test]
    fn every_command_with_arguments_has_a_syntax() {
        let lacks_one = |command: &&Command| {
            command.syntax.is_empty()
                && command.subcommands.is_empty()
                && command.arity != command.name.split('|').count() as i32
        };
        // QUIT ignores its arguments, and CLUSTER refuses all.
        let rows = Table::get().all().filter(|row| !row.is(Special::Cluster));
        assert_eq!(Vec::from_iter(rows.filter(lacks_one).map(|row| row.name)), ["quit"]);
    }

    #[test]
    fn a_token_is_repeated_only_from_outside_its_group() {
        let [get, weights] = &parse("[GET pattern:glob]... [WEIGHTS weight...]").unwrap()[..]
        else {
            panic!("two arguments");
        };
        assert_eq!((get.token, get.kind), (Some("GET"), ArgumentKind::Pattern));
        assert!(get.is_optional && get.repeats && get.repeats_token);
        assert!(weights.is_optional && weights.repeats && !weights.repeats_token);
    }

    #[test]
    fn a_malformed_line_is_refused() {
        for syntax in ["[a", "a]", "<a | >", "[]", "a | b", "a:number", "a..", "[a>"] {
            assert_eq!(parse(syntax), None, "{syntax}");
        }
    }
}
