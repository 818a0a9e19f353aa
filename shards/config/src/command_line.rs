//! Reads the command line, which is that of `redis-server`.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, PathBuf};

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgAction, Command, ValueHint};
use shardkeep_resp::split_words;

use super::directive::{Class, Directive};
use super::error::{ConfigError, Origin, Problem};
use super::load::{Loaded, Loader};
use super::settings::Config;
use super::syntax::Syntax;
use super::table::DIRECTIVES;
use super::text;

/// The directives that the help shows: name, value and meaning.
const COMMON_FLAGS: [(&str, &str, &str); 9] = [
    ("port", "PORT", "TCP port [default: 6379]"),
    ("bind", "ADDRESSES", "Addresses to listen on [default: all]"),
    ("requirepass", "PASSWORD", "The password that clients must give"),
    ("dir", "DIRECTORY", "Where the data is kept [default: the current directory]"),
    ("appendonly", "yes|no", "Log every write to disk [default: no]"),
    ("save", "SECONDS CHANGES", "When to take a snapshot; \"\" for never"),
    ("maxmemory", "SIZE", "Memory limit, such as 4gb [default: none]"),
    ("replicaof", "HOST PORT", "Follow this primary"),
    ("shards", "COUNT", "Threads that share the keys [default: one a core]"),
];

const AFTER_HELP: &str = "\
Every other directive of redis.conf is a flag too, and a flag overrides the file.
configuration.md lists them, in docs/ of the source or in /usr/share/doc/shardkeep/.

Examples:
  shardkeep --appendonly yes
  shardkeep /etc/redis/redis.conf --port 7000 --save 900 1";

/// A flag that is not common is hidden from the help, but still completed by a shell.
fn flag_of(directive: &Directive) -> Arg {
    let flag = Arg::new(directive.name).long(directive.name).hide_possible_values(true);
    let flag = match directive.syntax {
        Syntax::Bool => flag.value_parser(["yes", "no"]),
        Syntax::OneOf(choices) => flag.value_parser(PossibleValuesParser::new(choices)),
        _ => flag,
    };
    match COMMON_FLAGS.iter().zip(0..).find(|((name, ..), _)| *name == directive.name) {
        Some((&(_, value, help), place)) => flag.value_name(value).help(help).display_order(place),
        None => flag.hide(true),
    }
}

impl Config {
    /// Describes the command line, for the help, the man page and completions. It does not parse
    /// it: clap has no grammar in which a flag takes all words up to the next.
    pub fn command_line() -> Command {
        let honoured = DIRECTIVES.iter().filter(|it| matches!(it.class, Class::Honoured(_)));
        let file = Arg::new("CONFIG_FILE").value_hint(ValueHint::FilePath);
        let version = Arg::new("version").short('v').short_alias('V').long("version");
        Command::new("shardkeep")
            .version(env!("CARGO_PKG_VERSION"))
            .about("A sharded, durable Redis-compatible server")
            .override_usage("shardkeep [CONFIG_FILE | -] [--DIRECTIVE VALUE...]...")
            .after_help(AFTER_HELP)
            .disable_version_flag(true)
            .arg(file.help("A redis.conf, or - to read one from standard input"))
            .args(honoured.map(flag_of))
            .arg(version.action(ArgAction::Version).help("Print version").display_order(1000))
    }

    /// Reads the settings that `args` ask for. As in [`std::env::args_os`], the program's name
    /// comes first.
    pub fn from_command_line(
        args: impl IntoIterator<Item = OsString>,
    ) -> Result<Loaded, ConfigError> {
        load(args, io::stdin())
    }
}

pub(super) fn load(
    args: impl IntoIterator<Item = OsString>,
    stdin: impl Read,
) -> Result<Loaded, ConfigError> {
    let raw = args.into_iter().skip(1).map(OsString::into_vec).collect();
    let Call { file, reads_stdin, flags } = Call::parse(raw)?;
    let origin = Origin::CommandLine;
    let unreadable = |path, cause| origin.error(Problem::Unreadable { path, cause });

    let mut loader = Loader::new();
    if let Some(file) = file {
        let file = path::absolute(&file).map_err(|cause| unreadable(file, cause))?;
        loader.read_file(&file, &origin)?;
        loader.config.file = Some(file);
    }
    if reads_stdin {
        let text = text::read(stdin).map_err(|cause| unreadable("-".into(), cause))?;
        loader.read_text(&text, |line| Origin::Stdin { line })?;
    }
    loader.start_flags();
    for Flag { name, words } in flags {
        let directive = text::directive_named(&name).map_err(|problem| origin.error(problem))?;
        loader.apply(directive, &words, &origin)?;
    }
    loader.finish()
}

#[derive(Default)]
struct Call {
    file: Option<PathBuf>,
    reads_stdin: bool,
    flags: Vec<Flag>,
}

struct Flag {
    name: Vec<u8>,
    words: Vec<Vec<u8>>,
}

impl Call {
    fn parse(args: Vec<Vec<u8>>) -> Result<Self, ConfigError> {
        let mut call = Self::default();
        let count = args.len();
        for (arg, position) in args.into_iter().zip(1..) {
            match (&arg[..], call.flags.last_mut()) {
                // What follows a name is its value whatever it looks like: a password may start
                // with dashes. Only `--save` may stand alone.
                (_, Some(flag))
                    if flag.words.is_empty() && !(flag.is_save() && arg.starts_with(b"--")) =>
                {
                    flag.words.push(arg);
                }
                (b"-h" | b"--help" | b"-v" | b"-V" | b"--version", _) => {
                    let args = [OsStr::new("shardkeep"), OsStr::from_bytes(&arg)];
                    Config::command_line().try_get_matches_from(args)?;
                }
                ([b'-', b'-', flag @ ..], _) => call.flags.push(Flag::parse(flag)?),
                (b"-", flag) if flag.is_none() || position == count => call.reads_stdin = true,
                (_, Some(flag)) => flag.words.push(arg),
                ([first, ..], None) if position == 1 && *first != b'-' => {
                    call.file = Some(OsString::from_vec(arg).into());
                }
                (_, None) => {
                    return Err(Origin::CommandLine.error(Problem::StrayArgument { position }));
                }
            }
        }
        for flag in call.flags.iter_mut().filter(|flag| flag.is_save() && flag.words.is_empty()) {
            flag.words.push(Vec::new());
        }
        Ok(call)
    }
}

impl Flag {
    /// Reads `name`, `name=value`, or `name value`, as container files often have it.
    fn parse(flag: &[u8]) -> Result<Self, ConfigError> {
        let length = flag.iter().take_while(|b| **b != b'=' && !b.is_ascii_whitespace()).count();
        let (name, rest) = flag.split_at(length);
        let words = match rest {
            [b'=', value @ ..] => vec![value.to_vec()],
            _ => split_words(rest)
                .map_err(|_| Origin::CommandLine.error(Problem::UnbalancedQuotes))?,
        };
        Ok(Self { name: name.into(), words })
    }

    fn is_save(&self) -> bool {
        self.name.eq_ignore_ascii_case(b"save")
    }
}
