//! Runs a script's commands, and lets the server hear from a script that runs long.

use std::time::{Duration, Instant};

use shardkeep_resp::CommandList;
use shardkeep_script::{Host, LogLevel, ScriptFlags};

use crate::acl::{Refusal, Setting};
use crate::families::prelude::*;
use crate::{Hardship, LongScript, Run, ScriptKind, Stopwatch, Table};

/// From then on other clients' commands wait before their ticket, where they can still get BUSY.
const LONG: Duration = Duration::from_millis(10);
const ATTENDING_INTERVAL: Duration = Duration::from_millis(1);

const NOT_ALLOWED: Error = Error::new("ERR This Redis command is not allowed from script");
const OUT_OF_REACH: Error = Error::new(
    "ERR The script has reached a shard that it does not hold, which is a bug in the server",
);
const KILLED: &str = "Script killed by user with SCRIPT KILL...";

pub(super) struct ScriptHost<'h, 'a> {
    db: &'h mut Db<'a>,
    kind: ScriptKind,
    args: Args<'h>,
    is_read_only: bool,
    allows_oom: bool,
    has_written: bool,
    /// The first check-in: most scripts end before it, and never read the clock.
    started: Option<Instant>,
    /// What its commands have taken since they last made it check in.
    called_nanos: u64,
    /// Once it is a [`LongScript`]: its number, and when it last served the core's clients.
    attended: Option<(u64, Instant)>,
    /// An error reply that is not counted yet, since it may become the script's own.
    last_error: Vec<u8>,
}

impl<'h, 'a> ScriptHost<'h, 'a> {
    /// A script that declares flags is judged by them, and any other by each command that it calls.
    #[inline]
    pub(super) fn admit(
        db: &'h mut Db<'a>,
        kind: ScriptKind,
        args: Args<'h>,
        flags: Option<ScriptFlags>,
        is_read_only: bool,
    ) -> Result<Self> {
        let has = |flag| flags.is_some_and(|flags| flags.contains(flag));
        let allows_oom = has(ScriptFlags::ALLOW_OOM);
        if flags.is_some() && !has(ScriptFlags::NO_WRITES) {
            if is_read_only {
                let fault = "ERR Can not execute a script with write flag using *_ro command.";
                return Err(Error::new(fault));
            }
            refuse_write(db, !allows_oom)?;
        }
        Ok(Self {
            db,
            kind,
            args,
            is_read_only: is_read_only || has(ScriptFlags::NO_WRITES),
            allows_oom,
            has_written: false,
            started: None,
            called_nanos: 0,
            attended: None,
            last_error: Vec::new(),
        })
    }

    #[inline]
    pub(super) fn run(mut self, out: &mut Reply, script: impl FnOnce(&mut Self, &mut Reply)) {
        let (outer, mark) = (self.db.begin_script(), out.mark());
        script(&mut self, out);
        self.db.end_script(outer);
        if !out.since(mark).starts_with(self.last_error.trim_ascii_end()) {
            self.count_last_error();
        }
        if let Some((number, _)) = self.attended {
            self.db.settings().scripting.remove_long_script(number);
            self.db.tell_attendant(|attendant| attendant.ring_cores());
        }
    }

    fn count_last_error(&mut self) {
        if !self.last_error.is_empty() {
            self.db.tell_attendant(|attendant| attendant.count_error(&self.last_error));
        }
    }

