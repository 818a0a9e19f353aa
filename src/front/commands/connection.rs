//! Commands by which a connection sets itself up.

use shardkeep_commands::acl::DEFAULT_USER;
use shardkeep_commands::{Caller, Command, Error, Result, Special, integer, quoted};
use shardkeep_config::Config;
use shardkeep_keeper::REDIS_VERSION;
use shardkeep_resp::{Args, Protocol, parse_i64};

use super::{Context, Handler};
use crate::front::access::Login;
use crate::front::client::{Phase, Replies};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("auth", auth),
    ("hello", hello),
    ("quit", quit),
    ("reset", reset),
    ("ping", ping),
    ("echo", echo),
    ("select", select),
    ("client|id", id),
    ("client|getname", getname),
    ("client|setname", setname),
    ("client|setinfo", setinfo),
    ("client|no-touch", no_touch),
    ("client|no-evict", no_evict),
    ("client|reply", reply_mode),
    ("client|capa", capa),
    ("client|import-source", import_source),
];

/// Applies to `caller` what a queued command will change about it.
pub fn foresee(command: &Command, args: Args, caller: &mut Caller, config: &Config) {
    match command.special {
        Some(Special::Select) => caller.db = database(&args[1], config).unwrap_or(caller.db),
        Some(Special::Hello) => {
            caller.protocol =
                args.get(1).and_then(|arg| protocol(arg).ok()).unwrap_or(caller.protocol)
        }
        // To report a read in vain does no harm.
        Some(Special::ClientCaching) => caller.caches |= args[2].eq_ignore_ascii_case(b"yes"),
        _ => {}
    }
}

fn authenticate(context: &mut Context, user: &[u8], password: &[u8]) -> Result {
    context.front.log_in(context.token, context.command, user, password)
}

fn auth(context: &mut Context, args: Args) -> Result {
    match args.len() {
        2 if context.front.config.users.default_user().takes_any_password() => Err(Error::new(
            "ERR AUTH <password> called without any password configured for the default user. Are you \
             sure your configuration is correct?",
        )),
        2 => authenticate(context, DEFAULT_USER, &args[1]),
        3 => authenticate(context, &args[1], &args[2]),
        _ => Err(Error::SYNTAX),
    }?;
    context.ok()
}

fn protocol(arg: &[u8]) -> Result<Protocol> {
    match parse_i64(arg) {
        Some(2) => Ok(Protocol::Resp2),
        Some(3) => Ok(Protocol::Resp3),
        Some(_) => Err(Error::new("NOPROTO unsupported protocol version")),
        None => Err(Error::new("ERR Protocol version is not an integer or out of range")),
    }
}

fn hello(context: &mut Context, args: Args) -> Result {
    let chosen = args.get(1).map(protocol).transpose()?;
    let (mut credentials, mut name, mut options) = (None, None, args.from(2));
    while let Some(option) = options.next() {
        match option.to_ascii_lowercase().as_slice() {
            b"auth" if options.len() >= 2 => credentials = options.next().zip(options.next()),
            b"setname" if options.len() >= 1 => {
                name = options.next().map(client_name).transpose()?
            }
            // It may be the rest of a password that lacked its quotes.
            _ if credentials.is_some() && !option.eq_ignore_ascii_case(b"setname") => {
                return Err(Error::new("ERR Syntax error in HELLO option '(redacted)'"));
            }
            _ => {
                return Err(format!("ERR Syntax error in HELLO option '{}'", quoted(option)).into());
            }
        }
    }
    if let Some((user, password)) = credentials {
        authenticate(context, user, password)?;
    }
    if context.client().login.must_log_in {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
             RESP protocol version at the same time",
        ));
    }
    let role = if context.front.server.replication.is_replica() { "replica" } else { "master" };
    let client = context.client();
    name.into_iter().for_each(|name| client.name = name);
    client.caller.protocol = chosen.unwrap_or(client.caller.protocol);
    let (number, zone) = (client.number(), context.front.config.availability_zone.clone());
    let mut reply = context.reply();
    reply.map(if zone.is_empty() { 7 } else { 8 });
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.integer(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(number as i64);
    ["mode", "standalone", "role", role, "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    if !zone.is_empty() {
        reply.bulk("availability_zone");
        reply.bulk(zone);
    }
    Ok(())
}

