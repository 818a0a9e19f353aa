//! Times each row of commands on values of each size.
//!
//! The requests are made beforehand, and a batch ends with a PING, so the client only has to look
//! for its PONG. Parsing long replies would cost it more than they cost a server. The first batch is
//! parsed all the same, and afterwards the server must say that it has sent no error.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::data::{self, Data, Kind};
use super::rows::{Cost, FAMILIES, Family};
use super::{Options, Sweep};
use crate::control::read_some;
use crate::target::Target;
use crate::wire::{Reply, put_command};

const CONFIG: &str =
    "save \"\"\nappendonly yes\nappendfsync everysec\nauto-aof-rewrite-percentage 0\n";
const CONNECTIONS: usize = 8;
const PONG: &[u8] = b"+PONG\r\n";
/// How many bytes of requests are made for a row, unless one batch has more.
const REQUEST_BYTES: usize = 2 << 20;
const MOST_BATCHES: usize = 512;

struct Size {
    name: &'static str,
    elements: usize,
    string_bytes: usize,
    keys: usize,
    /// How many rounds a batch has if they read or write whole values.
    depth: usize,
}

const DEPTH: usize = 32;
const SIZES: [Size; 3] = [
    Size { name: "small", elements: 10, string_bytes: 10, keys: 10_000, depth: DEPTH },
    Size { name: "middling", elements: 500, string_bytes: 2_000, keys: 400, depth: 4 },
    Size { name: "large", elements: 50_000, string_bytes: 128 << 10, keys: 8, depth: 1 },
];

pub(super) fn run(options: &Options, sweep: &mut Sweep) -> Result<()> {
    for (family, size) in
        FAMILIES.iter().flat_map(|family| SIZES.iter().map(move |size| (family, size)))
    {
        let name = |(cost, script): &(Cost, &str)| {
            let commands = script.split("; ").filter_map(|command| command.split(' ').next());
            let part = if *cost == Cost::Whole { " whole" } else { "" };
            format!(
                "{} {}{part}: {}",
                size.name,
                family.name,
                commands.collect::<Vec<_>>().join("+")
            )
        };
        let mut rows = family.rows.iter().filter(|row| options.wants(&name(row))).peekable();
        if rows.peek().is_none() {
            continue;
        }
        let data = data_for(family, size, options.shrink as usize);
        let filled = |server| {
            let target = options.start(server, CONFIG)?;
            let mut control = target.connect()?;
            data.fill(&mut control)?;
            let setup = (0..data.keys).filter(|_| !family.setup.is_empty());
            data::send(&mut control, setup.flat_map(|key| round(family.setup, data, key, 0)))?;
            Ok(target)
        };
        let targets = (0..options.servers.len()).map(filled).collect::<Result<Vec<_>>>()?;
        for row @ (cost, script) in rows {
            let depth = if *cost == Cost::Whole { size.depth } else { DEPTH };
            let batches =
                batches(script, data, depth, MOST_BATCHES.div_ceil(options.shrink as usize));
            sweep.measure(name(row), options, |server| {
                Ok(depth as f64 * batches_a_second(&targets[server], &batches, options.seconds)?)
            })?;
        }
    }
    Ok(())
}

fn data_for(family: &Family, size: &Size, shrink: usize) -> Data {
    let Family { kind, elements, .. } = *family;
    let len = if kind == Kind::String { size.string_bytes } else { size.elements };
    let len = (len / shrink).max(len.min(10));
    // Neighbouring keys have half of their elements in common.
    Data { kind, elements, keys: (size.keys / shrink).max(4), len, stride: len / 2 }
}

/// The commands of `script` for the element at `index` of one key.
fn round(script: &str, data: Data, key: usize, index: usize) -> Vec<Vec<String>> {
    let word = |word: &str| match word {
        "$key" => Data::key(key),
        "$next" => Data::key((key + 1) % data.keys),
        "$third" => Data::key((key + 2) % data.keys),
        "$temp" => format!("temp:{key}"),
        "$element" => data.element(key, index),
        "$new" => data.element(key, data.len + index),
        "$index" => index.to_string(),
        "$index+9" => (index + 9).to_string(),
        "$id" => format!("{}-0", index + 1),
        "$len" => data.len.to_string(),
        "$value" => data::letters(data.len, key),
        "$longitude" => Data::place(index)[0].clone(),
        "$latitude" => Data::place(index)[1].clone(),
        _ => word.replace('~', " "),
    };
    script.split("; ").map(|command| command.split(' ').map(word).collect()).collect()
}

fn batches(script: &str, data: Data, depth: usize, most: usize) -> Vec<Vec<u8>> {
    let (mut random, mut batches, mut bytes) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
    while bytes < REQUEST_BYTES && batches.len() < most {
        let mut batch = Vec::new();
        for _ in 0..depth {
            for command in round(script, data, random.usize(..data.keys), random.usize(..data.len))
            {
                put_command(&mut batch, &command.iter().map(|word| &**word).collect::<Vec<_>>());
            }
        }
        put_command(&mut batch, &["PING"]);
        bytes += batch.len();
        batches.push(batch);
    }
    batches
}

fn batches_a_second(target: &Target, batches: &[Vec<u8>], time: Duration) -> Result<f64> {
    let connect = |_| Ok(target.connect()?.into_stream());
    let mut streams = (0..CONNECTIONS).map(connect).collect::<Result<Vec<_>>>()?;
    let (mut batches, mut buffer) = (batches.iter().cycle(), vec![0; 1 << 20]);
    let mut send = |stream: &mut TcpStream| stream.write_all(batches.next().expect("a cycle"));

    let errors_before = errors(target)?;
    let mut replies = Vec::new();
    send(&mut streams[0])?;
    receive(&mut streams[0], &mut buffer, |bytes| replies.extend_from_slice(bytes))?;
    let mut rest = &replies[..];
    while let Some((reply, len)) = Reply::parse(rest)? {
        if let Reply::Error(_) = reply {
            bail!("a command was answered {reply}");
        }
        rest = &rest[len..];
    }

    let (started, mut done) = (Instant::now(), 0);
    streams.iter_mut().try_for_each(&mut send)?;
    let mut is_last = false;
    while !is_last {
        is_last = started.elapsed() >= time;
        for stream in &mut streams {
            receive(stream, &mut buffer, |_| {})?;
            done += 1;
            if !is_last {
                send(stream)?;
            }
        }
    }
    let rate = f64::from(done) / started.elapsed().as_secs_f64();
    ensure!(errors(target)? == errors_before, "the server has sent errors");
    Ok(rate)
}

fn errors(target: &Target) -> Result<f64> {
    let count = target.connect()?.info("stats")?.number("total_error_replies");
    count.context("the server does not count its errors")
}

/// Reads the replies to one batch.
fn receive(stream: &mut TcpStream, buffer: &mut [u8], mut take: impl FnMut(&[u8])) -> Result<()> {
    let mut end = Vec::new();
    while !end.ends_with(PONG) {
        let len = read_some(stream, buffer)?;
        take(&buffer[..len]);
        end.drain(..end.len().saturating_sub(PONG.len()));
        end.extend_from_slice(&buffer[len.saturating_sub(PONG.len())..len]);
    }
    Ok(())
}
