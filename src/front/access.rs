//! Which user each connection is, and what follows when the users change.
//!
//! The users are part of the configuration, which a core takes over after it has received a turn's
//! input and before it runs any. So no command that was sent after a change passes under the old
//! rights.

use std::sync::Arc;

use shardkeep_commands::acl::{Channels, Denial, Reason, Refusal, Setting, User, Users};
use shardkeep_commands::{Caller, Command, Error, Flags, Result, Table, Topic};
use shardkeep_engine::Environment;
use shardkeep_resp::{Args, CommandList, Reply};
use shardkeep_runtime::Token;

use super::Front;
use super::client::{Awaited, Client, Phase};
use super::commands::describe_client;

const NO_AUTH: Error = Error::new("NOAUTH Authentication required.");
const WRONG_PASSWORD: Error =
    Error::new("WRONGPASS invalid username-password pair or user is disabled.");

pub struct Login {
    pub user: Arc<User>,
    /// It gave a password, or came while none was needed. That lasts whatever the passwords become.
    has_logged_in: bool,
    pub must_log_in: bool,
    /// It may run anything, so its commands are not looked at.
    pub is_unchecked: bool,
}

impl Login {
    /// That of a new connection.
    pub fn initial(users: &Users) -> Self {
        Self::new(users.default_user().clone(), users.default_user().is_open())
    }

    fn new(user: Arc<User>, has_logged_in: bool) -> Self {
        let must_log_in = !has_logged_in && !user.is_open();
        let is_unchecked = !must_log_in && user.is_unrestricted();
        Self { user, has_logged_in, must_log_in, is_unchecked }
    }

    /// For [`Caller::restricted_user`].
    pub fn restricted_user(&self) -> Option<Arc<User>> {
        (!self.user.is_unrestricted()).then(|| self.user.clone())
    }
}

impl Client {
    pub fn set_login(&mut self, login: Login) {
        self.caller.restricted_user = login.restricted_user();
        self.login = login;
    }

    /// Whether its user may still be sent all that it has asked for.
    fn may_keep_listening(&self) -> bool {
        let user = &self.login.user;
        let may_hear = |topic: Topic| {
            let mut names = self.subscriptions[topic as usize].iter();
            names.all(|name| user.may_listen(name, topic == Topic::Pattern))
        };
        let may_monitor = || {
            let monitor = Table::get().find(b"monitor").expect("it is in the table");
            user.check(monitor, CommandList::of(&[monitor.name]).get(0)).is_ok()
        };
        Topic::ALL.into_iter().all(may_hear) && (!self.is_monitor || may_monitor())
    }

    fn setting(&self) -> Setting {
        let is_in_transaction = self.transaction.is_open() || self.transaction.is_in_exec;
        if is_in_transaction { Setting::Transaction } else { Setting::TopLevel }
    }
}

impl Front {
    /// `command` is AUTH or HELLO.
    pub(super) fn log_in(
        &mut self,
        token: Token,
        command: &Command,
        name: &[u8],
        password: &[u8],
    ) -> Result {
        let Some(user) = self.config.users.log_in(name, password) else {
            let command = command.name.to_ascii_uppercase();
            let denial = Denial::new(Reason::Auth, command.as_bytes());
            self.log_refusal(token, Refusal::new(name, denial, self.clients[token].setting()));
            return Err(WRONG_PASSWORD);
        };
        self.clients[token].set_login(Login::new(user.clone(), true));
        Ok(())
    }

    /// For a command of a client that is not [`Login::is_unchecked`].
    #[inline(never)]
    pub(super) fn check_access(&mut self, token: Token, command: &Command, args: Args) -> Result {
        let client = &self.clients[token];
        let Login { user, must_log_in, .. } = &client.login;
        if *must_log_in && !command.flags.contains(Flags::BEFORE_AUTH) {
            return Err(NO_AUTH);
        }
        let db = client.transaction.selected_db().unwrap_or(client.caller.db);
        let Err(denial) = user.check_in(db, command, args) else { return Ok(()) };
        let error = format!("NOPERM {}", user.explain(denial));
        self.log_refusal(token, Refusal::new(user.name(), denial, client.setting()));
        Err(error.into())
    }

