//! The proof for a library's function, which must also show that the function has no state.
//!
//! It starts from the function as it was loaded. Each upvalue on the way must be a string, a number,
//! a boolean or another such function, under a name to which no function of the library assigns.

use std::collections::{BTreeMap, BTreeSet};

use super::bytecode::{Op, Prototype};
use super::effects::Proof;
use super::value::List;
use super::{Atom, Commands, Proven, Reach, Unproven, Value, Values};
use crate::lua::{REGISTRY, Stack, TOP, Type};

const MOST_DEPTH: usize = 64;
/// With these, one function can change what the globals of another are.
const ENVIRONMENT_GLOBALS: [&[u8]; 5] = [b"_G", b"getfenv", b"setfenv", b"load", b"loadstring"];

struct Loaded<'l, 'a> {
    proof: Proof<'a>,
    stack: &'l mut Stack,
    assigned_names: BTreeSet<Vec<u8>>,
    /// By the closure's address.
    bodies: BTreeMap<usize, usize>,
}

/// `code` is the library's, and `place` is where the registry has the function.
pub(crate) fn of_function(
    stack: &mut Stack,
    (code, place): (&[u8], i32),
    commands: Commands,
) -> Option<Reach> {
    let assigned_names = assigned_names(code).ok()?;
    let (proof, height) = (Proof::new(commands, false), stack.height());
    stack.push_item(REGISTRY, place);
    let mut loaded = Loaded { proof, stack, assigned_names, bodies: BTreeMap::new() };
    let main = loaded.add_closure(0);
    loaded.stack.set_height(height);
    let arguments = [List::Keys, List::Arguments].map(|list| Atom::List(list).into());
    loaded.proof.finish(main.ok()?, Values::of(arguments)).ok()
}

fn assigned_names(code: &[u8]) -> Proven<BTreeSet<Vec<u8>>> {
    let mut names = BTreeSet::new();
    let changes_environments =
        Prototype::compile(code)?.any(&mut |function, instruction| match instruction.op() {
            Some(Op::SetUpvalue) => {
                names.extend(function.upvalue_names.get(instruction.operands()[1]).cloned());
                false
            }
            Some(Op::GetGlobal) => {
                let name = function.constants.get(instruction.wide()).and_then(Value::as_constant);
                name.is_some_and(|name| ENVIRONMENT_GLOBALS.contains(&name))
            }
            _ => false,
        });
    if changes_environments { Err(Unproven) } else { Ok(names) }
}

impl Loaded<'_, '_> {
    /// For the function on top of the stack. Returns its body.
    fn add_closure(&mut self, depth: usize) -> Proven<usize> {
        if let Some(body) = self.bodies.get(&self.stack.address(TOP)) {
            return Ok(*body);
        } else if depth == MOST_DEPTH || self.stack.reserve(2).is_err() {
            return Err(Unproven);
        }
        let dump = self.stack.dump().ok_or(Unproven)?;
        self.proof.spend(dump.len() / 16)?;
        let prototype = Prototype::parse(&dump)?;
        let body = self.proof.add_body(&prototype)?;
        self.bodies.insert(self.stack.address(TOP), body);
        for (number, name) in (1..).zip(&prototype.upvalue_names) {
            if self.assigned_names.contains(name) {
                return Err(Unproven);
            }
            self.stack.push_upvalue(number);
            let value = self.constant(depth)?;
            self.stack.pop(1);
            self.proof.bodies[body].upvalues.push(self.proof.cells.len());
            self.proof.cells.push(value);
        }
        Ok(body)
    }

    fn constant(&mut self, depth: usize) -> Proven<Value> {
        let atom = match self.stack.type_of(TOP) {
            Type::Nil | Type::Boolean => return Ok(Value::default()),
            Type::Number => self.stack.number(TOP).map(Atom::number),
            Type::String => self.stack.string(TOP).map(Atom::text),
            Type::Function => Some(Atom::Closure(self.add_closure(depth + 1)?)),
            _ => None,
        };
        atom.map(Value::from).ok_or(Unproven)
    }
}
