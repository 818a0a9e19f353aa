//! Asks a running server. It only reads, and makes the server take no snapshot.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use shardkeep_client::{Client, Options, without_arguments};
use shardkeep_commands::Table;
use shardkeep_rdb::Unheld;
use shardkeep_resp::{CommandList, parse_i64, put_command};

use super::Preview;

const TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_PORT: u16 = 6379;
/// As for redis-cli. It keeps the password out of the list of processes.
const PASSWORD_VARIABLE: &str = "REDISCLI_AUTH";
const MOST_NESTING: usize = 8;

/// `redis://[[user]:password@]host[:port]`
pub struct Url {
    host: String,
    port: u16,
    user: String,
    password: Option<String>,
}

impl Url {
    /// `None` if it is a path.
    pub fn parse(place: &Path) -> anyhow::Result<Option<Self>> {
        let Some((scheme, rest)) = place.to_str().and_then(|text| text.split_once("://")) else {
            return Ok(None);
        };
        ensure!(
            matches!(scheme, "redis" | "valkey"),
            "only redis:// is understood: for a server with TLS, name its dump instead"
        );
        let (login, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let address = address.split('/').next().unwrap_or_default();
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().context("the URL's port is no port")?),
            None => (address, DEFAULT_PORT),
        };
        ensure!(!host.is_empty(), "the URL has no host");
        let password = Some(password.to_owned()).filter(|it| !it.is_empty());
        Ok(Some(Self {
            host: host.trim_matches(['[', ']']).to_owned(),
            port,
            user: user.to_owned(),
            password: password.or_else(|| std::env::var(PASSWORD_VARIABLE).ok()),
        }))
    }
}

struct Session(Client);

impl Session {
    fn open(Url { host, port, user, password }: &Url) -> anyhow::Result<Self> {
        let options = Options {
            tls: None,
            connect_timeout: TIMEOUT,
            read_timeout: TIMEOUT,
            write_timeout: TIMEOUT,
            read_bytes: 64 << 10,
            max_line_bytes: 64 << 10,
        };
        let client = Client::connect(host, *port, &options);
        let mut session =
            Self(client.map_err(|error| anyhow!("cannot reach {host}:{port}: {error}"))?);
        if let Some(password) = password {
            let words = ["AUTH", user, password].into_iter().filter(|word| !word.is_empty());
            session.ask(&words.map(str::as_bytes).collect::<Vec<_>>())?;
        }
        Ok(session)
    }

    /// The strings of the reply, however they are nested.
    fn ask(&mut self, words: &[&[u8]]) -> anyhow::Result<Vec<Vec<u8>>> {
        let mut strings = Vec::new();
        self.0.send(words)?;
        let name = words[0].escape_ascii();
        self.read(&mut strings, 0).map_err(|error| anyhow!("{name} failed: {error}"))?;
        Ok(strings)
    }

    fn read(&mut self, strings: &mut Vec<Vec<u8>>, depth: usize) -> anyhow::Result<()> {
        let line = self.0.read_line()?;
        let (kind, text) = (line[0], line[1..].trim_ascii_end());
        let count = parse_i64(text).map(|count| count.max(0) as usize);
        match (kind, count) {
            (b'+' | b':', _) => strings.push(text.to_vec()),
            (b'-', _) => bail!("{}", without_arguments(&String::from_utf8_lossy(text))),
            (b'$', Some(_)) if text.starts_with(b"-") => {}
            (b'$', Some(len)) => {
                while self.0.received().len() < len + 2 {
                    self.0.receive()?;
                }
                strings.push(self.0.received()[..len].to_vec());
                self.0.consume(len + 2);
            }
            (b'*', Some(count)) if depth < MOST_NESTING => {
                (0..count).try_for_each(|_| self.read(strings, depth + 1))?
            }
            _ => bail!("the other side does not speak RESP"),
        }
        Ok(())
    }

