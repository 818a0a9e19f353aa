//! The shards that a command holds, seen as one database.
//!
//! A read only hides an expired key. A write command starts by deleting those among its keys, and
//! logs that, so a replay with no clock sees what the command saw.

mod arrivals;
mod blocking;
mod changes;
mod evict;
mod execute;
mod lookahead;
mod nested;
mod own_keys;
mod reclaim;
mod replica;
mod spell;
mod tracking;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

pub(crate) use blocking::Block;
pub use lookahead::Lookahead;
pub(crate) use own_keys::OwnKeys;
use shardkeep_aof::{Origin, Placement, Position, ShardId};
use shardkeep_resp::Bytes;
use shardkeep_store::{Edit, Entry, Kind, View};

use crate::{
    Attendant, Caller, Class, Error, Event, FoundCode, Result, Settings, Shard, Waiter,
    shard_under, usage,
};

type DbKey = (u32, Box<[u8]>);

pub struct Db<'a> {
    /// In rising order of id.
    shards: &'a mut [Shard],
    shard_count: usize,
    placement: Placement,
    settings: &'a Settings,
    now_ms: i64,
    /// Whatever expires before this is gone. It is the clock, except in a replay.
    horizon_ms: i64,
    caller: &'a Caller,
    origin: Origin,
    run: execute::Running,
    seed: Cell<u64>,
    events: RefCell<Vec<(Position, Event)>>,
    /// Keys with waiters that were written since those were last served.
    ready: Vec<DbKey>,
    waiter: Option<Arc<Waiter>>,
    attendant: Option<&'a mut (dyn Attendant + 'static)>,
    /// The waiter whose command is running in the caller's place.
    serving: Option<Arc<Waiter>>,
    /// Whether any client has tracking on.
    is_tracked: bool,
    /// The running command or transaction began over `maxmemory`, with nothing to evict.
    is_out_of_memory: bool,
    /// What the next command runs, if that was found before its ticket.
    found_code: Option<&'a FoundCode>,
    /// The shards are being loaded, and are not the server's yet.
    is_replay: bool,
}

static NOBODY: std::sync::LazyLock<Caller> = std::sync::LazyLock::new(Caller::default);

impl<'a> Db<'a> {
    pub fn new(
        shards: &'a mut [Shard],
        shard_count: usize,
        settings: &'a Settings,
        now_ms: i64,
    ) -> Self {
        let seed = Cell::new(shards[0].random.u64(..));
        Self {
            shards,
            shard_count,
            placement: Placement::default(),
            settings,
            now_ms,
            horizon_ms: now_ms,
            caller: &NOBODY,
            origin: Origin::default(),
            run: execute::Running::default(),
            seed,
            events: RefCell::default(),
            ready: Vec::new(),
            waiter: None,
            attendant: None,
            serving: None,
            is_tracked: settings.subscriptions.tracker_count() > 0,
            is_out_of_memory: false,
            found_code: None,
            is_replay: false,
        }
    }

    /// Nothing expires from now on: the log that is replayed says what did, and when.
    pub fn replaying(self) -> Self {
        Self { horizon_ms: i64::MIN, is_tracked: false, is_replay: true, ..self }
    }

    /// For the replay of a log whose keys lie otherwise.
    pub fn placed_by(self, placement: Placement) -> Self {
        Self { placement, ..self }
    }

