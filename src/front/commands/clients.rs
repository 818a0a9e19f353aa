//! Commands that look at or act on other connections, whichever core has them.

use std::time::Duration;

use shardkeep_commands::{Error, Result, integer};
use shardkeep_engine::Listener;
use shardkeep_resp::{Args, Protocol, parse_i64};
use shardkeep_runtime::Token;

use super::client_filter::{Filter, Purpose};
use super::{Context, Handler};
use crate::front::Front;
use crate::front::client::{Client, Phase};
use crate::front::tracking::Mode;
use crate::server::PauseScope;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("client|info", info),
    ("client|list", list),
    ("client|kill", kill),
    ("client|unblock", unblock),
    ("client|pause", pause),
    ("client|unpause", unpause),
];

/// The letters of `flags=`.
pub(super) fn flags_of(front: &Front, client: &Client) -> String {
    let tracking = client.tracking.as_deref();
    let flags = [
        ('O', client.is_monitor),
        ('S', client.is_replica),
        ('P', client.is_subscribed()),
        ('x', client.transaction.is_open()),
        ('b', front.shows_as_blocked(client)),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(|tracking| tracking.is_redirect_broken)),
        ('B', tracking.is_some_and(|tracking| tracking.mode == Mode::Broadcast)),
        ('c', matches!(client.phase, Phase::Closing)),
        ('U', client.is_unix),
        ('r', client.reads_from_replica),
        ('e', client.no_evict),
        ('T', client.caller.no_touch),
    ];
    let flags: String =
        flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

pub fn describe_client(front: &Front, token: Token) -> String {
    let client = &front.clients[token];
    let [channels, patterns, shard_channels] =
        client.subscriptions.each_ref().map(|names| names.len());
    let (queued, queued_bytes) = client
        .transaction
        .queue()
        .map_or((-1, 0), |queue| (queue.len() as i64, queue.encoded_len()));
    let (input, output_bytes) = (&client.input, front.unread_bytes(token));
    format!(
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} multi={queued} watch={} qbuf={} qbuf-free={} argv-mem={} multi-mem={queued_bytes} \
         rbs={} rbp={} obl={} oll=0 omem={output_bytes} tot-mem={} events=r cmd={} user={} redir={} resp={} \
         lib-name={} lib-ver={} io-thread={} tot-net-in={} tot-net-out={} tot-cmds={}{}\n",
        client.number(),
        client.address,
        client.local_address,
        client.descriptor,
        client.name,
        (front.now - client.created).as_secs(),
        (front.now - client.last_active).as_secs(),
        flags_of(front, client),
        client.caller.db,
        client.caller.watch.as_ref().map_or(0, |watch| watch.key_count()),
        input.len() - input.parsed_bytes(),
        input.capacity() - input.len(),
        input.parsed_bytes(),
        client.output.capacity(),
        client.output.capacity(),
        client.output.len(),
        front.memory_bytes_of(token),
        client.last_command.map_or("NULL", |command| command.name),
        String::from_utf8_lossy(client.login.user.name()),
        client.redirect_number(),
        if client.caller.protocol == Protocol::Resp3 { 3 } else { 2 },
        client.library_name,
        client.library_version,
        front.id.index(),
        client.totals.input_bytes,
        client.totals.output_bytes,
        client.totals.commands,
        // Some of Redis's clients refuse a field that only Valkey has.
        if client.follows_redirects { " capa=r" } else { "" },
    )
}

fn info(context: &mut Context, _: Args) -> Result {
    let line = describe_client(context.front, context.token);
    context.reply().verbatim(line);
    Ok(())
}

fn list(context: &mut Context, args: Args) -> Result {
    let filter = Filter::parse(args, Purpose::List, context)?;
    let lines = move |front: &mut Front| -> Vec<_> {
        filter
            .select(front)
            .into_iter()
            .map(|token| (front.clients[token].number(), describe_client(front, token)))
            .collect()
    };
    context.ask_cores(lines, |context, lines| {
        let mut lines = lines.concat();
        lines.sort_unstable();
        context.reply().verbatim(lines.into_iter().map(|(_, line)| line).collect::<String>());
        Ok(())
    })
}

