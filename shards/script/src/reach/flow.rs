//! Follows every path through one function's instructions.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::bytecode::{Op, Prototype};
use super::effects::Proof;
use super::{Atom, Proven, Unproven, Value, Values};

/// An operand from here on is a constant, and not a register.
const FIRST_CONSTANT: usize = 256;

#[derive(Clone, Default)]
struct Register {
    value: Value,
    /// A closure shares it, so it has a cell as well.
    is_shared: bool,
}

struct Walk<'w, 'a> {
    proof: &'w mut Proof<'a>,
    body: usize,
    prototype: Rc<Prototype>,
    first_cell: usize,
    /// The arguments beyond its parameters.
    extras: Values,
    registers: Vec<Register>,
    /// The results of the last instruction if they are not counted, with the register of the first.
    open: Option<(usize, Values)>,
    /// The registers at each target of a jump, and the targets at which those have changed.
    at_targets: BTreeMap<usize, Vec<Register>>,
    pending: BTreeSet<usize>,
}

pub(super) fn walk(proof: &mut Proof, body: usize) -> Proven {
    let (prototype, first_cell) =
        (proof.bodies[body].prototype.clone(), proof.bodies[body].first_cell);
    let arguments = proof.bodies[body].arguments.clone().unwrap_or_default();
    let mut walk = Walk {
        proof,
        body,
        first_cell,
        extras: arguments.skip(prototype.parameters),
        registers: vec![Register::default(); prototype.registers],
        prototype: prototype.clone(),
        open: None,
        at_targets: BTreeMap::new(),
        pending: BTreeSet::new(),
    };
    walk.set_many(0, Some(prototype.parameters), arguments);
    if prototype.has_argument_table {
        walk.proof.escape_all(&walk.extras)?;
        walk.set(prototype.parameters, Value::unknown());
    }
    walk.branch(0)?;
    while let Some(mut at) = walk.pending.pop_first() {
        walk.registers = walk.at_targets[&at].clone();
        while let Some(next) = walk.step(at)? {
            at = next;
        }
    }
    Ok(())
}

impl Walk<'_, '_> {
    /// A register or a constant.
    fn get(&self, operand: usize) -> Value {
        if let Some(constant) = operand.checked_sub(FIRST_CONSTANT) {
            return self.prototype.constants[constant].clone();
        }
        let Register { mut value, is_shared } = self.registers[operand].clone();
        if is_shared {
            value.join(&self.proof.cells[self.first_cell + operand]);
        }
        value
    }

    fn set(&mut self, register: usize, value: Value) {
        if self.registers[register].is_shared {
            self.proof.store(self.first_cell + register, &value);
        }
        self.registers[register].value = value;
    }

    /// Without a count, they end with the open results.
    fn get_many(&mut self, first: usize, count: Option<usize>) -> Proven<Values> {
        let (end, mut values) = match count {
            Some(count) => (first + count, Values::default()),
            None => self.open.take().ok_or(Unproven)?,
        };
        self.proof.spend(end - first + values.first.len())?;
        values.first.splice(..0, (first..end).map(|register| self.get(register)));
        Ok(values)
    }

    fn set_many(&mut self, first: usize, count: Option<usize>, values: Values) {
        match count {
            Some(count) => (0..count).for_each(|at| self.set(first + at, values.at(at).clone())),
            None => self.open = Some((first, values)),
        }
    }

    fn upvalue(&self, number: usize) -> usize {
        self.proof.bodies[self.body].upvalues[number]
    }

    /// Notes that the code may go on at `target` with the registers as they are.
    fn branch(&mut self, target: usize) -> Proven {
        self.proof.spend(self.registers.len())?;
        let mut has_grown = false;
        let known = self.at_targets.entry(target).or_insert_with(|| {
            has_grown = true;
            self.registers.clone()
        });
        for (known, new) in known.iter_mut().zip(&self.registers) {
            has_grown |= known.value.join(&new.value) || (new.is_shared && !known.is_shared);
            known.is_shared |= new.is_shared;
        }
        self.pending.extend(has_grown.then_some(target));
        Ok(())
    }

    fn branch_to_any<const N: usize>(&mut self, targets: [usize; N]) -> Proven<Option<usize>> {
        targets.into_iter().try_for_each(|target| self.branch(target)).map(|()| None)
    }