    /// For the scripts that run next. They may read and delete all the same.
    #[inline]
    pub fn set_out_of_memory(&mut self, is_out_of_memory: bool) {
        self.is_out_of_memory = is_out_of_memory;
    }

    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.is_out_of_memory
    }

    pub fn shards_mut(&mut self) -> &mut [Shard] {
        self.shards
    }

    pub fn into_events(self) -> Vec<(Position, Event)> {
        self.events.into_inner()
    }

    /// The ticket's clock reading, in Unix time: the only "now" that a command may use.
    #[inline]
    pub(crate) fn now_ms(&self) -> i64 {
        self.now_ms
    }

    /// Whatever expires before this counts as gone.
    #[inline]
    pub(crate) fn horizon_ms(&self) -> i64 {
        self.horizon_ms
    }

    /// Whether giving a key this expiry deletes it at once.
    pub(crate) fn is_past(&self, expiry_ms: i64) -> bool {
        expiry_ms <= self.horizon_ms
    }

    #[inline]
    pub(crate) fn settings(&self) -> &'a Settings {
        self.settings
    }

    pub(crate) fn caller(&self) -> &'a Caller {
        self.caller
    }

    pub(crate) fn random(&self) -> fastrand::Rng {
        let mut parent = fastrand::Rng::with_seed(self.seed.get());
        let child = parent.fork();
        self.seed.set(parent.get_seed());
        child
    }

    /// The selected database.
    #[inline]
    pub(crate) fn number(&self) -> u32 {
        self.origin.db
    }

    pub(crate) fn checked_number(&self, number: i64) -> Result<u32> {
        u32::try_from(number).ok().filter(|n| *n < self.settings.databases).ok_or(Error::DB_INDEX)
    }

    /// Runs `work` with another database selected.
    pub(crate) fn in_database<T>(&mut self, number: u32, work: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.origin.db, number);
        let result = work(self);
        self.origin.db = selected;
        result
    }

    pub(crate) fn shards(&self) -> &[Shard] {
        self.shards
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shard_count
    }

    #[inline]
    pub(crate) fn shard_of(&self, key: &[u8]) -> ShardId {
        shard_under(self.placement, key, self.shard_count)
    }

    #[inline]
    fn place_of(&self, key: &[u8]) -> usize {
        if self.shards.len() == 1 {
            debug_assert_eq!(self.shard_of(key), self.shards[0].id, "an undeclared key");
            return 0;
        }
        let known = self.run.key_places.iter().find(|(known, _)| std::ptr::eq(*known, key));
        let place = known.map(|(_, place)| *place).or_else(|| self.find_place(key));
        place.expect("the key's shard is held")
    }

    fn find_place(&self, key: &[u8]) -> Option<usize> {
        let id = self.shard_of(key);
        if self.holds_all_shards() {
            return Some(id.index());
        }
        self.shards.binary_search_by_key(&id, |shard| shard.id).ok()
    }

    /// Whether a ticket after `committed` may have written `key`, whose shard is held.
    #[inline]
    pub fn is_written_after(&mut self, key: &[u8], committed: u64) -> bool {
        self.shard_mut(key).keyspace.recent.has(key, committed)
    }

    #[inline]
    fn shard(&self, key: &[u8]) -> &Shard {
        &self.shards[self.place_of(key)]
    }

    #[inline]
    pub(crate) fn shard_mut(&mut self, key: &[u8]) -> &mut Shard {
        &mut self.shards[self.place_of(key)]
    }

    /// Looks at a key without counting that as a use of it.
    #[inline]
    pub(crate) fn peek(&self, key: &[u8]) -> Option<&Entry> {
        let entry = self.shard(key).keyspace.get(self.number(), key);
        let entry = entry.filter(|entry| !entry.is_expired(self.horizon_ms));
        if self.run.is_read {
            self.count_lookup(key, entry.is_some());
        }
        entry
    }

    #[inline]
    fn count_lookup(&self, key: &[u8], is_hit: bool) {
        let stats = &self.shards[0].stats;
        if is_hit {
            stats.hits.update(|hits| hits + 1);
        } else {
            stats.misses.update(|misses| misses + 1);
            self.notify(key, Class::KEY_MISS, "keymiss");
        }
    }

    /// A key of any kind.
    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&Entry> {
        if self.caller.no_touch { self.peek(key) } else { self.touch(key) }
    }

    /// [`Self::get`], counted as a use whatever the caller has asked for.
    #[inline]
    pub(crate) fn touch(&self, key: &[u8]) -> Option<&Entry> {
        self.peek(key).inspect(|entry| self.stamp().on_use(entry))
    }

    #[inline]
    pub(crate) fn read<'s, V: View<'s>>(&'s self, key: &[u8]) -> Result<Option<V>> {
        match self.get(key) {
            Some(entry) if entry.kind() != V::KIND => Err(Error::WRONG_TYPE),
            entry => Ok(entry.map(V::of)),
        }
    }

    /// Call [`Self::changed`] after a change, and [`Self::remove_if_emptied`] after a removal.
    #[inline]
    pub(crate) fn edit<'s, E: Edit<'s>>(&'s mut self, key: &[u8]) -> Result<Option<E>> {
        let (db, stamp) = (self.number(), self.stamp());
        match self.shard_mut(key).keyspace.edit(db, key) {
            Some(entry) if entry.kind() != E::KIND => Err(Error::WRONG_TYPE),
            entry => Ok(entry.inspect(|entry| stamp.on_use(entry)).map(E::of)),
        }
    }

    /// A missing key is created empty, so check all arguments first.
    #[inline]
    pub(crate) fn edit_or_create<'s, E: Edit<'s>>(&'s mut self, key: &[u8]) -> Result<E> {
        self.notify_if_new(key);
        let (db, stamp) = (self.number(), self.stamp());
        let (entry, is_new) = self.shard_mut(key).keyspace.edit_or_create(db, key, E::KIND);
        if entry.kind() != E::KIND {
            return Err(Error::WRONG_TYPE);
        }
        stamp.on_write(entry, is_new);
        Ok(E::of(entry))
    }

    /// Stores `entry` over whatever had its key.
    fn put(&mut self, entry: Entry) {
        if entry.usage() == 0 {
            self.stamp().on_write(&entry, true);
        }
        let db = self.number();
        self.shard_mut(entry.key()).keyspace.insert(db, entry);
    }

    #[inline]
    pub(crate) fn set_string(&mut self, key: &[u8], value: &[u8], expiry_ms: Option<i64>) {
        self.notify_arrival(key, Kind::String);
        let (db, stamp) = (self.number(), self.stamp());
        let (entry, is_new) = self.shard_mut(key).keyspace.set_string(db, key, value, expiry_ms);
        stamp.on_write(entry, is_new);
    }

    /// [`Self::set_string`] for a value that stays where it is.
    pub(crate) fn set_shared_string(&mut self, key: &[u8], value: Bytes, expiry_ms: Option<i64>) {
        self.notify_arrival(key, Kind::String);
        let (db, stamp, entry) =
            (self.number(), self.stamp(), Entry::shared_string(key, value, expiry_ms));
        let (entry, is_new) = self.shard_mut(key).keyspace.insert(db, entry);
        stamp.on_write(entry, is_new);
    }

    pub(crate) fn set_expiry(&mut self, key: &[u8], expiry_ms: Option<i64>) {
        let db = self.number();
        self.shard_mut(key).keyspace.set_expiry(db, key, expiry_ms);
    }

    /// Removes an entry and hands it out.
    pub(crate) fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let db = self.number();
        self.shard_mut(key).keyspace.take(db, key)
    }

    /// Deletes a key and reports the change. False if there was none.
    pub(crate) fn delete(&mut self, key: &[u8]) -> bool {
        let db = self.number();
        let existed = self.shard_mut(key).keyspace.remove(db, key);
        if existed {
            self.changed(key, Class::GENERIC, "del");
        }
        existed
    }

    /// Deletes a collection that has lost its last element.
    pub(crate) fn remove_if_emptied(&mut self, key: &[u8]) {
        let db = self.number();
        let keyspace = &mut self.shard_mut(key).keyspace;
        if keyspace.get(db, key).is_some_and(Entry::is_emptied) {
            keyspace.remove(db, key);
            self.changed_by(key, Class::GENERIC, "del", 0);
        }
    }

    /// The end of a STORE command: `result` replaces its key, or deletes it if it is empty.
    pub(crate) fn store(&mut self, result: Entry, class: Class, event: &str) {
        let key = result.key().to_vec();
        if result.is_emptied() {
            self.delete(&key);
        } else {
            self.notify_arrival(&key, result.kind());
            self.put(result);
            self.changed(&key, class, event);
        }
    }

    #[inline]
    fn stamp(&self) -> Stamp<'a> {
        let chance = if self.settings.counts_frequency() { self.random().f64() } else { 0.0 };
        Stamp { settings: self.settings, now_ms: self.now_ms, chance }
    }
}

/// Records a use of an entry while the `Db` is borrowed for that entry.
struct Stamp<'a> {
    settings: &'a Settings,
    now_ms: i64,
    chance: f64,
}

impl Stamp<'_> {
    #[inline]
    fn on_use(&self, entry: &Entry) {
        let usage = usage::after_use(entry.usage(), self.settings, self.now_ms, self.chance);
        // Leaving it alone keeps the cache line clean.
        if usage != entry.usage() {
            entry.set_usage(usage);
        }
    }

    #[inline]
    fn on_write(&self, entry: &Entry, is_new: bool) {
        if is_new {
            entry.set_usage(usage::initial_usage(self.settings, self.now_ms, None, None));
        } else {
            self.on_use(entry);
        }
    }
}
