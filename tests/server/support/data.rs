//! Data to put in a server.

use shardkeep_testkit::{Client, Command, cmd};

/// Unix time, in the year 2100.
pub const FAR_FUTURE_MS: i64 = 4_102_444_800_000;

/// Runs commands of which none may be refused.
#[track_caller]
pub fn write(client: &mut Client, commands: impl IntoIterator<Item: Into<Command>>) {
    let replies = client.pipeline(commands);
    assert_eq!(replies.iter().find(|reply| reply.error_code().is_some()), None);
}

/// Keys starting with `label` in three databases, of each shape that has an encoding of its own.
#[track_caller]
pub fn write_sample(client: &mut Client, label: &str) {
    let key = |name: &str| format!("{label}:{name}");
    let integers = [0, -1, 127, 128, -32_769, 1 << 31, i64::MIN, i64::MAX];
    let every_byte: Vec<u8> = (0..=255).collect();
    let mut commands = vec![
        cmd!["SET", key("empty"), ""],
        cmd!["SET", key("not-quite-a-number"), "007"],
        cmd!["SET", [label.as_bytes(), b"\r\n\0\xff#F "].concat(), every_byte],
        cmd!["SET", key("compressible"), "abc".repeat(30_000)],
        cmd!["SET", key("incompressible"), noise(20_000, 1)],
        cmd!["SET", key("expiring"), "v", "PXAT", FAR_FUTURE_MS + 1],
        cmd!["SADD", key("integers")].args(integers),
        cmd!["SADD", key("words"), "a", "", 7],
        cmd!["PEXPIREAT", key("words"), FAR_FUTURE_MS + 2],
        cmd!["SADD", key("many-integers")].args(0..2000),
        cmd!["SADD", key("many-words")].args((0..2000).map(|n| format!("member-{n}"))),
    ];
    commands.extend(integers.map(|n| cmd!["SET", key(&format!("integer{n}")), n]));
    for db in [15, 3, 0] {
        commands.push(cmd!["SELECT", db]);
        commands.extend((0..40).map(|n| cmd!["SET", key(&n.to_string()), format!("{db}/{n}")]));
    }
    write(client, commands);
}

/// About 8 MB, so that a save, a rewrite or a load lasts long enough for others to overlap it.
#[track_caller]
pub fn write_ballast(client: &mut Client) {
    let value = noise(2000, 2);
    write(client, (0..4000).map(|n| cmd!["SET", format!("ballast:{n}"), value]));
}

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
