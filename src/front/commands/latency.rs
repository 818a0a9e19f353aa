//! LATENCY. Its events are `command` and `fast-command`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use shardkeep_commands::{Result, Table, quoted};
use shardkeep_resp::Args;

use super::{Context, Handler, catalogue};
use crate::front::histogram::Histogram;
use crate::server::Delays;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("latency|latest", latest),
    ("latency|history", history),
    ("latency|graph", graph),
    ("latency|doctor", doctor),
    ("latency|reset", reset),
    ("latency|histogram", histogram),
];

const GRAPH_ROWS: u64 = 4;

fn all_delays(context: &Context) -> BTreeMap<&'static str, Delays> {
    context.front.server.diagnostics.delays.lock().clone()
}

fn delays_of(context: &Context, event: &[u8]) -> Option<Delays> {
    all_delays(context).remove(&*quoted(event))
}

fn latest(context: &mut Context, _: Args) -> Result {
    let (all, mut reply) = (all_delays(context), context.reply());
    reply.array(all.len());
    for (event, delays) in all {
        let (second, ms) = delays.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        [second, ms, delays.worst_ms].iter().for_each(|number| reply.integer(*number as i64));
    }
    Ok(())
}

fn history(context: &mut Context, args: Args) -> Result {
    let (delays, mut reply) = (delays_of(context, &args[2]).unwrap_or_default(), context.reply());
    reply.array(delays.samples.len());
    for (second, ms) in delays.samples {
        reply.array(2);
        reply.integer(second as i64);
        reply.integer(ms as i64);
    }
    Ok(())
}

fn graph(context: &mut Context, args: Args) -> Result {
    let event = quoted(&args[2]);
    let Delays { samples, worst_ms } = delays_of(context, &args[2])
        .ok_or_else(|| format!("ERR No samples available for event '{event}'"))?;
    let heights = samples.iter().map(|(_, ms)| *ms);
    let (low, high) = (heights.clone().min().unwrap_or(0), heights.clone().max().unwrap_or(0));
    let mut text =
        format!("{event} - high {high} ms, low {low} ms (all time high {worst_ms} ms)\n");
    for row in (0..GRAPH_ROWS).rev() {
        text.extend(heights.clone().map(|ms| if ms * GRAPH_ROWS > high * row { '#' } else { ' ' }));
        text.push('\n');
    }
    context.reply().verbatim(text);
    Ok(())
}

fn doctor(context: &mut Context, _: Args) -> Result {
    let mut text = String::new();
    for (event, Delays { samples, worst_ms }) in all_delays(context) {
        let (count, total_ms) =
            (samples.len() as u64, samples.iter().map(|(_, ms)| ms).sum::<u64>());
        let mean_ms = total_ms / count.max(1);
        _ = writeln!(
            text,
            "{event}: {count} latency spikes, {mean_ms} ms on average, {worst_ms} ms at worst."
        );
    }
    text += match context.front.config.latency_monitor_threshold_ms {
        _ if !text.is_empty() => {
            "A slow command holds up its shard. SLOWLOG GET shows which they were.\n"
        }
        0 => "The latency monitor is off. Set latency-monitor-threshold to turn it on.\n",
        _ => "No command has reached latency-monitor-threshold.\n",
    };
    context.reply().verbatim(text);
    Ok(())
}

fn reset(context: &mut Context, args: Args) -> Result {
    let is_named = |event: &str| args.from(2).any(|arg| arg.eq_ignore_ascii_case(event.as_bytes()));
    let delays = &context.front.server.diagnostics.delays;
    let count = delays.lock().extract_if(.., |event, _| args.len() == 2 || is_named(event)).count();
    context.reply().count(count);
    Ok(())
}

fn histogram(context: &mut Context, args: Args) -> Result {
    let named = catalogue::named(args).into_iter().flatten();
    let wanted: BTreeSet<_> = named
        .flat_map(|command| std::iter::once(command).chain(&command.subcommands))
        .map(|command| command.index)
        .collect();
    context.ask_cores(
        |front| front.stats.run_times.clone(),
        move |context, cores| {
            let found: Vec<_> = Table::get()
                .all()
                .filter(|command| wanted.contains(&command.index))
                .map(|command| {
                    (command.name, Histogram::sum(cores.iter().map(|core| &core[command.index])))
                })
                .filter(|(_, times)| times.count() > 0)
                .collect();
            let mut reply = context.reply();
            reply.map(found.len());
            for (name, times) in found {
                let steps = times.by_doublings();
                reply.bulk(name);
                reply.map(2);
                reply.bulk("calls");
                reply.integer(times.count() as i64);
                reply.bulk("histogram_usec");
                reply.map(steps.len());
                for (micros, total) in steps {
                    reply.integer(micros as i64);
                    reply.integer(total as i64);
                }
            }
            Ok(())
        },
    )
}