    fn info(&mut self) -> anyhow::Result<BTreeMap<String, String>> {
        let text = self.ask(&[b"INFO", b"all"])?.concat();
        let text = String::from_utf8_lossy(&text);
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    /// Gives `visit` each key of a database, with its type.
    fn scan(&mut self, db: u32, mut visit: impl FnMut(&[u8], &str)) -> anyhow::Result<()> {
        if db != 0 {
            self.ask(&[b"SELECT", db.to_string().as_bytes()])?;
        }
        let mut cursor = b"0".to_vec();
        loop {
            let reply = self.ask(&[b"SCAN", &cursor, b"COUNT", b"1000"])?;
            let (next, keys) = reply.split_first().context("SCAN gave no cursor")?;
            let (mut questions, mut types) = (Vec::new(), Vec::new());
            keys.iter().for_each(|key| put_command(&mut questions, &[b"TYPE", key]));
            self.0.send_bytes(&questions)?;
            let answered = keys.iter().try_for_each(|_| self.read(&mut types, 0));
            answered.map_err(|error| anyhow!("TYPE failed: {error}"))?;
            keys.iter()
                .zip(types)
                .for_each(|(key, name)| visit(key, &String::from_utf8_lossy(&name)));
            if next == b"0" {
                return Ok(());
            }
            cursor.clone_from(next);
        }
    }
}

/// For a name such as `client|list`.
fn is_lacking(name: &str) -> bool {
    let words = CommandList::of(&name.split('|').collect::<Vec<_>>());
    match Table::get().resolve(words.get(0)) {
        Ok(_) => false,
        Err(unresolved) => unresolved.command.is_none_or(|command| command.name != name),
    }
}

impl Preview {
    pub fn of_server(url: &Url) -> anyhow::Result<Self> {
        let (mut session, mut preview) = (Session::open(url)?, Self::default());
        let info = session.info()?;
        let release =
            |server| Some(format!("{server} {}", info.get(&format!("{server}_version"))?));
        let release = ["shardkeep", "valkey", "redis"].into_iter().find_map(release);
        preview.facts.push(format!(
            "server: {}:{}, {}",
            url.host,
            url.port,
            release.unwrap_or_default()
        ));

        let mut by_type = BTreeMap::<String, u64>::new();
        let dbs = info.keys().filter_map(|name| name.strip_prefix("db")?.parse::<u32>().ok());
        for db in dbs {
            session.scan(db, |key, name| {
                *by_type.entry(name.to_owned()).or_default() += 1;
                if let Some(unheld) = Unheld::of_type(name) {
                    preview.left_out.add(unheld, db, Some(key));
                }
            })?;
        }
        // Those went between SCAN and TYPE.
        by_type.remove("none");
        preview.facts.push(format!("keys: {}", by_type.values().sum::<u64>()));
        preview.facts.extend(by_type.iter().map(|(name, count)| format!("  {name}: {count}")));

        let used = info.keys().filter_map(|name| name.strip_prefix("cmdstat_"));
        let lacking = used.map(str::to_ascii_lowercase).filter(|name| is_lacking(name));
        preview.commands = lacking.map(|name| name.replace('|', " ").to_uppercase()).collect();
        if info.get("cluster_enabled").is_some_and(|it| it == "1") {
            preview.obstacles.push("cluster mode, so these are only one node's keys".to_owned());
        }
        Ok(preview)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_parts_and_a_path_is_none() {
        let parts = |text: &str| {
            let Url { host, port, user, password } = Url::parse(text.as_ref()).unwrap().unwrap();
            format!("{host} {port} {user} {}", password.unwrap())
        };
        assert_eq!(parts("redis://ann:p@ss@db.example:7000/0"), "db.example 7000 ann p@ss");
        assert_eq!(parts("valkey://:secret@[::1]"), "::1 6379  secret");
        assert!(Url::parse("/var/lib/redis".as_ref()).unwrap().is_none());
        for bad in ["rediss://host", "redis://", "redis://host:port"] {
            assert!(Url::parse(bad.as_ref()).is_err(), "{bad}");
        }
    }
}
