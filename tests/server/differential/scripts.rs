//! Scripts and functions, around commands of every family and keys that they do not declare.

use shardkeep_rdb::{dump, write};
use shardkeep_testkit::{Command, cmd};

use super::generator::{Generator, Step};

const RELAY: &str = "return redis.pcall(unpack(ARGV))";

/// Each takes two keys and a value, all in ARGV.
const BODIES: &[&str] = &[
    "redis.call('SET', ARGV[1], ARGV[3]) return redis.call('APPEND', ARGV[2], ARGV[3])",
    "redis.call('RPUSH', ARGV[1], ARGV[3], 1.5, 7) return redis.call('RPOPLPUSH', ARGV[1], ARGV[2])",
    "redis.call('SELECT', 1) redis.call('INCR', ARGV[1]) return redis.call('MGET', ARGV[1], ARGV[2])",
    "redis.setresp(3) redis.call('ZADD', ARGV[1], 2.5, ARGV[3]) return redis.call('ZSCORE', ARGV[1], ARGV[3])",
    "redis.call('DEL', ARGV[1], ARGV[2]) redis.call('SET', ARGV[1], cjson.encode(ARGV)) error('late')",
    "return {redis.call('EXISTS', ARGV[1]) == 1, redis.pcall('STRLEN', ARGV[2]), cmsgpack.pack(ARGV)}",
];

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let (body, name) = (g.pick(BODIES), format!("f{}", g.between(0, 3)));
    let library = format!("library{}", g.between(0, 3));
    let step = match g.between(0, 19) {
        0..=7 => return relayed(g),
        8..=10 => Step::exact(with_arguments(g, cmd!["EVAL", body])),
        11 => Step::exact(with_arguments(g, cmd!["EVAL_RO", body])),
        12..=14 => {
            let flags = g.pick(&["", "", "'no-writes'"]);
            let source = format!(
                "#!lua name={library}\nredis.register_function{{function_name='{name}', \
                 flags={{{flags}}}, callback=function(KEYS, ARGV) {body} end}}"
            );
            let replace = g.options(&["REPLACE"], 2);
            Step::exact(if g.one_in(4) {
                let mut payload = Vec::new();
                write::function(&mut payload, source.as_bytes());
                dump::seal(&mut payload, 0, write::FUNCTION_VERSION);
                cmd!["FUNCTION", "RESTORE", payload].args(replace)
            } else {
                cmd!["FUNCTION", "LOAD"].args(replace).arg(source)
            })
        }
        15..=17 => {
            let command = g.pick(&["FCALL", "FCALL", "FCALL_RO"]);
            Step::exact(with_arguments(g, cmd![command, name]))
        }
        18 if g.one_in(4) => Step::exact(cmd!["FUNCTION", "FLUSH"]),
        18 => Step::exact(cmd!["FUNCTION", "DELETE", library]),
        _ => Step::exact(cmd!["FUNCTION", "LIST", "WITHCODE", "LIBRARYNAME", library]),
    };
    vec![step]
}

fn with_arguments(g: &mut Generator, command: Command) -> Command {
    command.arg(0).arg(g.key("string")).arg(g.key("string")).arg(g.value())
}

/// Commands of another family, each run by a script.
fn relayed(g: &mut Generator) -> Vec<Step> {
    let family = g.pick(&[
        super::strings::generate,
        super::sets::generate,
        super::lists::generate,
        super::hashes::generate,
        super::sorted_sets::generate,
        super::streams::generate,
    ]);
    let relay = |step: Step| Step { command: cmd!["EVAL", RELAY, 0].args(step.command.0), ..step };
    family(g).into_iter().map(relay).collect()
}
