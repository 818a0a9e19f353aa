//! The options by which CLIENT LIST and CLIENT KILL choose connections.

use std::mem::discriminant;
use std::time::Duration;

use shardkeep_commands::{Error, Result, quoted};
use shardkeep_config::Config;
use shardkeep_resp::{Args, parse_i64};
use shardkeep_runtime::Token;

use super::Context;
use super::clients::flags_of;
use crate::front::Front;
use crate::front::client::Client;

/// All that Valkey has. Some of them no connection has here.
const FLAG_LETTERS: &[u8] = b"AbBcdeEiIMNOPrRStTuUx";
const BAD_ID: Error = Error::new("ERR client-id should be greater than 0");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Kill,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

impl Role {
    fn parse(arg: &[u8]) -> Result<Self> {
        match arg.to_ascii_lowercase().as_slice() {
            b"normal" => Ok(Self::Normal),
            b"pubsub" => Ok(Self::Subscriber),
            b"slave" | b"replica" => Ok(Self::Replica),
            b"master" | b"primary" => Ok(Self::Primary),
            _ => Err(format!("ERR Unknown client type '{}'", quoted(arg)).into()),
        }
    }

    fn of(client: &Client) -> Self {
        match client.is_subscribed() {
            _ if client.is_replica => Self::Replica,
            true => Self::Subscriber,
            false => Self::Normal,
        }
    }
}

enum Test {
    Numbers(Vec<u64>),
    Role(Role),
    Address(Vec<u8>),
    LocalAddress(Vec<u8>),
    Ip(Vec<u8>),
    User(Vec<u8>),
    Name(Vec<u8>),
    LibraryName(Vec<u8>),
    LibraryVersion(Vec<u8>),
    Database(u32),
    /// It has all of these letters.
    Flags(Vec<u8>),
    Capabilities(Vec<u8>),
    LeastAge(Duration),
    LeastIdle(Duration),
}

impl Test {
    /// `option` is in lower case, and has lost any `not-`.
    fn parse(option: &[u8], is_negated: bool, value: &[u8], config: &Config) -> Result<Self> {
        let spelled =
            [if is_negated { "NOT-" } else { "" }, &quoted(option).to_uppercase()].concat();
        let letters = |known: &[u8]| {
            if value.iter().all(|letter| known.contains(letter)) {
                return Ok(value.to_vec());
            }
            let (kind, filter) = (quoted(option), if is_negated { &spelled } else { "provided" });
            Err(format!("ERR Unknown {kind} found in the {filter} filter: {}", quoted(value)))
        };
        let seconds = || match parse_i64(value) {
            Some(seconds @ 1..) => Ok(Duration::from_secs(seconds as u64)),
            Some(_) => Err(format!("ERR {} should be greater than 0", quoted(option))),
            None => Err(format!("ERR {} is not an integer or out of range", quoted(option))),
        };
        Ok(match option {
            b"type" => Self::Role(Role::parse(value)?),
            b"addr" => Self::Address(value.into()),
            b"laddr" => Self::LocalAddress(value.into()),
            b"ip" => Self::Ip(value.into()),
            b"user" if config.users.get(value).is_some() => Self::User(value.into()),
            b"user" => return Err(format!("ERR No such user '{}'", quoted(value)).into()),
            b"name" => Self::Name(value.into()),
            b"lib-name" => Self::LibraryName(value.into()),
            b"lib-ver" => Self::LibraryVersion(value.into()),
            b"db" => Self::Database(database(&spelled, value, config)?),
            b"flags" => Self::Flags(letters(FLAG_LETTERS)?),
            b"capa" => Self::Capabilities(letters(b"r")?),
            b"maxage" if !is_negated => Self::LeastAge(seconds()?),
            b"idle" if !is_negated => Self::LeastIdle(seconds()?),
            _ => return Err(Error::SYNTAX),
        })
    }

