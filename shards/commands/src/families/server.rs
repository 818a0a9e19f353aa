//! The rows for commands about the server, which implements them.

use super::object;
use super::prelude::*;

const NO_CLUSTER: &str = "Fails: there is no cluster mode.";
const NO_MODULES: &str = "Fails: modules are not supported.";

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let anytime = Flags::WHILE_LOADING;
    let admin = Flags::ADMIN | Flags::NO_SCRIPT;
    let changing_role = admin | Flags::WHILE_STALE | Flags::GATES_WRITES;
    vec![
        server("info", -1, anytime | Flags::DANGEROUS | Flags::FOR_RESCUE).special(Special::Info)
            .doc("Gives the server's state and statistics.").syntax("[section...]"),
        session("time", 1, anytime | FAST).special(Special::Time).doc("Gives the server's clock."),
        server("save", 1, admin | Flags::NO_MULTI).doc("Writes a dump, and answers when it is durable."),
        server("bgsave", -1, admin).doc("Starts writing a dump.").syntax("[SCHEDULE | CANCEL]"),
        server("lastsave", 1, anytime | FAST | Flags::DANGEROUS).special(Special::LastSave)
            .doc("Gives the time of the last good dump."),
        server("bgrewriteaof", 1, admin).doc("Starts rewriting the log."),
        server("shutdown", -1, admin | anytime | Flags::NO_MULTI | Flags::WHILE_BUSY | Flags::LEADS_TO_TICKET)
            .doc("Syncs the log, saves if it should, and exits.")
            .syntax("[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]"),
        container("config", vec![
            server("config|get", -3, admin | anytime | Flags::FOR_RESCUE)
                .doc("Gives the directives that match some patterns.").syntax("pattern:glob..."),
            server("config|set", -4, admin | anytime | Flags::FOR_RESCUE).secrets(Secrets::DirectiveValues)
                .doc("Changes directives.").syntax("<directive value>..."),
            server("config|rewrite", 2, admin | anytime).doc("Writes the directives back to the config file."),
            server("config|resetstat", 2, admin | anytime).doc("Resets the statistics."),
        ]).doc("Reads and changes the configuration."),
        session("command", -1, anytime).with(vec![
            session("command|count", 2, anytime).doc("Counts the commands."),
            session("command|list", -2, anytime).doc("Gives the names of the commands.")
                .syntax("[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern:glob>]"),
            session("command|info", -2, anytime).doc("Describes some commands.").syntax("[command...]"),
            session("command|docs", -2, anytime).doc("Summarises some commands.").syntax("[command...]"),
            session("command|getkeys", -3, anytime).secrets(Secrets::OfCommandAt(2))
                .doc("Gives the keys of a command line.").syntax("command [arg...]"),
            session("command|getkeysandflags", -3, anytime).secrets(Secrets::OfCommandAt(2))
                .doc("Gives the keys of a command line, and their use.").syntax("command [arg...]"),
        ]).doc("Describes all commands."),
        container("memory", vec![
            data("memory|usage", -3, READ, object::memory_usage).keys(Keys::at(2))
                .doc("Estimates the bytes that a key takes.").syntax("key [SAMPLES count:int]"),
            server("memory|stats", 2, Flags::empty()).doc("Says what the memory is used for."),
            server("memory|doctor", 2, Flags::empty()).doc("Points out trouble with memory."),
            server("memory|purge", 2, Flags::empty()).doc("Gives free memory back to the system."),
            server("memory|malloc-stats", 2, Flags::empty()).doc("Gives the allocator's figures."),
        ]).doc("Inspects memory use."),
        server("monitor", 1, admin | anytime).doc("Shows every command that is run from now on."),
        container("slowlog", vec![
            server("slowlog|get", -2, Flags::ADMIN | anytime).doc("Gives the newest slow commands.")
                .syntax("[count:int]"),
            server("slowlog|len", 2, Flags::ADMIN | anytime).doc("Counts the slow commands that are kept."),
            server("slowlog|reset", 2, Flags::ADMIN | anytime).doc("Forgets the slow commands."),
        ]).doc("Inspects the commands that were slow."),
        container("commandlog", vec![
            server("commandlog|get", 4, Flags::ADMIN | anytime).doc("Gives the newest entries of a log.")
                .syntax("count:int <SLOW | LARGE-REQUEST | LARGE-REPLY>"),
            server("commandlog|len", 3, Flags::ADMIN | anytime).doc("Counts the entries of a log.")
                .syntax("<SLOW | LARGE-REQUEST | LARGE-REPLY>"),
            server("commandlog|reset", 3, Flags::ADMIN | anytime).doc("Empties a log.")
                .syntax("<SLOW | LARGE-REQUEST | LARGE-REPLY>"),
        ]).doc("Inspects the commands that were slow, were large, or had a large reply."),
        container("hotkeys", vec![
            server("hotkeys|start", -2, admin).doc("Starts measuring the time and the bytes that each key costs.")
                .syntax("<METRICS count:int [CPU] [NET]> [COUNT keys:int] [DURATION seconds:int] [SAMPLE ratio:int] \
                    [SLOTS count:int slot:int...]"),
            server("hotkeys|stop", 2, admin).doc("Stops measuring, and keeps the result."),
            server("hotkeys|get", 2, admin).doc("Gives the keys that have cost most."),
            server("hotkeys|reset", 2, admin).doc("Forgets the result."),
        ]).doc("Finds the keys that cost most."),
        container("latency", vec![
            server("latency|latest", 2, admin | anytime).doc("Gives the last and the worst delay of each event."),
            server("latency|history", 3, admin | anytime).doc("Gives the delays of an event.").syntax("event"),
            server("latency|graph", 3, admin | anytime).doc("Draws the delays of an event.").syntax("event"),
            server("latency|doctor", 2, admin | anytime).doc("Sums up the delays in words."),
            server("latency|reset", -2, admin | anytime).doc("Forgets the delays of some events, or all.")
                .syntax("[event...]"),
            server("latency|histogram", -2, admin | anytime).doc("Gives the spread of some commands' run times.")
                .syntax("[command...]"),
        ]).doc("Inspects delays."),
        server("debug", -2, admin | anytime).doc("Helps to test, if `enable-debug-command` allows.")
            .syntax("subcommand [arg...]"),
        session("lolwut", -1, READ | FAST).doc("Draws the shards, and gives the version.")
            .syntax("[VERSION version:int]"),
        session("role", 1, Flags::NO_SCRIPT | anytime | FAST | Flags::DANGEROUS)
            .doc("Gives the server's part in replication."),
        server("replicaof", 3, changing_role).doc("Follows a primary, or stops following.")
            .syntax("<host port:int | NO ONE>"),
        server("slaveof", 3, changing_role).doc("Does what REPLICAOF does.").syntax("<host port:int | NO ONE>"),
        server("failover", -1, changing_role).doc("Swaps roles with a replica, and loses no write.")
            .syntax("[TO host port:int [FORCE]] [ABORT] [TIMEOUT milliseconds:int]"),
        server("sync", 1, admin | Flags::NO_MULTI).doc("Gives all data, and then every write."),
        server("psync", -3, admin | Flags::NO_MULTI | Flags::WHILE_STALE)
            .doc("Gives every write from an offset on, or else all data first.").syntax("replication-id offset:int"),
        session("replconf", -1, admin | anytime | Flags::WHILE_BUSY).special(Special::ReplConf)
            .doc("Tells a primary about its replica.").syntax("[option value]..."),
        acl(),
        container("module", vec![
            session("module|list", 2, admin).doc("Gives the modules: there are none."),
            session("module|load", -3, admin).doc(NO_MODULES).syntax("path [arg...]"),
            session("module|loadex", -3, admin).doc(NO_MODULES).syntax("path [arg...]"),
            session("module|unload", 3, admin).doc(NO_MODULES).syntax("name"),
        ]).doc("Answers as a server without modules."),
        cluster(),
        session("readonly", 1, anytime | FAST).doc("Lets a client that follows redirects read from a replica."),
        session("readwrite", 1, anytime | FAST).doc("Takes back READONLY."),
        session("asking", 1, FAST).doc(NO_CLUSTER),
    ]
}

