//! HOTKEYS.

use std::time::Duration;

use shardkeep_commands::{Error, Result};
use shardkeep_engine::Environment;
use shardkeep_resp::{Args, Reply, parse_i64};

use super::{Context, Handler};
use crate::front::hot_keys::{Plan, Survey};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("hotkeys|start", start),
    ("hotkeys|stop", stop),
    ("hotkeys|get", get),
    ("hotkeys|reset", reset),
];

const IN_PROGRESS: Error = Error::new("ERR hotkey tracking session already in progress");
const LAST_SLOT: i64 = 16_383;

/// A number from 1 to `most`.
fn positive(arg: &[u8], most: i64, error: &'static str) -> Result<u32> {
    let number = parse_i64(arg).filter(|number| (1..=most).contains(number));
    number.map(|number| number as u32).ok_or(Error::new(error))
}

/// Whether to measure time and bytes, and where the other options start.
fn metrics(args: Args) -> Result<(bool, bool, usize)> {
    if args.len() < 4 || !args[2].eq_ignore_ascii_case(b"metrics") {
        return Err(Error::new("ERR METRICS parameter is required"));
    }
    let end = 4 + positive(&args[3], 2, "ERR METRICS count must be > 0 and <= 2")? as usize;
    if end > args.len() {
        return Err(Error::new("ERR METRICS count does not match number of metric types provided"));
    }
    let is_named = |name: &str| match (4..end)
        .filter(|at| args[*at].eq_ignore_ascii_case(name.as_bytes()))
        .count()
    {
        count @ ..=1 => Ok(count == 1),
        _ => Err(format!("ERR METRICS {name} defined more than once!")),
    };
    match (is_named("CPU")?, is_named("NET")?) {
        (false, false) => {
            Err(Error::new("ERR METRICS no valid metrics passed. Supported: CPU|NET"))
        }
        (by_time, by_bytes) => Ok((by_time, by_bytes, end)),
    }
}

fn plan(args: Args) -> Result<Plan> {
    let (by_time, by_bytes, first_option) = metrics(args)?;
    let mut plan = Plan { by_time, by_bytes, key_count: 10, duration: None, sample_ratio: 1 };
    let mut words = args.from(first_option);
    while let Some(option) = words.next() {
        let value = words.next().ok_or(Error::SYNTAX)?;
        match option.to_ascii_lowercase().as_slice() {
            b"count" => {
                plan.key_count = positive(value, 64, "ERR COUNT must be between 1 and 64")? as usize
            }
            b"duration" => {
                let error = "ERR DURATION must be between 1 and 1000000";
                plan.duration =
                    Some(Duration::from_secs(positive(value, 1_000_000, error)?.into()));
            }
            b"sample" => {
                let error = "ERR SAMPLE ratio must be positive";
                plan.sample_ratio = positive(value, i32::MAX.into(), error)?;
            }
            b"slots" => {
                return Err(Error::new("ERR SLOTS parameter cannot be used in non-cluster mode"));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(plan)
}

fn start(context: &mut Context, args: Args) -> Result {
    let front = &mut *context.front;
    if front.post.hot_keys.survey().is_some_and(|survey| survey.is_active()) {
        return Err(IN_PROGRESS);
    }
    let survey = Survey::new(plan(args)?, front.config.shards, front.server.host.wall_ms());
    if !front.post.hot_keys.replace(Some(survey)) {
        return Err(IN_PROGRESS);
    }
    // The rest of a pipeline may be answered in this turn.
    front.observer.refresh(&front.config);
    context.ok()
}

fn stop(context: &mut Context, _: Args) -> Result {
    match context.front.post.hot_keys.survey().filter(|survey| survey.is_active()) {
        Some(survey) => {
            survey.stop();
            context.reply().ok();
        }
        None => context.reply().null(),
    }
    Ok(())
}

fn reset(context: &mut Context, _: Args) -> Result {
    if !context.front.post.hot_keys.replace(None) {
        return Err(Error::new("ERR hotkey tracking session in progress, stop tracking first"));
    }
    context.ok()
}

fn get(context: &mut Context, _: Args) -> Result {
    match context.front.post.hot_keys.survey() {
        Some(survey) => describe(&survey, &mut context.reply()),
        None => context.reply().null(),
    }
    Ok(())
}

fn describe(survey: &Survey, reply: &mut Reply) {
    let Plan { by_time, by_bytes, sample_ratio, .. } = survey.plan;
    let (is_active, (duration, [system, user])) = (survey.is_active(), survey.times());
    let field = |reply: &mut Reply, name: &str, number: u64| {
        reply.bulk(name);
        reply.integer(number as i64);
    };
    let list = |reply: &mut Reply, name: &str, keys: Vec<(Vec<u8>, u64)>, unit: u64| {
        reply.bulk(name);
        reply.array(2 * keys.len());
        for (key, amount) in keys {
            reply.bulk(key);
            reply.integer(amount.div_ceil(unit) as i64);
        }
    };
    reply.array(1);
    reply.map(7 + 3 * usize::from(by_time) + 2 * usize::from(by_bytes));
    field(reply, "tracking-active", is_active.into());
    field(reply, "sample-ratio", sample_ratio.into());
    reply.bulk("selected-slots");
    reply.array(1);
    reply.array(2);
    [0, LAST_SLOT].into_iter().for_each(|slot| reply.integer(slot));
    field(reply, "all-commands-all-slots-us", survey.total(|core| core.nanos).div_ceil(1000));
    field(reply, "net-bytes-all-commands-all-slots", survey.total(|core| core.bytes));
    field(reply, "collection-start-time-unix-ms", survey.start_unix_ms as u64);
    field(reply, "collection-duration-ms", duration.as_millis() as u64);
    if by_time {
        field(reply, "total-cpu-time-user-ms", user.as_millis() as u64);
        field(reply, "total-cpu-time-sys-ms", system.as_millis() as u64);
    }
    if by_bytes {
        field(reply, "total-net-bytes", survey.total(|core| core.sampled_bytes));
    }
    if by_time {
        list(reply, "by-cpu-time-us", survey.top_keys(|core| &core.nanos_by_key), 1000);
    }
    if by_bytes {
        list(reply, "by-net-bytes", survey.top_keys(|core| &core.bytes_by_key), 1);
    }
}
