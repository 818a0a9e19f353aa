//! All users of a server.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::rule::{BadRule, Fault};
use super::selector::Channels;
use super::user::User;
use crate::quoted;

pub const DEFAULT_USER: &[u8] = b"default";

/// It always has the default user. A copy is cheap, and stays as it is when the original changes.
#[derive(Clone, PartialEq, Eq)]
pub struct Users {
    by_name: Arc<BTreeMap<Vec<u8>, Arc<User>>>,
    last_serial: u64,
}

impl Default for Users {
    fn default() -> Self {
        Definitions::new(Channels::None).finish(None)
    }
}

impl fmt::Debug for Users {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.by_name.keys().map(|name| quoted(name))).finish()
    }
}

impl Users {
    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Whether neither has been changed since one was copied from the other.
    #[inline]
    pub fn is_copy_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.by_name, &other.by_name)
    }

    /// What has become of `user`. `None` if it was deleted, even if its name is in use again.
    pub fn successor(&self, user: &User) -> Option<&Arc<User>> {
        self.get(user.name()).filter(|current| current.serial == user.serial)
    }

    pub fn log_in(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        let user = self.get(name);
        User::admits(user.map(Arc::as_ref), password).then_some(user)?
    }

    /// Applies all of `rules` to a user, which is made if need be, or else none of them.
    pub fn set<'a>(
        &mut self,
        name: &[u8],
        rules: impl IntoIterator<Item = &'a [u8]>,
        channels: Channels,
    ) -> Result<(), BadRule> {
        let user = self.get(name).map_or_else(|| User::new(name, channels), |it| User::clone(it));
        user.with_rules(rules, channels).map(|user| self.put(user))
    }

    fn put(&mut self, mut user: User) {
        self.last_serial += 1;
        user.serial = self.get(user.name()).map_or(self.last_serial, |old| old.serial);
        Arc::make_mut(&mut self.by_name).insert(user.name().into(), Arc::new(user));
    }

    /// False if there is no such user. The default user stays.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && Arc::make_mut(&mut self.by_name).remove(name).is_some()
    }

    /// `requirepass`.
    pub fn set_default_password(&mut self, password: Option<&[u8]>) {
        let mut user = User::clone(self.default_user());
        user.set_password(password);
        self.put(user);
    }

    /// Each of `others` becomes the successor of the user with its name.
    pub fn replace_with(&mut self, others: &Self) {
        Arc::make_mut(&mut self.by_name).retain(|name, _| others.get(name).is_some());
        others.iter().for_each(|user| self.put(User::clone(user)));
    }
}

/// The `user` lines of a config file or an ACL file, each of which describes a user in full.
pub struct Definitions {
    users: Users,
    channels: Channels,
}

impl Definitions {
    pub fn new(channels: Channels) -> Self {
        Self { users: Users { by_name: Arc::default(), last_serial: 0 }, channels }
    }

    pub fn add<'a>(
        &mut self,
        name: &[u8],
        rules: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<(), BadRule> {
        match self.users.get(name) {
            Some(_) => Err(BadRule::new(Fault::DuplicateUser, name)),
            None => self.users.set(name, rules, self.channels),
        }
    }

    /// Without a line, the default user may do everything. Whoever sets `requirepass` wants the
    /// server closed, so it applies unless that user's line has passwords of its own.
    pub fn finish(self, requirepass: Option<&[u8]>) -> Users {
        let mut users = self.users;
        if users.get(DEFAULT_USER).is_none() {
            let rules = ["on", "nopass", "~*", "&*", "+@all"].map(str::as_bytes);
            users.set(DEFAULT_USER, rules, self.channels).expect("these rules are valid");
        }
        if users.default_user().takes_any_password() {
            users.set_default_password(requirepass);
        }
        users
    }
}