    fn find(&mut self, name: &[u8]) -> Option<&'static Command> {
        let found = self.db.tell_attendant(|attendant| attendant.find_command(name));
        found.unwrap_or_else(|| Table::get().find(name))
    }

    #[inline]
    fn try_call(&mut self, args: Args<'_>, reply: &mut Reply<'_>) -> Result {
        const UNKNOWN: Error = Error::new("ERR Unknown Redis command called from script");
        const ARITY: Error =
            Error::new("ERR Wrong number of args calling Redis command from script");
        if self.called_nanos >= LONG.as_nanos() as u64 {
            self.check_in_after_slow_calls()?;
        }
        let named = self.find(&args[0]).ok_or(UNKNOWN)?;
        let (command, verdict) = match named.resolve(args) {
            Ok(command) if command.flags.contains(Flags::NO_SCRIPT) => {
                match command
                    .debug_form_in_script(args)
                    .filter(|_| self.db.settings().scripting.allows_debug())
                {
                    Some(form) => (form, self.judge(form, args)),
                    None => (command, Err(NOT_ALLOWED)),
                }
            }
            Ok(command) => (command, self.judge(command, args)),
            Err(unresolved) => (unresolved.command.ok_or(UNKNOWN)?, Err(ARITY)),
        };
        if verdict.is_err() {
            self.db.tell_attendant(|attendant| attendant.count_refusal(command));
            return verdict;
        }
        // The log must have a renamed command's own name.
        let proper = (!args[0].eq_ignore_ascii_case(named.name.as_bytes())).then(|| {
            let mut proper = CommandList::default();
            proper.push_words(std::iter::once(named.name.as_bytes()).chain(args.from(1)));
            proper
        });
        let args = proper.as_ref().map_or(args, |proper| proper.get(0));
        let (mut stopwatch, mark) = (Stopwatch::start(), reply.mark());
        if matches!(command.run, Run::Data(_)) {
            self.db.run_nested(command, args, reply);
        } else {
            self.run_own(command, args, reply).unwrap_or_else(|error| reply.error(error));
        }
        let nanos = (stopwatch.lap() as f64 * Stopwatch::nanos_a_tick()) as u64;
        self.called_nanos += nanos;
        let failed = reply.since(mark)[0] == b'-';
        self.db.tell_attendant(|attendant| attendant.count_call(command, nanos, failed));
        self.db.note_nested_call(command, args, nanos);
        Ok(())
    }

    /// Lua's hook counts instructions, so it comes late to a script whose commands are slow.
    #[cold]
    fn check_in_after_slow_calls(&mut self) -> Result {
        let spent = Duration::from_nanos(self.called_nanos);
        self.started = self.started.or_else(|| Instant::now().checked_sub(spent));
        self.check_in().map_err(|cause| Error::from(format!("ERR {cause}")))?;
        self.called_nanos = 0;
        Ok(())
    }

    #[inline]
    fn judge(&mut self, command: &Command, args: Args<'_>) -> Result {
        let caller = self.db.caller();
        if !self.db.holds_shards_for(command, args) {
            debug_assert!(false, "the proof has missed {args:?}");
            return Err(OUT_OF_REACH);
        } else if let Some(user) = &caller.restricted_user
            && let Err(denial) = user.check_in(self.db.number(), command, args)
        {
            let refusal = Refusal::new(user.name(), denial, Setting::Script);
            self.db.tell_attendant(|attendant| attendant.log_denial(caller, refusal));
            return Err(format!("ERR ACL failure in script: {}", user.explain(denial)).into());
        } else if self.is_read_only && command.may_write() {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        } else if self.has_written || !command.flags.contains(Flags::WRITE) {
            // Refusing after the first write would leave the script half done.
            return Ok(());
        }
        let needs_memory = command.flags.contains(Flags::GROWS) && !self.allows_oom;
        refuse_write(self.db, needs_memory)?;
        let is_killed = self.attended.map(|(number, _)| {
            self.db.settings().scripting.edit_long_script(number, |script| {
                script.has_written = !script.is_killed;
                script.is_killed
            })
        });
        self.has_written = is_killed != Some(true);
        if self.has_written { Ok(()) } else { Err(format!("ERR {KILLED}").into()) }
    }

    /// The commands that are otherwise the connection's, or the server's.
    fn run_own(&mut self, command: &Command, args: Args<'_>, reply: &mut Reply<'_>) -> Result {
        match (command.special, args.len()) {
            (Some(Special::Ping), 1) => reply.status("PONG"),
            (Some(Special::Ping | Special::Echo), 2) => reply.bulk(&args[1]),
            (Some(Special::Ping), _) => return Err(Error::arity("ping")),
            (Some(Special::Select), _) => {
                self.db.select(parse::integer(&args[1])?)?;
                reply.ok();
            }
            (Some(Special::Time), _) => {
                let now_ms = self.db.now_ms();
                reply.bulks(&[now_ms / 1000, now_ms % 1000 * 1000].map(|part| part.to_string()));
            }
            _ => {
                let ran = self.db.tell_attendant(|core| core.run_for_script(command, args, reply));
                ran.filter(|ran| *ran).ok_or(NOT_ALLOWED)?;
            }
        }
        Ok(())
    }

    fn turn_busy(&mut self, elapsed: Duration) {
        let hides = self.db.settings().hides_user_data;
        let shown = if hides { crate::REDACTED.as_bytes() } else { &self.args[1] };
        let (ms, name) = (elapsed.as_millis(), crate::quoted(shown));
        let killer = if self.kind == ScriptKind::Eval { "SCRIPT" } else { "FUNCTION" };
        let message = format!(
            "A script has run for {ms} ms, so other clients get BUSY. {killer} KILL ends it if it \
             has not written. It starts: {name:?}"
        );
        self.log(LogLevel::Warning, &message);
        self.db.tell_attendant(|attendant| attendant.ring_cores());
    }
}

