//! Moves several elements at once. The log gets a pop and a push, which every replica knows.

use shardkeep_store::value::ListEnd::{self, Head, Tail};
use shardkeep_store::value::ListMut;

use super::pop::{parse_end, pop_name, wait};
use super::{push_name, read};
use crate::families::prelude::*;

struct Transfer {
    from: ListEnd,
    to: ListEnd,
    /// Nothing moves unless the source has this many.
    least: usize,
    most: usize,
    /// BULK. Otherwise the elements are pushed in the order in which they were popped.
    keeps_order: bool,
}

impl Transfer {
    fn parse(args: Args, first_option: usize) -> Result<Self> {
        let (from, to) = (parse_end(&args[3])?, parse_end(&args[4])?);
        let [selector, count, order] = match args.len() - first_option {
            0 => return Ok(Self { from, to, least: 1, most: 1, keeps_order: true }),
            3 => [0, 1, 2].map(|offset| args.at(first_option + offset)),
            _ => return Err(Error::SYNTAX),
        };
        let is_either = |arg, yes: &[u8], no: &[u8]| match Keyword::of(arg).get() {
            word if word == yes || word == no => Ok(word == yes),
            _ => Err(Error::SYNTAX),
        };
        let is_exact = is_either(selector, b"exactly", b"count")?;
        let most = parse::count(count, 1, Error::new("ERR count should be greater than 0"))?;
        let keeps_order = is_either(order, b"bulk", b"obo")?;
        Ok(Self { from, to, least: if is_exact { most } else { 1 }, most, keeps_order })
    }

    /// False if the source has too few elements.
    fn run(&self, db: &mut Db, source: &[u8], target: &[u8], out: &mut Reply) -> Result<bool> {
        let list = read(db, source)?;
        let len = list.len();
        if len < self.least {
            out.null_array();
            return Ok(false);
        }
        read(db, target)?;
        // In the order in which they will lie in the target.
        let range = self.from.range(self.most, len);
        let mut moved: Vec<_> = list.elements_in(range.clone()).map(|it| it.to_vec()).collect();
        if !self.keeps_order && self.from == self.to {
            moved.reverse();
        }
        out.bulks(&moved);
        if self.to == Head {
            moved.reverse();
        }

        db.edit_or_create::<ListMut>(source)?.remove(range);
        let mut list = db.edit_or_create::<ListMut>(target)?;
        moved.iter().for_each(|element| list.push(self.to, element));
        db.changed_by(target, Class::LIST, push_name(self.to), 0);
        db.changed_by(source, Class::LIST, pop_name(self.from), moved.len());
        db.remove_if_emptied(source);

        let log_push = |db: &mut Db| {
            db.log_each(push_name(self.to).as_bytes(), target, moved.iter().map(Vec::as_slice));
        };
        let log_pop = |db: &mut Db, end| {
            let mut digits = itoa::Buffer::new();
            let count = digits.format(moved.len()).as_bytes();
            db.log(source, &[pop_name(end).as_bytes(), source, count]);
        };
        if source == target && moved.len() == len {
            // Popping first would delete the key, and its expiry with it.
            log_push(db);
            log_pop(db, if self.to == Head { Tail } else { Head });
        } else {
            log_pop(db, self.from);
            log_push(db);
        }
        Ok(true)
    }
}

pub(super) fn lmovem(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    Transfer::parse(args, 5)?.run(db, &args[1], &args[2], out).map(drop)
}

pub(super) fn blmovem(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (transfer, timeout_ms) =
        (Transfer::parse(args, 6)?, parse::timeout(&args[5], db.now_ms())?);
    if !transfer.run(db, &args[1], &args[2], out)? {
        wait(db, 1..2, timeout_ms);
    }
    Ok(())
}