    /// Returns the next instruction, unless this one jumps or returns.
    fn step(&mut self, at: usize) -> Proven<Option<usize>> {
        self.proof.spend(1)?;
        let (instruction, mut next) = (self.prototype.code[at], at + 1);
        let [a, b, c] = instruction.operands();
        match instruction.op().ok_or(Unproven)? {
            Op::Move => self.set(a, self.get(b)),
            Op::LoadConstant => self.set(a, self.get(FIRST_CONSTANT + instruction.wide())),
            Op::LoadBool => {
                self.set(a, Value::default());
                next += usize::from(c != 0);
            }
            Op::LoadNil => self.set_many(a, Some(b + 1 - a), Values::default()),
            Op::NewTable | Op::Compute => self.set(a, Value::unknown()),
            Op::GetUpvalue => self.set(a, self.proof.cells[self.upvalue(b)].clone()),
            Op::SetUpvalue => self.proof.store(self.upvalue(b), &self.get(a)),
            Op::GetGlobal => {
                let name = self.prototype.constants[instruction.wide()].as_constant();
                self.set(a, self.proof.global(name.ok_or(Unproven)?)?.into());
            }
            // The globals are read-only.
            Op::SetGlobal => return Err(Unproven),
            Op::GetTable => self.set(a, self.proof.index(&self.get(b), &self.get(c))?),
            Op::Method => {
                let (object, name) = (self.get(b), self.get(c));
                self.set(a, self.proof.index(&object, &name)?);
                self.set(a + 1, object);
            }
            Op::SetTable => {
                [a, b, c].into_iter().try_for_each(|it| self.proof.escape(&self.get(it)))?
            }
            Op::SetList => {
                let items = self.get_many(a + 1, Some(b).filter(|count| *count > 0))?;
                self.proof.escape_all(&items)?;
                next += usize::from(c == 0);
            }
            Op::Concat => {
                let mut whole = self.get(b);
                for operand in (b + 1..=c).map(|register| self.get(register)).collect::<Vec<_>>() {
                    self.proof.spend(whole.atoms().len() * operand.atoms().len())?;
                    whole = whole.concat(&operand);
                }
                self.set(a, whole);
            }
            Op::Jump | Op::ForPrepare => return self.branch_to_any([instruction.target(next)]),
            Op::Test => return self.branch_to_any([next, next + 1]),
            Op::TestSet => {
                self.branch(next + 1)?;
                self.set(a, self.get(b));
            }
            Op::ForLoop => {
                self.set(a + 3, Value::unknown());
                return self.branch_to_any([next, instruction.target(next)]);
            }
            Op::IteratorLoop => {
                let arguments = self.get_many(a + 1, Some(2))?;
                let results = self.proof.call(&self.get(a), &arguments)?;
                self.set(a + 2, results.at(0).clone());
                self.set_many(a + 3, Some(c), results);
                return self.branch_to_any([next, next + 1]);
            }
            // The instruction after a tail call returns its results.
            Op::Call | Op::TailCall => {
                let arguments = self.get_many(a + 1, b.checked_sub(1))?;
                let results = self.proof.call(&self.get(a), &arguments)?;
                self.set_many(a, c.checked_sub(1), results);
            }
            Op::Return => {
                let results = self.get_many(a, b.checked_sub(1))?;
                return self.proof.give_back(self.body, &results).map(|()| None);
            }
            Op::Vararg => self.set_many(a, b.checked_sub(1), self.extras.clone()),
            Op::Close => self.registers[a..].iter_mut().for_each(|it| it.is_shared = false),
            Op::Closure => next += self.make_closure(a, instruction.wide(), next),
        }
        Ok(Some(next))
    }

    /// The instructions from `next` on name its upvalues. Returns how many those are.
    fn make_closure(&mut self, target: usize, child: usize, next: usize) -> usize {
        let prototype = self.prototype.clone();
        let body = self.proof.bodies[self.body].children[child];
        // A local function shares its own variable.
        self.set(target, Atom::Closure(body).into());
        let sources = &prototype.code[next..][..prototype.children[child].upvalue_names.len()];
        let cells = sources.iter().map(|source| {
            let [_, number, _] = source.operands();
            if source.op() == Some(Op::GetUpvalue) {
                return self.upvalue(number);
            }
            self.registers[number].is_shared = true;
            self.set(number, self.registers[number].value.clone());
            self.first_cell + number
        });
        self.proof.bodies[body].upvalues = cells.collect();
        sources.len()
    }
}
