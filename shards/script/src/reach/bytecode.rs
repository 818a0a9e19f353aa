//! Reads a function as Lua 5.1 dumps it. Only dumps that this process has just made come here.

use std::rc::Rc;

use super::{Atom, MOST_SOURCE_BYTES, Proven, Unproven, Value};
use crate::lua::Lua;

const HEADER_BYTES: usize = 12;
/// In `is_vararg`: the extra arguments are put in a table.
const NEEDS_ARG: u8 = 4;
/// Compiling any source of the allowed length takes far less.
const COMPILER_LIMIT_BYTES: usize = 256 << 20;

/// In the order of their codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Op {
    Move,
    LoadConstant,
    LoadBool,
    LoadNil,
    GetUpvalue,
    GetGlobal,
    GetTable,
    SetGlobal,
    SetUpvalue,
    SetTable,
    NewTable,
    Method,
    /// Arithmetic, `not` and `#`.
    Compute,
    Concat,
    Jump,
    /// Skips the next instruction, or does not.
    Test,
    TestSet,
    Call,
    TailCall,
    Return,
    ForLoop,
    ForPrepare,
    IteratorLoop,
    SetList,
    Close,
    Closure,
    Vararg,
}

#[derive(Clone, Copy)]
pub(super) struct Instruction(u32);

impl Instruction {
    pub(super) fn op(self) -> Option<Op> {
        use Op::*;
        const FIRST: [Op; 12] = [
            Move,
            LoadConstant,
            LoadBool,
            LoadNil,
            GetUpvalue,
            GetGlobal,
            GetTable,
            SetGlobal,
            SetUpvalue,
            SetTable,
            NewTable,
            Method,
        ];
        const LAST: [Op; 11] = [
            TestSet,
            Call,
            TailCall,
            Return,
            ForLoop,
            ForPrepare,
            IteratorLoop,
            SetList,
            Close,
            Closure,
            Vararg,
        ];
        match self.0 as usize & 63 {
            code @ 0..=11 => Some(FIRST[code]),
            12..=20 => Some(Compute),
            21 => Some(Concat),
            22 => Some(Jump),
            23..=26 => Some(Test),
            code => LAST.get(code - 27).copied(),
        }
    }

    /// Its operands A, B and C.
    pub(super) fn operands(self) -> [usize; 3] {
        [self.0 >> 6 & 255, self.0 >> 23, self.0 >> 14 & 511].map(|operand| operand as usize)
    }

    /// B and C as one operand.
    pub(super) fn wide(self) -> usize {
        (self.0 >> 14) as usize
    }

    /// Where it jumps, if `next` follows it.
    pub(super) fn target(self, next: usize) -> usize {
        const BIAS: usize = (1 << 17) - 1;
        next + self.wide() - BIAS
    }
}

pub(super) struct Prototype {
    pub(super) parameters: usize,
    pub(super) has_argument_table: bool,
    pub(super) registers: usize,
    pub(super) code: Vec<Instruction>,
    pub(super) constants: Vec<Value>,
    pub(super) children: Vec<Rc<Prototype>>,
    pub(super) upvalue_names: Vec<Vec<u8>>,
}

impl Prototype {
    pub(super) fn compile(code: &[u8]) -> Proven<Rc<Self>> {
        if code.len() > MOST_SOURCE_BYTES {
            return Err(Unproven);
        }
        let mut lua = Lua::new(COMPILER_LIMIT_BYTES, Default::default());
        lua.stack().compile(code, b"=").map_err(|_| Unproven)?;
        Self::parse(&lua.stack().dump().ok_or(Unproven)?)
    }

    pub(super) fn parse(dump: &[u8]) -> Proven<Rc<Self>> {
        dump.get(HEADER_BYTES..).and_then(|rest| Reader(rest).function()).ok_or(Unproven)
    }

    /// Whether `test` holds for any instruction of it, or of the functions in it.
    pub(super) fn any(&self, test: &mut impl FnMut(&Self, Instruction) -> bool) -> bool {
        self.code.iter().any(|instruction| test(self, *instruction))
            || self.children.iter().any(|child| child.any(test))
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn word(&mut self) -> Option<u32> {
        self.array().map(u32::from_ne_bytes)
    }

    fn text(&mut self) -> Option<&'a [u8]> {
        let len = usize::from_ne_bytes(self.array()?);
        self.0.split_off(..len).map(|text| &text[..len.saturating_sub(1)])
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.word()?).map(|_| item(self)).collect()
    }

    fn constant(&mut self) -> Option<Value> {
        match self.array()? {
            [0] => Some(Value::default()),
            [1] => self.array::<1>().map(|_| Value::default()),
            [3] => Some(Atom::number(f64::from_ne_bytes(self.array()?)).into()),
            [4] => Some(Atom::text(self.text()?).into()),
            _ => None,
        }
    }

    fn function(&mut self) -> Option<Rc<Prototype>> {
        let (_source, _lines) = (self.text()?, self.array::<8>()?);
        let [_upvalues, parameters, vararg, registers] = self.array()?;
        let code = self.list(|reader| reader.word().map(Instruction))?;
        let (constants, children) = (self.list(Self::constant)?, self.list(Self::function)?);
        let _line_numbers = self.list(Self::word)?;
        let _locals = self.list(|reader| reader.text().and(reader.array::<8>()))?;
        Some(Rc::new(Prototype {
            parameters: parameters.into(),
            has_argument_table: vararg & NEEDS_ARG != 0,
            registers: registers.into(),
            code,
            constants,
            children,
            upvalue_names: self.list(|reader| reader.text().map(<[u8]>::to_vec))?,
        }))
    }
}