#[rustfmt::skip]
fn acl() -> Command {
    let open = Flags::NO_SCRIPT | Flags::WHILE_LOADING;
    let admin = open | Flags::ADMIN;
    container("acl", vec![
        session("acl|whoami", 2, open).doc("Names the connection's user."),
        session("acl|cat", -2, open).doc("Gives the categories, or the commands in one.").syntax("[category]"),
        session("acl|genpass", -2, open).doc("Makes a random password.").syntax("[bits:int]"),
        session("acl|users", 2, admin).doc("Names the users."),
        session("acl|list", 2, admin).doc("Gives each user's rules as a line."),
        session("acl|getuser", 3, admin).secrets(Secrets::From(2)).doc("Gives a user's rules.").syntax("username"),
        session("acl|dryrun", -4, admin).secrets(Secrets::OfCommandAt(3))
            .doc("Says whether a user may run a command.").syntax("username command [arg...]"),
        server("acl|setuser", -3, admin).secrets(Secrets::From(2))
            .doc("Applies rules to a user, which is made if need be.").syntax("username [rule...]"),
        server("acl|deluser", -3, admin).secrets(Secrets::From(2))
            .doc("Deletes users, and closes their connections.").syntax("username..."),
        server("acl|load", 2, admin).doc("Replaces the users with those of the ACL file."),
        server("acl|save", 2, admin).doc("Writes the users to the ACL file."),
        server("acl|log", -2, admin).doc("Gives the latest refusals, or forgets them.").syntax("[count:int | RESET]"),
    ]).doc("Manages users and their rights.")
}

#[rustfmt::skip]
fn cluster() -> Command {
    let inspecting = [
        ("countkeysinslot", 3), ("getkeysinslot", 4), ("info", 2), ("keyslot", 3), ("links", 2), ("myid", 2),
        ("myshardid", 2), ("nodes", 2), ("shards", 2), ("slots", 2),
    ];
    let managing = [
        ("addslots", -3), ("addslotsrange", -4), ("bumpepoch", 2), ("count-failure-reports", 3), ("delslots", -3),
        ("delslotsrange", -4), ("failover", -2), ("flushslots", 2), ("forget", 3), ("meet", -4), ("replicas", 3),
        ("replicate", 3), ("reset", -2), ("saveconfig", 2), ("set-config-epoch", 3), ("setslot", -4), ("slaves", 3),
    ];
    let row = |flags| move |(name, arity)| session(format!("cluster|{name}").leak(), arity, flags).doc(NO_CLUSTER);
    let rows = inspecting.map(row(Flags::empty())).into_iter().chain(managing.map(row(Flags::ADMIN)));
    container("cluster", rows.collect()).map_subcommands(|row| row.special(Special::Cluster)).doc(NO_CLUSTER)
}
