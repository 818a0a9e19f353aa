//! Looks up the code of a batch's scripts and functions, which says where they can run.

use shardkeep_commands::{CodeEdition, Flags, ScriptRoutes};
use smallvec::SmallVec;

use crate::BatchBuilder;

/// A batch has few scripts, each many times. So a call is first compared with this many earlier ones.
const REMEMBERED_CALLS: usize = 8;

impl BatchBuilder {
    /// Returns the edition for which what it found holds, if it found anything.
    pub(crate) fn find_codes(&mut self, routes: &ScriptRoutes) -> Option<CodeEdition> {
        let edition = routes.edition().filter(|_| !self.changes_code)?;
        let mut earlier = SmallVec::<[usize; REMEMBERED_CALLS]>::new();
        for call in 0..self.calls.len() {
            let Some((command, args)) = self.command(call).filter(|(it, _)| it.runs_code()) else {
                continue;
            };
            let is_alike = |other: &&usize| {
                let (other, words) = self.command(**other).expect("it runs code");
                other.index == command.index && words[1] == args[1]
            };
            let place = match earlier.iter().find(is_alike) {
                Some(other) => self.calls[*other].code,
                None => {
                    earlier.truncate(REMEMBERED_CALLS - 1);
                    earlier.insert(0, call);
                    let place = u16::try_from(self.codes.len()).ok();
                    let found = place.and_then(|_| routes.find(command, args));
                    let place = place.filter(|_| found.is_some());
                    self.may_balloon |= found.as_ref().is_some_and(|it| it.balloon_bytes() > 0);
                    self.codes.extend(found);
                    place
                }
            };
            self.calls[call].code = place;
            if command.flags.contains(Flags::READ)
                && !self.caller(call).caches
                && self.has_known_keys(call)
            {
                self.calls[call].is_plain_read = true;
                self.plain_reads += 1;
            }
        }
        (!self.codes.is_empty()).then_some(edition)
    }

    fn has_known_keys(&self, call: usize) -> bool {
        let (Some(code), Some((_, args))) = (self.code(call), self.command(call)) else {
            return false;
        };
        let mut is_exact = true;
        code.visit_keys(args, |_, is_prefix| is_exact &= !is_prefix).is_some() && is_exact
    }

    pub(crate) fn forget_codes(&mut self) {
        for call in self.calls.iter_mut().filter(|call| call.code.is_some()) {
            self.plain_reads -= usize::from(call.is_plain_read);
            (call.code, call.is_plain_read) = (None, false);
        }
        self.codes.clear();
    }
}
