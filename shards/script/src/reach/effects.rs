//! What reading a global, indexing and calling do to the values that the proof follows.
//!
//! A value *escapes* when it goes where the proof does not follow it: into a table, or to an unknown
//! function. It can come back only as [`Atom::Unknown`], so all that may be done with it counts as done.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::bytecode::Prototype;
use super::value::{Library, List, Native};
use super::{Atom, Commands, KeyPlaces, Name, Piece, Proven, Reach, Unproven, Value, Values, flow};

/// This many take some tens of milliseconds. Scripts of a few hundred lines need a tenth.
const MOST_STEPS: usize = 2_000_000;
const MOST_BODIES: usize = 1024;
/// Each is spelled out for every run.
const MOST_NAMES: usize = 64;
const MOST_NESTED_PCALLS: usize = 4;

/// A function, with what all its calls have in common.
pub(super) struct Body {
    pub(super) prototype: Rc<Prototype>,
    pub(super) children: Vec<usize>,
    /// Where [`Proof::cells`] has its upvalues, and the first of its registers.
    pub(super) upvalues: Vec<usize>,
    pub(super) first_cell: usize,
    /// `None` until something may call it.
    pub(super) arguments: Option<Values>,
    results: Values,
    has_escaped: bool,
}

pub(super) struct Proof<'a> {
    commands: Commands<'a>,
    /// KEYS and ARGV are globals.
    is_for_eval: bool,
    pub(super) bodies: Vec<Body>,
    /// All that each variable holds while a closure shares it.
    pub(super) cells: Vec<Value>,
    escaped_lists: BTreeSet<List>,
    names: BTreeSet<Name>,
    called: BTreeSet<Vec<u8>>,
    /// This pass has learnt something, so another must follow.
    has_grown: bool,
    steps_left: usize,
}

impl<'a> Proof<'a> {
    pub(super) fn new(commands: Commands<'a>, is_for_eval: bool) -> Self {
        let (bodies, cells, escaped_lists, names, called) = Default::default();
        let (has_grown, steps_left) = (false, MOST_STEPS);
        Self {
            commands,
            is_for_eval,
            bodies,
            cells,
            escaped_lists,
            names,
            called,
            has_grown,
            steps_left,
        }
    }

    pub(super) fn add_body(&mut self, prototype: &Rc<Prototype>) -> Proven<usize> {
        let children = prototype.children.iter().map(|child| self.add_body(child));
        let (children, first_cell) = (children.collect::<Proven<_>>()?, self.cells.len());
        self.cells.resize(first_cell + prototype.registers, Value::default());
        self.bodies.push(Body {
            prototype: prototype.clone(),
            children,
            upvalues: Vec::new(),
            first_cell,
            arguments: None,
            results: Values::default(),
            has_escaped: false,
        });
        if self.bodies.len() > MOST_BODIES { Err(Unproven) } else { Ok(self.bodies.len() - 1) }
    }

    /// Follows a call of `main` until nothing new turns up.
    pub(super) fn finish(mut self, main: usize, arguments: Values) -> Proven<Reach> {
        self.call_closure(main, &arguments);
        while std::mem::take(&mut self.has_grown) {
            // A function comes after those in it.
            for body in (0..self.bodies.len()).rev() {
                if self.bodies[body].arguments.is_some() {
                    flow::walk(&mut self, body)?;
                }
            }
        }
        let (names, commands) = (Vec::from_iter(self.names), Vec::from_iter(self.called));
        Ok(Reach { names, commands, growth_bytes: usize::MAX.into() })
    }

    pub(super) fn spend(&mut self, steps: usize) -> Proven {
        self.steps_left.checked_sub(steps).map(|left| self.steps_left = left).ok_or(Unproven)
    }

    pub(super) fn store(&mut self, cell: usize, value: &Value) {
        self.has_grown |= self.cells[cell].join(value);
    }

    pub(super) fn give_back(&mut self, body: usize, results: &Values) -> Proven {
        self.has_grown |= self.bodies[body].results.join(results);
        if self.bodies[body].has_escaped { self.escape_all(results) } else { Ok(()) }
    }

    pub(super) fn escape_all(&mut self, values: &Values) -> Proven {
        values.iter().try_for_each(|value| self.escape(value))
    }

