//! The rows for commands about a connection. The server implements them.

use super::prelude::*;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let quick = Flags::WHILE_LOADING | FAST;
    let own = Flags::NO_SCRIPT | Flags::WHILE_LOADING;
    let handshake = own | FAST | Flags::BEFORE_AUTH | Flags::WHILE_BUSY;
    let leaving = handshake | Flags::NOT_QUEUED | Flags::WHILE_SUBSCRIBED;
    let admin = own | Flags::ADMIN;
    vec![
        session("auth", -2, handshake).secrets(Secrets::From(1)).doc("Authenticates the connection.")
            .syntax("[username] password"),
        session("hello", -1, handshake).special(Special::Hello).secrets(Secrets::AfterAuth)
            .doc("Chooses the protocol version, and describes the server.")
            .syntax("[protocol:int [AUTH username password] [SETNAME name]]"),
        server("quit", -1, leaving).doc("Closes the connection."),
        server("reset", 1, leaving).doc("Returns the connection to its first state."),
        session("ping", -1, FAST | Flags::WHILE_SUBSCRIBED | Flags::FAILS_WITH_WRITES | Flags::FOR_RESCUE)
            .special(Special::Ping).doc("Answers PONG, or repeats a message.").syntax("[message]"),
        session("echo", 2, quick).special(Special::Echo).doc("Repeats a message.").syntax("message"),
        session("select", 2, quick).special(Special::Select).doc("Chooses the database.").syntax("index:int"),
        server("wait", 3, Flags::BLOCKING).special(Special::Wait)
            .doc("Waits until replicas have the connection's writes.").syntax("replicas:int timeout:int"),
        server("waitaof", 4, Flags::BLOCKING).special(Special::WaitAof)
            .doc("Waits until the connection's writes are synced to the log.")
            .syntax("local:int replicas:int timeout:int"),
        container("client", vec![
            server("client|tracking", -3, own).doc("Turns messages about changes to cached keys on or off.")
                .syntax("<ON | OFF> [REDIRECT id:int] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]"),
            session("client|caching", 3, own).special(Special::ClientCaching)
                .doc("Says whether the next command's keys are tracked.").syntax("<YES | NO>"),
            session("client|getredir", 2, own).doc("Gives the connection that gets the tracking messages."),
            session("client|trackinginfo", 2, own).doc("Describes the connection's tracking."),
            session("client|id", 2, own).doc("Gives the connection's id."),
            session("client|getname", 2, own).doc("Gives the connection's name."),
            session("client|setname", 3, own).doc("Names the connection.").syntax("name"),
            session("client|setinfo", 4, own).doc("Records the client library's name or version.")
                .syntax("<LIB-NAME name | LIB-VER version>"),
            session("client|capa", -3, own | Flags::WHILE_BUSY).doc("Says what the client can do, such as follow redirects.")
                .syntax("capability..."),
            session("client|import-source", 3, own).doc("Takes only OFF: there is no import mode.")
                .syntax("<ON | OFF>"),
            session("client|no-touch", 3, own).doc("Keeps the connection's reads from counting as use.")
                .syntax("<ON | OFF>"),
            session("client|no-evict", 3, admin).doc("Marks the connection as one to keep under memory pressure.")
                .syntax("<ON | OFF>"),
            server("client|reply", 3, own).doc("Turns the connection's replies off or on.").syntax("<ON | OFF | SKIP>"),
            server("client|info", 2, own).doc("Describes the connection."),
            server("client|list", -2, admin | Flags::FOR_RESCUE).doc("Describes all connections.")
                .syntax("[ID id:int... | TYPE <NORMAL | MASTER | PRIMARY | REPLICA | PUBSUB> | USER username | ADDR \
                    address | LADDR address | NAME name | FLAGS flags | LIB-NAME name | LIB-VER version | DB \
                    index:int | CAPA capability | IP ip | SKIPME <YES | NO> | MAXAGE seconds:int | IDLE \
                    seconds:int | NOT-ID id:int... | NOT-TYPE <NORMAL | MASTER | PRIMARY | REPLICA | PUBSUB> | \
                    NOT-USER username | NOT-ADDR address | NOT-LADDR address | NOT-NAME name | NOT-FLAGS flags \
                    | NOT-LIB-NAME name | NOT-LIB-VER version | NOT-DB index:int | NOT-CAPA capability | NOT-IP \
                    ip]..."),
            server("client|kill", -3, admin).doc("Closes connections.")
                .syntax("<address | <ID id:int... | TYPE <NORMAL | MASTER | PRIMARY | REPLICA | PUBSUB> | USER \
                    username | ADDR address | LADDR address | NAME name | FLAGS flags | LIB-NAME name | LIB-VER \
                    version | DB index:int | CAPA capability | IP ip | SKIPME <YES | NO> | MAXAGE seconds:int | \
                    IDLE seconds:int | NOT-ID id:int... | NOT-TYPE <NORMAL | MASTER | PRIMARY | REPLICA | \
                    PUBSUB> | NOT-USER username | NOT-ADDR address | NOT-LADDR address | NOT-NAME name | \
                    NOT-FLAGS flags | NOT-LIB-NAME name | NOT-LIB-VER version | NOT-DB index:int | NOT-CAPA \
                    capability | NOT-IP ip>...>"),
            server("client|unblock", -3, admin).doc("Ends another connection's blocking command.")
                .syntax("id:int [TIMEOUT | ERROR]"),
            server("client|pause", -3, admin).doc("Holds back writes, or all commands, for a time.")
                .syntax("milliseconds:int [WRITE | ALL]"),
            server("client|unpause", 2, admin | Flags::GATES_WRITES).doc("Ends a pause."),
        ])
        .map_subcommands(|row| Command { flags: row.flags | Flags::KEEPS_CACHING_CHOICE, ..row })
        .doc("Inspects and manages connections."),
    ]
}
