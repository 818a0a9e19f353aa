//! What follows from a change: the log, WATCH, notifications and waiters.
//!
//! By default a command that changed something is logged as it was sent. If its keys are on several
//! shards, their replays have to meet for it. So where the changed keys are small, each is logged whole
//! instead, on its own shard. A command whose result depends on the clock or on chance logs its effects itself.

use std::sync::Weak;

use shardkeep_resp::Args;
use smallvec::SmallVec;

use super::{Db, spell};
use crate::{Class, Command, Event, Shard, ShardSet, usage};

/// Up to here, a command's result is logged whole and spares the replay a meeting.
const SMALL_RESULT_BYTES: usize = 256;

impl Db<'_> {
    /// Reports one change to `key`, as the keyspace notification `event`.
    #[inline]
    pub(crate) fn changed(&mut self, key: &[u8], class: Class, event: &str) {
        self.changed_by(key, class, event, 1);
    }

    /// `count` is what the change adds towards the `save` rules.
    #[inline]
    pub(crate) fn changed_by(&mut self, key: &[u8], class: Class, event: &str, count: usize) {
        self.changed_quietly(key, count);
        self.notify(key, class, event);
    }

    /// Reports a change for which Redis has no notification.
    #[inline]
    pub(crate) fn changed_quietly(&mut self, key: &[u8], count: usize) {
        self.run.has_changed = true;
        if self.run.key_places.len() > 1 {
            self.run.changed_keys.push((self.origin.db, SmallVec::from_slice(key)));
        }
        self.shard_mut(key).stats.changes += count as u64;
        self.alert(key);
        self.track_change(key);
        if self.settings.is_replica {
            self.note_writer(key);
        }
        if usage::ranks_by_change(self.settings) {
            self.stamp_change(key);
        }
    }

    #[inline(never)]
    fn stamp_change(&self, key: &[u8]) {
        if let Some(entry) = self.shard(key).keyspace.get(self.number(), key) {
            entry.set_usage(usage::after_change(self.now_ms));
        }
    }

    /// Tells those who watch or wait for `key` that it changed.
    #[inline]
    pub(super) fn alert(&mut self, key: &[u8]) {
        let db = self.number();
        let shard = self.shard_mut(key);
        if !shard.watches.is_empty() {
            spoil_watches(shard, db, key);
        }
        self.note_ready(key);
    }

    /// Publishes a keyspace notification, if its class is on.
    #[inline]
    pub(crate) fn notify(&self, key: &[u8], class: Class, event: &str) {
        if self.settings.notify.intersects(class) {
            self.publish_notification(key, event.as_bytes());
        }
    }

    #[cold]
    fn publish_notification(&self, key: &[u8], event: &[u8]) {
        for (class, kind, subject, payload) in
            [(Class::BY_KEY, "keyspace", key, event), (Class::BY_EVENT, "keyevent", event, key)]
        {
            if self.settings.notify.contains(class) {
                let channel =
                    [format!("__{kind}@{}__:", self.number()).as_bytes(), subject].concat();
                if self.settings.subscriptions.receivers(&channel, false) > 0 {
                    self.emit(Event::Message {
                        channel,
                        payload: payload.to_vec(),
                        sharded: false,
                    });
                }
            }
        }
    }

    pub(crate) fn emit(&self, event: Event) {
        self.events.borrow_mut().push((self.origin.position, event));
    }

    /// Logs an effect on `key`, in place of the running command. It must name no other shard's key,
    /// and give the same result whenever it is replayed.
    #[inline]
    pub(crate) fn log(&mut self, key: &[u8], words: &[&[u8]]) {
        self.begin_logging(key);
        self.log_beside(key, words);
    }

    /// Logs the running command as it was sent, ahead of other effects on its only `key`.
    pub(crate) fn log_as_sent(&mut self, key: &[u8], args: Args<'_>) {
        self.begin_logging(key);
        let origin = self.origin;
        if let Some(effects) = &mut self.shard_mut(key).effects {
            effects.push_args(origin, args);
        }
    }

    /// [`Self::log`] for a command that takes any number of `items`, and may be split among them.
    pub(crate) fn log_each<'i>(
        &mut self,
        name: &[u8],
        key: &[u8],
        items: impl Iterator<Item = &'i [u8]>,
    ) {
        self.begin_logging(key);
        spell::in_runs(&[name, key], items.map(|item| [item]), &mut |words| {
            self.log_beside(key, words)
        });
    }

    /// A change that is not reported still has to be logged, so here strict watches and the LRM
    /// policies see them all.
    #[inline]
    fn begin_logging(&mut self, key: &[u8]) {
        self.run.has_logged = true;
        if usage::ranks_by_change(self.settings) {
            self.stamp_change(key);
        }
        if self.shards.iter().any(|shard| !shard.watches.is_empty()) {
            let db = self.number();
            spoil_strict_watches(self.shard(key), db, key);
        }
    }

    /// Logs an effect in addition to the running command, ahead of it.
    #[inline]
    pub(super) fn log_beside(&mut self, key: &[u8], words: &[&[u8]]) {
        let origin = self.origin;
        if let Some(effects) = &mut self.shard_mut(key).effects {
            effects.push(origin, words);
        }
    }

    /// Logs all of `key` as it is now, or its absence, in place of the running command.
    pub(crate) fn log_whole(&mut self, key: &[u8]) {
        self.begin_logging(key);
        // What is logged may come to another server as a client's command.
        let (origin, most_bytes) = (self.origin, self.settings.max_string_bytes);
        let Shard { keyspace, effects: Some(effects), .. } = self.shard_mut(key) else { return };
        match keyspace.get(origin.db, key) {
            Some(entry) => {
                spell::entry(entry, most_bytes, &mut |words| effects.push(origin, words))
            }
            None => effects.push(origin, &[b"DEL", key]),
        }
    }

    /// [`Self::log_whole`] if the running command has changed anything. For a command that stores its
    /// result at `key`, and that a replica may not know.
    pub(crate) fn log_result(&mut self, key: &[u8]) {
        if self.run.has_changed {
            self.log_whole(key);
        }
    }

    /// Logs the command that has just run, unless it did so itself.
    #[inline]
    pub(super) fn log_by_default(&mut self, command: &Command, args: Args<'_>) {
        if !self.run.has_changed || self.run.has_logged {
            return;
        }
        let mut places = 0..1;
        if let [(_, place)] = self.run.key_places[..] {
            places = place..place + 1;
        } else if self.shards.len() > 1 {
            let mut key_places = command.keys.of(args).map(|key| self.place_of(key));
            places = match key_places.next() {
                None => 0..self.shards.len(),
                Some(first) if key_places.all(|place| place == first) => first..first + 1,
                Some(_) => return self.log_across_shards(command, args),
            };
        }
        for effects in self.shards[places].iter_mut().filter_map(|shard| shard.effects.as_mut()) {
            effects.push_args(self.origin, args);
        }
    }

    fn log_across_shards(&mut self, command: &Command, args: Args<'_>) {
        if self.shards.iter().all(|shard| shard.effects.is_none()) {
            return;
        }
        let mut keys = std::mem::take(&mut self.run.changed_keys);
        keys.sort_unstable();
        keys.dedup();
        // A command such as MSETNX is as long as its result, and may as well be logged in parts.
        let small_bytes = SMALL_RESULT_BYTES + args.buffer().map_or(args.encoded().len(), |_| 0);
        let entries = keys.iter().filter_map(|(db, key)| self.shard(key).keyspace.get(*db, key));
        if entries.map(|entry| entry.memory_bytes()).sum::<usize>() > small_bytes {
            self.log_meeting(command.key_shards(args, self.shard_count).collect(), args);
        } else {
            keys.iter().for_each(|(db, key)| self.in_database(*db, |db| db.log_whole(key)));
        }
        keys.clear();
        self.run.changed_keys = keys;
    }

    fn log_meeting(&mut self, shards: ShardSet, args: Args<'_>) {
        // It follows what it has logged on its other shards, such as the expiry of one of its keys.
        self.origin.position.step = self.origin.position.step.saturating_add(1);
        for shard in self.shards.iter_mut().filter(|shard| shards.binary_search(&shard.id).is_ok())
        {
            let Some(effects) = &mut shard.effects else { continue };
            effects.meet(&shards);
            if shard.id == shards[0] {
                effects.push_args(self.origin, args);
            }
        }
    }

    /// Empties the selected database on every held shard.
    pub(crate) fn flush(&mut self) {
        let db = self.number();
        self.alert_all_in(&[db]);
        for shard in self.shards.iter_mut() {
            shard.stats.changes += shard.keyspace.flush(db) as u64;
        }
        self.run.has_changed = true;
    }

    pub(crate) fn swap_databases(&mut self, first: u32, second: u32) {
        self.alert_all_in(&[first, second]);
        for shard in self.shards.iter_mut() {
            shard.keyspace.swap(first, second);
            shard.own_keys.swap(first, second);
        }
        self.shards[0].stats.changes += u64::from(self.shards[0].id.0 == 0);
        self.run.has_changed = true;
    }

    /// Alerts for each watched or awaited key of `dbs` that exists in one of them.
    pub(super) fn alert_all_in(&mut self, dbs: &[u32]) {
        for (place, db) in
            (0..self.shards.len()).flat_map(|place| dbs.iter().map(move |db| (place, *db)))
        {
            let shard = &self.shards[place];
            let mut keys = [shard.watches.keys(db), shard.waiters.keys(db)].concat();
            keys.retain(|key| {
                spoil_ended_watches(shard, db, key, self.horizon_ms);
                let mut entries = dbs.iter().filter_map(|db| shard.keyspace.get(*db, key));
                entries.any(|entry| !entry.is_expired(self.horizon_ms))
            });
            self.in_database(db, |db| keys.iter().for_each(|key| db.alert(key)));
        }
    }
}

#[cold]
fn spoil_watches(shard: &mut Shard, db: u32, key: &[u8]) {
    shard.watches.retain_of_key(db, key, |watch| {
        watch.upgrade().inspect(|watch| watch.spoil());
        false
    });
}

#[cold]
fn spoil_strict_watches(shard: &Shard, db: u32, key: &[u8]) {
    let watches = shard.watches.of_key(db, key).filter_map(Weak::upgrade);
    watches.filter(|watch| watch.is_strict).for_each(|watch| watch.spoil());
}

#[inline]
pub(super) fn spoil_ended_watches(shard: &Shard, db: u32, key: &[u8], now_ms: i64) {
    if !shard.watches.is_empty() {
        let watches = shard.watches.of_key(db, key).filter_map(Weak::upgrade);
        watches.for_each(|watch| watch.spoil_if_ended(now_ms));
    }
}