    pub(super) fn escape(&mut self, value: &Value) -> Proven {
        for atom in value.atoms() {
            match atom {
                Atom::Native(Native::Command)
                | Atom::Library(Library::Redis | Library::Math | Library::Json) => {
                    return Err(Unproven);
                }
                Atom::List(list) => self.has_grown |= self.escaped_lists.insert(*list),
                Atom::Closure(body) => {
                    self.has_grown |= !std::mem::replace(&mut self.bodies[*body].has_escaped, true);
                    self.call_closure(*body, &Values::repeating(Value::unknown()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn global(&self, name: &[u8]) -> Proven<Atom> {
        Ok(match name {
            b"KEYS" if self.is_for_eval => Atom::List(List::Keys),
            b"ARGV" if self.is_for_eval => Atom::List(List::Arguments),
            b"redis" | b"server" => Atom::Library(Library::Redis),
            b"math" => Atom::Library(Library::Math),
            b"cjson" => Atom::Library(Library::Json),
            b"table" => Atom::Library(Library::Table),
            b"pcall" => Atom::Native(Native::Pcall),
            b"unpack" => Atom::Native(Native::Unpack),
            b"pairs" | b"ipairs" => Atom::Native(Native::Pairs),
            b"next" => Atom::Native(Native::Next),
            b"type" | b"tonumber" | b"tostring" | b"rawequal" => Atom::Native(Native::Inspect),
            b"assert" | b"error" | b"select" | b"xpcall" | b"rawget" | b"rawset" | b"string"
            | b"struct" | b"cmsgpack" | b"bit" | b"os" | b"coroutine" | b"_VERSION" => {
                Atom::Unknown
            }
            _ => return Err(Unproven),
        })
    }

    pub(super) fn index(&self, table: &Value, key: &Value) -> Proven<Value> {
        let pairs =
            table.atoms().iter().flat_map(|it| key.atoms().iter().map(move |key| (it, key)));
        pairs.map(|(table, key)| self.item(table, key)).collect()
    }

    fn item(&self, table: &Atom, key: &Atom) -> Proven<Atom> {
        let piece = match (table, key) {
            (Atom::Library(library), key) => return member(*library, key.as_constant()),
            (Atom::List(list), _) if self.escaped_lists.contains(list) => return Ok(Atom::Unknown),
            (Atom::List(List::Keys), Atom::Integer(number @ 1..)) => Piece::Key(*number as usize),
            (Atom::List(List::Keys), _) => Piece::AnyKey,
            (Atom::List(List::Arguments), Atom::Integer(number @ 1..)) => {
                Piece::Argument(*number as usize)
            }
            _ => return Ok(Atom::Unknown),
        };
        Ok(Atom::String(Name::of(piece)))
    }

    pub(super) fn call(&mut self, function: &Value, arguments: &Values) -> Proven<Values> {
        self.call_within(function, arguments, 0)
    }

    fn call_within(
        &mut self,
        function: &Value,
        arguments: &Values,
        pcalls: usize,
    ) -> Proven<Values> {
        let (mut results, unknown) = (Values::default(), Value::unknown());
        for atom in function.atoms() {
            self.spend(1 + arguments.first.len())?;
            results.join(&match atom {
                Atom::Closure(body) => self.call_closure(*body, arguments),
                Atom::Native(Native::Command) => {
                    self.run_command(arguments)?;
                    Values::of([unknown.clone()])
                }
                Atom::Native(Native::Pcall) if pcalls == MOST_NESTED_PCALLS => {
                    return Err(Unproven);
                }
                Atom::Native(Native::Pcall) => {
                    let mut ends =
                        self.call_within(arguments.at(0), &arguments.skip(1), pcalls + 1)?;
                    ends.join(&Values::of([unknown.clone()]));
                    ends.first.insert(0, Value::default());
                    ends
                }
                Atom::Native(Native::Unpack) => {
                    Values::repeating(self.index(arguments.at(0), &unknown)?)
                }
                Atom::Native(Native::Pairs) => {
                    let next = Atom::Native(Native::Next).into();
                    Values::of([next, arguments.at(0).clone(), unknown.clone()])
                }
                Atom::Native(Native::Next) => {
                    Values::of([unknown.clone(), self.index(arguments.at(0), &unknown)?])
                }
                Atom::Native(Native::Inspect) => Values::of([unknown.clone()]),
                _ => {
                    self.escape_all(arguments)?;
                    Values::repeating(unknown.clone())
                }
            });
        }
        Ok(results)
    }

    fn call_closure(&mut self, body: usize, arguments: &Values) -> Values {
        let body = &mut self.bodies[body];
        self.has_grown |= body.arguments.is_none();
        self.has_grown |= body.arguments.get_or_insert_default().join(arguments);
        body.results.clone()
    }

    fn run_command(&mut self, words: &Values) -> Proven {
        for name in words.at(0).atoms() {
            let name = name.as_constant().ok_or(Unproven)?;
            self.called.insert(name.to_vec());
            match (self.commands)(name, words.at(1).as_constant()).ok_or(Unproven)? {
                KeyPlaces::None => {}
                KeyPlaces::Range { first, last, step } => self.touch(words, first, last, step)?,
                KeyPlaces::Counted { count_at, has_destination } => {
                    self.touch(words, 1, Some(has_destination.into()), 1)?;
                    let last = highest_count(words.at(count_at)).map(|count| count_at + count);
                    self.touch(words, count_at + 1, last, 1)?;
                }
            }
        }
        Ok(())
    }

    fn touch(&mut self, words: &Values, first: usize, last: Option<usize>, step: usize) -> Proven {
        // One place past those that are known stands for all the rest.
        let last = last.unwrap_or(usize::MAX).min(first.max(words.first.len()) + step);
        for atom in (first..=last).step_by(step).flat_map(|place| words.at(place).atoms()) {
            if *atom == Atom::Unknown || self.names.len() > MOST_NAMES {
                return Err(Unproven);
            }
            self.names.extend(atom.to_name().filter(|name| !name.is_declared()));
        }
        Ok(())
    }
}

fn member(library: Library, name: Option<&[u8]>) -> Proven<Atom> {
    match (library, name) {
        (Library::Table, Some(b"concat" | b"getn" | b"maxn"))
        | (Library::Json, Some(b"encode")) => Ok(Atom::Native(Native::Inspect)),
        (Library::Redis, Some(b"call" | b"pcall")) => Ok(Atom::Native(Native::Command)),
        (Library::Math, Some(b"randomseed")) => Err(Unproven),
        (Library::Table, _)
        | (Library::Redis | Library::Math, Some(_))
        | (Library::Json, Some(b"decode" | b"null")) => Ok(Atom::Unknown),
        _ => Err(Unproven),
    }
}

fn highest_count(count: &Value) -> Option<usize> {
    count.atoms().iter().try_fold(0, |highest, atom| {
        let name = atom.to_name()?;
        let count: u16 = str::from_utf8(name.as_constant()?).ok()?.parse().ok()?;
        Some(highest.max(count.into()))
    })
}
