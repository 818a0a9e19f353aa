//! The subcommands of CLIENT that set up tracking.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use shardkeep_commands::{Error, Result, integer, quoted};
use shardkeep_resp::Args;

use super::connection::on_or_off;
use super::{Context, Handler};
use crate::front::tracking::{Mode, Target, Tracking};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("client|tracking", tracking),
    ("client|caching", caching),
    ("client|getredir", getredir),
    ("client|trackinginfo", info),
];

#[derive(Default)]
struct Request {
    turns_on: bool,
    redirect: Option<u64>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<Box<[u8]>>,
}

impl Request {
    fn parse(args: Args) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), args.from(3));
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or(Error::SYNTAX);
            match option.to_ascii_lowercase().as_slice() {
                b"redirect" if request.redirect.is_some() => {
                    return Err(Error::new(
                        "ERR A client can only redirect to a single other client",
                    ));
                }
                b"redirect" => request.redirect = Some(integer(value()?)? as u64),
                b"prefix" => request.prefixes.push(value()?.into()),
                b"bcast" => request.broadcast = true,
                b"optin" => request.opt_in = true,
                b"optout" => request.opt_out = true,
                b"noloop" => request.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(Self { turns_on: on_or_off(&args[2])?, ..request })
    }

    fn mode(&self, earlier: Option<Mode>) -> Result<Mode> {
        let cannot_switch = |what| {
            let how = "before disabling tracking for this client, and then re-enabling it with a different mode.";
            Err(format!("ERR You can't switch {what} {how}").into())
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::new("ERR PREFIX option requires BCAST mode to be enabled"));
        } else if earlier.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return cannot_switch("BCAST mode on/off");
        }
        match (self.broadcast, self.opt_in, self.opt_out) {
            (true, false, false) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true) => {
                Err(Error::new("ERR You can't specify both OPTIN mode and OPTOUT mode"))
            }
            (_, true, _) if earlier != Some(Mode::OptOut) => Ok(Mode::OptIn),
            (_, _, true) if earlier != Some(Mode::OptIn) => Ok(Mode::OptOut),
            (_, false, false) => Ok(Mode::EveryRead),
            _ => cannot_switch("OPTIN/OPTOUT mode"),
        }
    }

    fn checked_prefixes(&self, earlier: Option<&Tracking>) -> Result<BTreeSet<Box<[u8]>>> {
        let clash = |first: &[u8], kind, second: &[u8]| {
            let (first, second) = (quoted(first), quoted(second));
            let rule = "Prefixes for a single client must not overlap.";
            Err(format!("ERR Prefix '{first}' overlaps with {kind} prefix '{second}'. {rule}")
                .into())
        };
        let mut prefixes = BTreeSet::new();
        for prefix in &self.prefixes {
            if let Some(other) = earlier.and_then(|earlier| overlap(&earlier.prefixes, prefix)) {
                return clash(prefix, "an existing", other);
            } else if let Some(other) = overlap(&prefixes, prefix) {
                return clash(other, "another provided", prefix);
            }
            prefixes.insert(prefix.clone());
        }
        if self.broadcast && prefixes.is_empty() {
            prefixes.insert(Box::default());
        }
        Ok(prefixes)
    }
}

/// Among prefixes that do not overlap each other, only a neighbour of `prefix` can overlap it.
fn overlap<'a>(prefixes: &'a BTreeSet<Box<[u8]>>, prefix: &[u8]) -> Option<&'a [u8]> {
    let before = prefixes.range::<[u8], _>((Unbounded, Included(prefix))).next_back();
    let after = prefixes.range::<[u8], _>((Included(prefix), Unbounded)).next();
    let shorter = before.filter(|other| prefix.starts_with(other));
    shorter.or(after.filter(|other| other.starts_with(prefix))).map(|other| &**other)
}

fn tracking(context: &mut Context, args: Args) -> Result {
    let request = Request::parse(args)?;
    let Some(number) = request.redirect else { return apply(context, &request, None) };
    context.ask_cores(
        move |front| {
            front.clients.by_number(number).map(|token| front.clients[token].become_target())
        },
        move |context, found| match found.into_iter().flatten().next() {
            None => Err(Error::new("ERR The client ID you want redirect to does not exist")),
            target => apply(context, &request, target),
        },
    )
}

fn apply(context: &mut Context, request: &Request, redirect: Option<Target>) -> Result {
    if !request.turns_on {
        context.front.trackers.stop(&mut context.front.clients[context.token]);
        return context.ok();
    }
    let earlier = context.client().tracking.as_deref();
    let tracking = Tracking {
        mode: request.mode(earlier.map(|earlier| earlier.mode))?,
        prefixes: request.checked_prefixes(earlier)?,
        no_loop: request.no_loop,
        redirect,
        is_redirect_broken: false,
        has_chosen: false,
    };
    context.front.trackers.start(&mut context.front.clients[context.token], tracking);
    context.ok()
}

fn caching(context: &mut Context, args: Args) -> Result {
    let tracking = context.client().tracking.as_ref().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT \
         mode enabled",
    ))?;
    let (mode, choice, mode_name) = match args[2].to_ascii_lowercase().as_slice() {
        b"yes" => (Mode::OptIn, "YES", "OPTIN"),
        b"no" => (Mode::OptOut, "NO", "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracking.mode != mode {
        let condition = format!("when tracking is enabled in {mode_name} mode.");
        return Err(format!("ERR CLIENT CACHING {choice} is only valid {condition}").into());
    }
    context.client().set_caching_choice(true);
    context.ok()
}

fn getredir(context: &mut Context, _: Args) -> Result {
    let number = context.client().redirect_number();
    context.reply().integer(number);
    Ok(())
}

fn info(context: &mut Context, _: Args) -> Result {
    let (mut flags, mut prefixes) = (vec!["off"], Vec::new());
    if let Some(tracking) = &context.client().tracking {
        flags = match (tracking.mode, tracking.has_chosen) {
            (Mode::EveryRead, _) => vec!["on"],
            (Mode::Broadcast, _) => vec!["on", "bcast"],
            (Mode::OptIn, false) => vec!["on", "optin"],
            (Mode::OptIn, true) => vec!["on", "optin", "caching-yes"],
            (Mode::OptOut, false) => vec!["on", "optout"],
            (Mode::OptOut, true) => vec!["on", "optout", "caching-no"],
        };
        flags.extend(tracking.no_loop.then_some("noloop"));
        flags.extend(tracking.is_redirect_broken.then_some("broken_redirect"));
        prefixes.extend(tracking.prefixes.iter().cloned());
    }
    let (redirect, mut reply) = (context.client().redirect_number(), context.reply());
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(redirect);
    reply.bulk("prefixes");
    reply.bulks(&prefixes);
    Ok(())
}