fn refuse_write(db: &Db, needs_memory: bool) -> Result {
    if let Some(Hardship { memory, disk }) = db.caller().hardship.as_deref()
        && let Some(error) = disk.as_ref().or(memory.as_ref().filter(|_| needs_memory))
    {
        return Err(error.clone());
    }
    if needs_memory && db.is_out_of_memory() { Err(Error::NO_MEMORY) } else { Ok(()) }
}

impl Host for ScriptHost<'_, '_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply<'_>) {
        let mark = reply.mark();
        self.try_call(args, reply).unwrap_or_else(|error| reply.error(error));
        if reply.since(mark).starts_with(b"-") {
            self.count_last_error();
            self.last_error = reply.since(mark).to_vec();
        }
    }

    fn may_call(&mut self, args: Args<'_>) -> Option<bool> {
        let command = self.find(&args[0])?.resolve(args).map_or_else(|it| it.command, Some)?;
        let user = self.db.caller().restricted_user.as_ref();
        Some(user.is_none_or(|user| user.check_in(self.db.number(), command, args).is_ok()))
    }

    fn log(&mut self, level: LogLevel, message: &str) {
        self.db.tell_attendant(|attendant| attendant.log(level, message));
    }

    fn check_in(&mut self) -> std::result::Result<(), &'static str> {
        let (settings, now) = (self.db.settings(), Instant::now());
        let started = *self.started.get_or_insert(now);
        let threshold = settings.busy_threshold.unwrap_or(Duration::MAX);
        let number = match self.attended {
            Some((_, attended)) if now - attended < ATTENDING_INTERVAL => return Ok(()),
            Some((number, _)) => number,
            None if now - started < LONG.min(threshold) => return Ok(()),
            None => {
                let mut command = CommandList::default();
                command.push(self.args);
                settings.scripting.add_long_script(LongScript {
                    kind: self.kind,
                    command,
                    started,
                    is_busy: false,
                    has_written: self.has_written,
                    is_killed: false,
                })
            }
        };
        self.attended = Some((number, now));
        let turns_busy = |script: &mut LongScript| !std::mem::replace(&mut script.is_busy, true);
        if now - started >= threshold && settings.scripting.edit_long_script(number, turns_busy) {
            self.turn_busy(now - started);
        }
        self.db.tell_attendant(|attendant| attendant.attend());
        let is_killed = settings.scripting.edit_long_script(number, |script| script.is_killed);
        if is_killed { Err(KILLED) } else { Ok(()) }
    }
}