    /// For a command that passed when it was queued, and is about to run in `db`.
    #[inline]
    pub(super) fn check_queued(
        &self,
        token: Token,
        db: u32,
        command: &Command,
        args: Args,
    ) -> Result {
        let Login { user, is_unchecked: false, .. } = &self.clients[token].login else {
            return Ok(());
        };
        let Err(denial) = user.check_in(db, command, args) else { return Ok(()) };
        self.log_refusal(token, Refusal::new(user.name(), denial, Setting::Transaction));
        let missing = match denial.reason {
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
            Reason::Database => "access the database",
            _ => "execute the command or subcommand",
        };
        Err(Error::from(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {missing}"
        )))
    }

    #[cold]
    fn log_refusal(&self, token: Token, refusal: Refusal) {
        let (client, unix_ms) = (describe_client(self, token), self.server.host.wall_ms());
        let mut log = self.server.refusals.lock();
        if let Some(entry) = log.add(refusal, unix_ms, self.config.acllog_max_len) {
            entry.client = client;
        }
    }

    /// A script may run on another core than its client's, which alone can describe the client.
    #[cold]
    pub(super) fn log_refusal_in_script(&self, caller: &Caller, refusal: Refusal) {
        let (number, unix_ms) = (caller.client.number, self.server.host.wall_ms());
        let mut log = self.server.refusals.lock();
        let Some(entry) = log.add(refusal, unix_ms, self.config.acllog_max_len) else { return };
        let (id, stand_in) = (entry.id, format!("id={number}"));
        if std::mem::replace(&mut entry.client, stand_in.clone()) == stand_in {
            return;
        }
        drop(log);
        self.post.send(caller.client.core, move |front| {
            let Some(token) = front.clients.by_number(number) else { return };
            let (client, mut log) = (describe_client(front, token), front.server.refusals.lock());
            if let Some(entry) = log.find(id).filter(|entry| entry.client == stand_in) {
                entry.client = client;
            }
        });
    }

    /// Brings the clients in line with the users. It may close any, so no command may be running.
    #[inline]
    pub(super) fn follow_users(&mut self) {
        if !self.followed_users.is_copy_of(&self.config.users) {
            self.followed_users = self.config.users.clone();
            let tokens: Vec<_> = self.clients.iter().map(|(token, _)| token).collect();
            tokens.into_iter().for_each(|token| self.follow_user(token));
        }
    }

    pub(super) fn follow_user(&mut self, token: Token) {
        let client = &mut self.clients[token];
        match self.config.users.successor(&client.login.user) {
            Some(user) if Arc::ptr_eq(user, &client.login.user) => return,
            Some(user) => client.set_login(Login::new(user.clone(), client.login.has_logged_in)),
            None => return self.expel(token),
        }
        if client.may_keep_listening() { self.unblock_if_denied(token) } else { self.expel(token) }
    }

    fn expel(&mut self, token: Token) {
        let client = &mut self.clients[token];
        if !matches!(client.phase, Phase::Awaiting) {
            return self.close(token);
        }
        // It may have made the change itself, and is told the outcome first.
        client.set_login(Login::new(Arc::new(User::new(b"(expelled)", Channels::None)), true));
        self.stop_pushes(token);
        self.hang_up_after_reply(token);
    }

    /// Ends a wait for keys that the client may no longer take from.
    pub(super) fn unblock_if_denied(&mut self, token: Token) {
        let client = &self.clients[token];
        if !client.login.is_unchecked
            && let Phase::Blocked(wait) = &client.phase
            && let Awaited::Key(blocked) = &wait.awaited
        {
            let waiter = blocked.waiter.clone();
            let (command, args) = waiter.call();
            if let Err(error) = self.check_access(token, command, args) {
                let mut reply = Vec::new();
                Reply::new(&mut reply, Default::default()).error(error);
                self.unblock(token, Some(&reply));
            }
        }
    }
}