fn quit(context: &mut Context, _: Args) -> Result {
    context.client().cease_as_target();
    context.client().phase = Phase::Closing;
    context.ok()
}

fn reset(context: &mut Context, _: Args) -> Result {
    context.front.stop_pushes(context.token);
    let login = Login::initial(&context.front.config.users);
    let client = context.client();
    client.caller = Caller { client: client.caller.client, ..Caller::default() };
    client.transaction.close();
    client.replies = Replies::On;
    client.set_login(login);
    (client.no_evict, client.reads_from_replica) = (false, false);
    client.name.clear();
    context.reply().status("RESET");
    Ok(())
}

fn ping(context: &mut Context, args: Args) -> Result {
    let is_subscribed = context.client().is_subscribed();
    let mut reply = context.reply();
    match args.get(1) {
        _ if args.len() > 2 => return Err(Error::arity("ping")),
        message if is_subscribed && !reply.is_resp3() => {
            reply.bulks(&[b"pong", message.unwrap_or_default()])
        }
        Some(message) => reply.bulk(message),
        None => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(context: &mut Context, args: Args) -> Result {
    context.reply().bulk(&args[1]);
    Ok(())
}

pub fn database(arg: &[u8], config: &Config) -> Result<u32> {
    let number = i32::try_from(integer(arg)?).map_err(|_| {
        Error::new("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    u32::try_from(number)
        .ok()
        .filter(|number| (*number as usize) < config.databases)
        .ok_or(Error::DB_INDEX)
}

fn select(context: &mut Context, args: Args) -> Result {
    context.client().caller.db = database(&args[1], &context.front.config)?;
    context.ok()
}

fn id(context: &mut Context, _: Args) -> Result {
    let number = context.client().number();
    context.reply().integer(number as i64);
    Ok(())
}

/// Text that cannot break a line of CLIENT LIST.
fn plain_word(arg: &[u8], what: &str) -> Result<String> {
    let word =
        String::from_utf8(arg.to_vec()).ok().filter(|_| arg.iter().all(u8::is_ascii_graphic));
    word.ok_or_else(|| {
        format!("ERR {what} cannot contain spaces, newlines or special characters.").into()
    })
}

fn client_name(arg: &[u8]) -> Result<String> {
    plain_word(arg, "Client names")
}

fn getname(context: &mut Context, _: Args) -> Result {
    let name = Some(context.client().name.clone()).filter(|name| !name.is_empty());
    context.reply().bulk_or_null(name);
    Ok(())
}

fn setname(context: &mut Context, args: Args) -> Result {
    context.client().name = client_name(&args[2])?;
    context.ok()
}

fn setinfo(context: &mut Context, args: Args) -> Result {
    let field = match args[2].to_ascii_lowercase().as_slice() {
        b"lib-name" => &mut context.client().library_name,
        b"lib-ver" => &mut context.client().library_version,
        _ => return Err(format!("ERR Unrecognized option '{}'", quoted(&args[2])).into()),
    };
    *field = plain_word(&args[3], &quoted(&args[2]))?;
    context.ok()
}

pub fn on_or_off(arg: &[u8]) -> Result<bool> {
    match arg.to_ascii_lowercase().as_slice() {
        b"on" => Ok(true),
        b"off" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn no_touch(context: &mut Context, args: Args) -> Result {
    context.client().caller.no_touch = on_or_off(&args[2])?;
    context.ok()
}

fn no_evict(context: &mut Context, args: Args) -> Result {
    context.client().no_evict = on_or_off(&args[2])?;
    context.ok()
}

/// A capability that the server does not know is no error, so that clients can offer newer ones.
fn capa(context: &mut Context, args: Args) -> Result {
    context.client().follows_redirects |=
        args.from(2).any(|it| it.eq_ignore_ascii_case(b"redirect"));
    context.ok()
}

fn import_source(context: &mut Context, args: Args) -> Result {
    match on_or_off(&args[2]) {
        Ok(false) => context.ok(),
        _ => Err(Error::new("ERR Server is not in import mode")),
    }
}

fn reply_mode(context: &mut Context, args: Args) -> Result {
    let replies = &mut context.client().replies;
    if !args[2].eq_ignore_ascii_case(b"skip") {
        *replies = if on_or_off(&args[2])? { Replies::On } else { Replies::Off };
        return context.ok();
    } else if *replies != Replies::Off {
        *replies = Replies::SkipNext;
    }
    Ok(())
}
