//! Commands for persistence, the configuration and stopping.

use std::time::Duration;

use std::time::SystemTime;

use anyhow::Context as _;
use shardkeep_commands::{Error, Result};
use shardkeep_config::ShutdownOptions;
use shardkeep_keeper::{Answer, Request, SaveMode};
use shardkeep_resp::Args;

use super::{Context, Handler};
use crate::server::check_backup_senders;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("time", time),
    ("save", |context, _| ask_keeper(context, Request::Save(SaveMode::Wait), "")),
    ("bgsave", bgsave),
    ("bgrewriteaof", |context, _| {
        context.front.server.configuration.lock_log().map_err(error)?;
        ask_keeper(context, Request::Rewrite, "Background append only file rewriting")
    }),
    ("lastsave", lastsave),
    ("shutdown", shutdown),
    ("config|get", config_get),
    ("config|set", config_set),
    ("config|rewrite", config_rewrite),
];

fn error(cause: impl std::fmt::Display) -> Error {
    format!("ERR {cause:#}").into()
}

fn time(context: &mut Context, _: Args) -> Result {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    context.reply().bulks(&[now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}

/// Only the caller waits. `work` names what was started or scheduled.
fn ask_keeper(context: &mut Context, request: Request, work: &'static str) -> Result {
    let later = context.later();
    context.front.server.persistence.request(request, move |result| {
        later.finish(move |context| {
            match result.map_err(error)? {
                Answer::Done => context.reply().ok(),
                Answer::Started => context.reply().status(format_args!("{work} started")),
                Answer::Scheduled => context.reply().status(format_args!("{work} scheduled")),
            }
            Ok(())
        });
    });
    Ok(())
}

fn bgsave(context: &mut Context, args: Args) -> Result {
    let mode = match args.get(1) {
        None => SaveMode::Background,
        Some(option) if args.len() == 2 && option.eq_ignore_ascii_case(b"schedule") => {
            SaveMode::Schedule
        }
        Some(option) if args.len() == 2 && option.eq_ignore_ascii_case(b"backup") => {
            if context.front.server.configuration.get().backup_dir.is_none() {
                return Err(Error::new("ERR backup-dir is not set"));
            }
            context.front.server.backups.ask_for_snapshot();
            context.reply().status(format_args!("Background backup scheduled"));
            return Ok(());
        }
        Some(option) if args.len() == 2 && option.eq_ignore_ascii_case(b"cancel") => {
            return cancel_save(context);
        }
        Some(_) => return Err(Error::SYNTAX),
    };
    ask_keeper(context, Request::Save(mode), "Background saving")
}

fn cancel_save(context: &mut Context) -> Result {
    let later = context.later();
    context.front.server.persistence.request(Request::CancelSave, move |result| {
        later.finish(move |context| {
            context.reply().status(match result.map_err(error)? {
                Answer::Scheduled => "Scheduled background saving cancelled",
                Answer::Done | Answer::Started => "Background saving cancelled",
            });
            Ok(())
        });
    });
    Ok(())
}

fn lastsave(context: &mut Context, _: Args) -> Result {
    let seconds = context.front.server.persistence.status().last_save_unix_ms / 1000;
    context.reply().integer(seconds);
    Ok(())
}

fn shutdown(context: &mut Context, args: Args) -> Result {
    let (mut options, mut fails_over) = (ShutdownOptions::default(), false);
    for option in args.from(1) {
        match option.to_ascii_lowercase().as_slice() {
            b"save" if !options.nosave => options.save = true,
            b"nosave" if !options.save => options.nosave = true,
            b"now" => options.now = true,
            b"force" => options.force = true,
            // It keeps a server running that has slots of a cluster.
            b"safe" => {}
            b"failover" => fails_over = true,
            // A stop never waits for anything that could be called off.
            b"abort" if args.len() == 2 => return Err(Error::new("ERR No shutdown in progress.")),
            _ => return Err(Error::SYNTAX),
        }
    }
    if fails_over {
        return Err(Error::new("ERR SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    context.front.exit_if_script_is_busy(options.nosave)?;
    tracing::warn!("A client asked for a shutdown");
    let later = context.later();
    context.front.server.shut_down(options, |_| {
        later.finish(|_| Err(Error::new("ERR Errors trying to SHUTDOWN. Check logs.")))
    });
    Ok(())
}

fn config_get(context: &mut Context, args: Args) -> Result {
    let found = context.front.server.configuration.get().get(&args.from(2).collect::<Vec<_>>());
    let mut reply = context.reply();
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn config_set(context: &mut Context, args: Args) -> Result {
    if args.len() % 2 == 1 {
        return Err(Error::SYNTAX);
    }
    let (changes, is_local): (Vec<_>, _) =
        (args.pairs_from(2).collect(), context.client().is_local);
    let later = context.later();
    context.front.server.reconfigure_from_core(&changes, is_local, |result| {
        later.finish(|context| {
            context.front.refresh();
            result.map_err(error).and_then(|()| answer_within_limits(context))
        });
    });
    // The slow log judges this command by the new settings.
    context.front.refresh();
    Ok(())
}

/// As in Redis, a lower limit has closed its clients by the time of the reply, and has evicted its keys
/// unless that takes long.
fn answer_within_limits(context: &mut Context) -> Result {
    const MOST_WAIT: Duration = Duration::from_millis(20);
    let (config, hub) = (&context.front.config, &context.front.server.hub);
    if !hub.is_evicting() && config.maxmemory_clients.bytes(config.maxmemory_bytes).is_none() {
        return context.ok();
    }
    let (mut later, deadline) = (Some(context.later()), context.front.now + MOST_WAIT);
    context.front.poll(context.token, move |front, _| {
        if front.server.hub.is_evicting() && front.now < deadline {
            front.ring_self();
        } else if let Some(later) = later.take() {
            front.post.choose_clients(|| later.finish(|context| context.ok()));
        }
        later.is_none()
    });
    Ok(())
}

fn config_rewrite(context: &mut Context, _: Args) -> Result {
    let (server, later) = (context.front.server.clone(), context.later());
    context.front.server.host.run_blocking(move |_| {
        let config = server.configuration.get();
        // The server would not start from that file.
        let checked = check_backup_senders(&config).context("Rewriting config file");
        let result = checked.and_then(|()| Ok(config.rewrite()?));
        later.finish(|context| result.map_err(error).and_then(|()| context.ok()));
    });
    Ok(())
}