fn kill(context: &mut Context, args: Args) -> Result {
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter::of_address(&args[2]),
        false => Filter::parse(args, Purpose::Kill, context)?,
    };
    let caller = context.client().number();
    let kills_caller = filter.admits(context.front, &context.front.clients[context.token]);
    let kills_link = filter.names_link() && context.front.server.replication.break_link();
    let kill_others = move |front: &mut Front| {
        let mut victims = filter.select(front);
        victims.retain(|token| front.clients[*token].number() != caller);
        victims.iter().for_each(|token| front.close(*token));
        victims.len()
    };
    context.ask_cores(kill_others, move |context, counts| {
        if kills_caller {
            context.front.hang_up_after_reply(context.token);
        }
        match counts.iter().sum::<usize>() + usize::from(kills_caller) + usize::from(kills_link) {
            0 if is_old_form => return Err(Error::new("ERR No such client")),
            _ if is_old_form => context.reply().ok(),
            count => context.reply().count(count),
        }
        Ok(())
    })
}

impl Front {
    /// The client is still owed a reply, and the rest of any EXEC. After that, it is as if it had
    /// hung up.
    pub(in crate::front) fn hang_up_after_reply(&mut self, token: Token) {
        let client = &mut self.clients[token];
        (client.input, client.has_ended) = (Default::default(), true);
        self.sockets.want_data(token, false);
    }
}

fn unblock(context: &mut Context, args: Args) -> Result {
    let reply: Option<&'static [u8]> = match args.get(3).map(<[u8]>::to_ascii_lowercase).as_deref()
    {
        _ if args.len() > 4 => return Err(Error::subcommand_syntax(args)),
        None | Some(b"timeout") => None,
        Some(b"error") => Some(b"-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n"),
        Some(_) => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let number = integer(&args[2])? as u64;
    context.ask_cores(
        move |front| {
            front.clients.by_number(number).is_some_and(|token| front.unblock(token, reply))
        },
        |context, unblocked| {
            context.reply().flag(unblocked.contains(&true));
            Ok(())
        },
    )
}

fn pause(context: &mut Context, args: Args) -> Result {
    let scope = match args.get(3).map(<[u8]>::to_ascii_lowercase).as_deref() {
        _ if args.len() > 4 => return Err(Error::subcommand_syntax(args)),
        None | Some(b"all") => PauseScope::All,
        Some(b"write") => PauseScope::Writes,
        Some(_) => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let ms =
        parse_i64(&args[2]).ok_or(Error::new("ERR timeout is not an integer or out of range"))?;
    let ms = u64::try_from(ms).map_err(|_| Error::new("ERR timeout is negative"))?;
    let until = context.front.now.checked_add(Duration::from_millis(ms));
    context
        .front
        .server
        .pause
        .start(scope, until.ok_or(Error::new("ERR timeout is out of range"))?);
    // Once every core has seen it, no further write gets a ticket.
    context.ask_cores(Front::refresh, |context, _| answer_when_settled(context))
}

/// Waits until the writes that have a ticket count in the replication offset. An operator goes by
/// that offset to promote a replica, so a write that was acknowledged later would be lost.
fn answer_when_settled(context: &mut Context) -> Result {
    let ticket = context.front.server.hub.await_newest(Listener::Core(context.front.id));
    let mut later = Some(context.later());
    context.front.poll(context.token, move |front, _| {
        let hub = &front.server.hub;
        if !hub.is_committed(ticket) {
            return false;
        } else if !hub.is_feed_idle() && front.pause.is_some() {
            // The feeder rings nobody when it is done, and it does not take long.
            front.ring_self();
            return false;
        }
        later.take().into_iter().for_each(|later| later.finish(|context| context.ok()));
        true
    });
    Ok(())
}

fn unpause(context: &mut Context, _: Args) -> Result {
    context.front.server.pause.end();
    context.ask_cores(Front::refresh, |context, _| context.ok())
}
