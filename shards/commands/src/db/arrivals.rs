//! The notifications `new`, `overwritten` and `type_changed`, in the order in which Redis sends them.

use shardkeep_store::{Entry, Kind};

use super::Db;
use crate::Class;

const ARRIVALS: Class = Class::NEW.union(Class::OVERWRITTEN).union(Class::TYPE_CHANGED);

impl Db<'_> {
    /// Before a value is edited, which creates it if need be.
    #[inline]
    pub(super) fn notify_if_new(&self, key: &[u8]) {
        if self.settings.notify.contains(Class::NEW) && self.peek(key).is_none() {
            self.notify(key, Class::NEW, "new");
        }
    }

    /// Before a whole value of this `kind` is stored.
    #[inline]
    pub(super) fn notify_arrival(&self, key: &[u8], kind: Kind) {
        if self.settings.notify.intersects(ARRIVALS) {
            self.publish_arrival(key, kind);
        }
    }

    #[cold]
    fn publish_arrival(&self, key: &[u8], kind: Kind) {
        match self.peek(key) {
            Some(old) => self.notify_overwritten(key, old.kind() != kind),
            None => self.notify(key, Class::NEW, "new"),
        }
    }

    fn notify_overwritten(&self, key: &[u8], changes_kind: bool) {
        self.notify(key, Class::OVERWRITTEN, "overwritten");
        if changes_kind {
            self.notify(key, Class::TYPE_CHANGED, "type_changed");
        }
    }

    /// Stores a key that comes from elsewhere, as with RENAME, and has `report` report the change.
    /// It counts as new even where it takes another's place, and that is told last.
    pub(crate) fn transplant(&mut self, entry: Entry, report: impl FnOnce(&mut Self)) {
        let old = self.settings.notify.intersects(ARRIVALS).then(|| self.peek(entry.key()));
        let replaced = old.flatten().map(|old| (old.key().to_vec(), old.kind() != entry.kind()));
        self.notify(entry.key(), Class::NEW, "new");
        self.put(entry);
        report(self);
        if let Some((key, changes_kind)) = replaced {
            self.notify_overwritten(&key, changes_kind);
        }
    }
}
