//! A client's bytes: parsed as requests, and run if they are data commands.
#![no_main]

use shardkeep_aof::ShardId;
use shardkeep_commands::{Caller, Db, Group, Run, Settings, Shard, Table};
use shardkeep_resp::{Limits, RequestParser};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut rest, mut parser) = (input, RequestParser::default());
    let (settings, caller) =
        (Settings { max_string_bytes: 1 << 16, ..Settings::default() }, Caller::default());
    let mut shards: Vec<_> = ShardId::all(2).map(|id| Shard::new(id, 1)).collect();
    let mut db = Db::new(&mut shards, 2, &settings, 1_000_000);
    while let Ok(Some(request)) = parser.parse(rest, Limits::MaxBulkBytes(1 << 16)) {
        let command =
            (!request.args.is_empty()).then(|| Table::get().resolve(request.args).ok()).flatten();
        // A script may rightly run for ever.
        if let Some(command) =
            command.filter(|row| matches!(row.run, Run::Data(_)) && row.group != Group::Scripting)
        {
            db.execute(command, request.args, &caller, (0, None), &mut Vec::new());
        }
        rest = &rest[request.consumed..];
    }
});
