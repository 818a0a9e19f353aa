//! What the proof knows of a Lua value: the set of things that it may be.

use std::rc::Rc;

use super::{Name, Piece};

/// More strings and numbers than this in one set become [`Atom::Unknown`], so that loops settle.
const MOST_CONSTANTS: usize = 16;
const MOST_PIECES: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Atom {
    /// Any string or number, or a table or function that gives nothing but such values.
    Unknown,
    Integer(i32),
    String(Name),
    List(List),
    Library(Library),
    Native(Native),
    /// By the number of its body.
    Closure(usize),
}

/// KEYS or ARGV.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum List {
    Keys,
    Arguments,
}

/// The global tables of which the proof must tell the functions apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Library {
    Redis,
    Math,
    Json,
    Table,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Native {
    /// `redis.call` and `redis.pcall`.
    Command,
    Pcall,
    Unpack,
    /// `pairs` and `ipairs`.
    Pairs,
    /// `next`, and the function that `ipairs` gives.
    Next,
    /// It neither keeps, changes, calls nor returns its arguments.
    Inspect,
}

impl Atom {
    pub(super) fn text(text: &[u8]) -> Self {
        Self::String(Name::of(Piece::Text(text.into())))
    }

    pub(super) fn number(number: f64) -> Self {
        let integer = number as i32;
        // The bits tell 0 from -0, which Lua spells differently.
        let is_integer = f64::from(integer).to_bits() == number.to_bits();
        if is_integer { Self::Integer(integer) } else { Self::Unknown }
    }

    pub(super) fn as_constant(&self) -> Option<&[u8]> {
        if let Self::String(name) = self { name.as_constant() } else { None }
    }

    /// What it is as a key, or as an operand of `..`.
    pub(super) fn to_name(&self) -> Option<Name> {
        match self {
            Self::String(name) => Some(name.clone()),
            Self::Integer(number) => {
                Some(Name::of(Piece::Text(number.to_string().as_bytes().into())))
            }
            _ => None,
        }
    }

    fn is_known_scalar(&self) -> bool {
        matches!(self, Self::Integer(_) | Self::String(_))
    }

    fn concat(&self, right: &Self) -> Self {
        let Some(mut name) = self.to_name() else { return Self::Unknown };
        let fits = |right: &Name| {
            let has_any_key = |name: &Name| name.pieces.contains(&Piece::AnyKey);
            name.pieces.len() + right.pieces.len() <= MOST_PIECES
                && !(has_any_key(&name) && has_any_key(right))
        };
        match right.to_name().filter(fits) {
            Some(right) if !name.is_prefix => {
                name.pieces.extend(right.pieces);
                name.is_prefix = right.is_prefix;
            }
            _ => name.is_prefix = true,
        }
        Self::String(name)
    }
}

/// Sorted. Any value may also be nil or a boolean, with which a script can only fail.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Value(Rc<[Atom]>);

impl From<Atom> for Value {
    fn from(atom: Atom) -> Self {
        Self(Rc::new([atom]))
    }
}

impl FromIterator<Atom> for Value {
    fn from_iter<I: IntoIterator<Item = Atom>>(atoms: I) -> Self {
        let mut atoms = Vec::from_iter(atoms);
        atoms.sort_unstable();
        atoms.dedup();
        let scalars = atoms.iter().filter(|atom| atom.is_known_scalar()).count();
        if scalars > MOST_CONSTANTS || atoms.first() == Some(&Atom::Unknown) {
            atoms.retain(|atom| !atom.is_known_scalar() && *atom != Atom::Unknown);
            atoms.insert(0, Atom::Unknown);
        }
        Self(atoms.into())
    }
}

impl Value {
    pub(super) fn unknown() -> Self {
        Atom::Unknown.into()
    }

    pub(super) fn atoms(&self) -> &[Atom] {
        &self.0
    }

    /// The string, if it can be no other.
    pub(super) fn as_constant(&self) -> Option<&[u8]> {
        if let [atom] = self.atoms() { atom.as_constant() } else { None }
    }

    /// Adds what `other` may be, and returns whether that was anything new.
    pub(super) fn join(&mut self, other: &Self) -> bool {
        if other.0.is_empty() || self == other {
            return false;
        }
        let joined = self.0.iter().chain(other.atoms()).cloned().collect();
        std::mem::replace(self, joined) != *self
    }

    pub(super) fn concat(&self, right: &Self) -> Self {
        self.0.iter().flat_map(|left| right.0.iter().map(|right| left.concat(right))).collect()
    }
}

/// Arguments or results.
#[derive(Debug, Clone, Default)]
pub(super) struct Values {
    pub(super) first: Vec<Value>,
    /// Each of any number that follow.
    pub(super) rest: Value,
}

impl Values {
    pub(super) fn of(first: impl Into<Vec<Value>>) -> Self {
        Self { first: first.into(), rest: Value::default() }
    }

    pub(super) fn repeating(rest: Value) -> Self {
        Self { first: Vec::new(), rest }
    }

    pub(super) fn at(&self, place: usize) -> &Value {
        self.first.get(place).unwrap_or(&self.rest)
    }

    pub(super) fn skip(&self, count: usize) -> Self {
        Self {
            first: self.first.get(count..).unwrap_or_default().to_vec(),
            rest: self.rest.clone(),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Value> {
        self.first.iter().chain([&self.rest])
    }

    /// As [`Value::join`].
    pub(super) fn join(&mut self, other: &Self) -> bool {
        self.first.resize(self.first.len().max(other.first.len()), self.rest.clone());
        let mut has_grown = self.rest.join(&other.rest);
        for (place, value) in self.first.iter_mut().enumerate() {
            has_grown |= value.join(other.at(place));
        }
        has_grown
    }
}