    fn passes(&self, front: &Front, client: &Client) -> bool {
        let is_set_to = |own: &str, wanted: &[u8]| !own.is_empty() && own.as_bytes() == wanted;
        match self {
            Self::Numbers(numbers) => numbers.contains(&client.number()),
            Self::Role(role) => *role == Role::of(client),
            Self::Address(address) => is_set_to(&client.address, address),
            Self::LocalAddress(address) => is_set_to(&client.local_address, address),
            Self::Ip(ip) => {
                let host = client.address.rsplit_once(':').map_or("", |(host, _)| host);
                is_set_to(host.trim_matches(['[', ']']), ip)
            }
            Self::User(name) => name == client.login.user.name(),
            Self::Name(name) => is_set_to(&client.name, name),
            Self::LibraryName(name) => is_set_to(&client.library_name, name),
            Self::LibraryVersion(version) => is_set_to(&client.library_version, version),
            Self::Database(number) => *number == client.caller.db,
            Self::Flags(letters) => {
                let own = flags_of(front, client);
                letters.iter().all(|letter| own.as_bytes().contains(letter))
            }
            Self::Capabilities(letters) => letters.is_empty() || client.follows_redirects,
            Self::LeastAge(age) => front.now - client.created >= *age,
            Self::LeastIdle(time) => front.now - client.last_active >= *time,
        }
    }
}

fn database(option: &str, value: &[u8], config: &Config) -> Result<u32> {
    let last = config.databases as i64 - 1;
    match parse_i64(value) {
        Some(number) if (0..=last).contains(&number) => Ok(number as u32),
        Some(_) => Err(format!("ERR {option} number should be between 0 and {last}").into()),
        None => Err(format!("ERR {option} is not an integer or out of range").into()),
    }
}

#[derive(Default)]
pub struct Filter {
    /// Each with whether a client must fail it.
    tests: Vec<(Test, bool)>,
    /// The caller's number, under SKIPME.
    spared: Option<u64>,
}

impl Filter {
    pub fn of_address(address: &[u8]) -> Self {
        Self { tests: vec![(Test::Address(address.into()), false)], spared: None }
    }

    pub fn parse(args: Args, purpose: Purpose, context: &mut Context) -> Result<Self> {
        let (caller, mut words) = (context.client().number(), args.from(2).peekable());
        let mut filter =
            Self { spared: (purpose == Purpose::Kill).then_some(caller), ..Self::default() };
        while let Some(option) = words.next().map(<[u8]>::to_ascii_lowercase) {
            let value = words.next().ok_or(Error::SYNTAX)?;
            let (option, is_negated) =
                option.strip_prefix(b"not-").map_or((&option[..], false), |rest| (rest, true));
            let test = match option {
                b"skipme" if !is_negated => {
                    filter.spared = yes_or_no(value)?.then_some(caller);
                    continue;
                }
                b"id" => {
                    let more = std::iter::from_fn(|| words.next_if(|it| parse_i64(it).is_some()));
                    let ids = std::iter::once(value).chain(more);
                    Test::Numbers(ids.map(|id| number(id, purpose)).collect::<Result<_>>()?)
                }
                _ => Test::parse(option, is_negated, value, &context.front.config)?,
            };
            filter.add(test, is_negated);
        }
        Ok(filter)
    }

    /// Ids add up. Of any other option, the last counts.
    fn add(&mut self, test: Test, is_negated: bool) {
        let is_alike = |it: &&mut (Test, bool)| {
            (discriminant(&it.0), it.1) == (discriminant(&test), is_negated)
        };
        match (self.tests.iter_mut().find(is_alike), test) {
            (Some((Test::Numbers(numbers), _)), Test::Numbers(more)) => numbers.extend(more),
            (Some((earlier, _)), test) => *earlier = test,
            (None, test) => self.tests.push((test, is_negated)),
        }
    }

    /// Whether it asks for the link to the primary, which is no core's client.
    pub fn names_link(&self) -> bool {
        matches!(self.tests[..], [(Test::Role(Role::Primary), false)])
    }

    pub fn admits(&self, front: &Front, client: &Client) -> bool {
        self.spared != Some(client.number())
            && self.tests.iter().all(|(test, is_negated)| test.passes(front, client) != *is_negated)
    }

    pub fn select(&self, front: &Front) -> Vec<Token> {
        let chosen = front.clients.iter().filter(|(_, client)| self.admits(front, client));
        chosen.map(|(token, _)| token).collect()
    }
}

fn yes_or_no(arg: &[u8]) -> Result<bool> {
    match arg.to_ascii_lowercase().as_slice() {
        b"yes" => Ok(true),
        b"no" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn number(id: &[u8], purpose: Purpose) -> Result<u64> {
    match (parse_i64(id), purpose) {
        (Some(number @ 1..), _) | (Some(number), Purpose::List) => Ok(number as u64),
        (None, Purpose::List) => Err(Error::new("ERR Invalid client ID")),
        (_, Purpose::Kill) => Err(BAD_ID),
    }
}
