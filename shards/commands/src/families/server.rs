//! The rows for commands about the server, which implements them.

use super::object;
use super::prelude::*;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let anytime = Flags::WHILE_LOADING;
    let admin = Flags::ADMIN | Flags::NO_SCRIPT;
    vec![
        server("info", -1, anytime | Flags::DANGEROUS).doc("Gives the server's state and statistics."),
        session("time", 1, anytime | FAST).doc("Gives the server's clock."),
        server("save", 1, admin | Flags::NO_MULTI).doc("Writes a dump, and answers when it is durable."),
        server("bgsave", -1, admin).doc("Starts writing a dump."),
        server("lastsave", 1, anytime | FAST | Flags::DANGEROUS).doc("Gives the time of the last good dump."),
        server("bgrewriteaof", 1, admin).doc("Starts rewriting the log."),
        server("shutdown", -1, admin | anytime | Flags::NO_MULTI | Flags::WHILE_BUSY)
            .doc("Syncs the log, saves if it should, and exits."),
        container("config", vec![
            server("config|get", -3, admin | anytime).doc("Gives the directives that match some patterns."),
            server("config|set", -4, admin | anytime).doc("Changes directives."),
            server("config|rewrite", 2, admin | anytime).doc("Writes the directives back to the config file."),
            server("config|resetstat", 2, admin | anytime).doc("Resets the statistics."),
        ]).doc("Reads and changes the configuration."),
        session("command", -1, anytime).with(vec![
            session("command|count", 2, anytime).doc("Counts the commands."),
            session("command|list", -2, anytime).doc("Gives the names of the commands."),
            session("command|info", -2, anytime).doc("Describes some commands."),
            session("command|docs", -2, anytime).doc("Summarises some commands."),
            session("command|getkeys", -3, anytime).doc("Gives the keys of a command line."),
            session("command|getkeysandflags", -3, anytime).doc("Gives the keys of a command line, and their use."),
        ]).doc("Describes all commands."),
        container("memory", vec![
            data("memory|usage", -3, READ, object::memory_usage).keys(Keys::at(2))
                .doc("Estimates the bytes that a key takes."),
        ]).doc("Inspects memory use."),
    ]
}
