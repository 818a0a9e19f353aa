//! Keeps passwords out of whatever repeats a command line.

use shardkeep_commands::{Error, Secrets, Table, Unresolved};
use shardkeep_config::Config;
use shardkeep_resp::{Args, CommandList};

const REDACTED: &[u8] = b"(redacted)";

/// The words of a command line that starts with the command's own name.
pub fn without_secrets(args: Args<'_>) -> Vec<&[u8]> {
    let mut words: Vec<_> = args.from(0).collect();
    let mut line = &mut words[..];
    while !line.is_empty() {
        let inner = redact(line).min(line.len());
        line = &mut line[inner..];
    }
    words
}

/// Returns where a command line inside this one starts, or else the end.
fn redact(words: &mut [&[u8]]) -> usize {
    let is = |at: usize, keyword: &str| {
        words.get(at).is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    };
    let follows = |at: usize, distance, keyword| at > distance && is(at - distance, keyword);
    let Some(named) = Table::get().find(words[0]) else { return words.len() };
    let command = words.get(1).and_then(|name| named.subcommand(name)).unwrap_or(named);
    let is_secret: &dyn Fn(usize) -> bool = match command.secrets {
        Secrets::None => return words.len(),
        Secrets::OfCommandAt(start) => return start,
        Secrets::From(first) => &move |at| at >= first,
        Secrets::AfterAuth => {
            let auth = (1..words.len()).find(|at| is(*at, "auth")).unwrap_or(words.len());
            let names = move |at: usize| at > auth + 2 && is(at, "setname");
            &move |at| at > auth && !names(at) && !names(at - 1)
        }
        Secrets::AuthOptions => {
            &|at| follows(at, 1, "auth") || follows(at, 1, "auth2") || follows(at, 2, "auth2")
        }
        Secrets::DirectiveValues => &|at| at >= 3 && Config::is_secret(words[at - 1]),
    };
    let secrets: Vec<_> = (0..words.len()).filter(|at| is_secret(*at)).collect();
    secrets.into_iter().for_each(|at| words[at] = REDACTED);
    words.len()
}

/// The error repeats the arguments, and the command may be an AUTH that was renamed.
pub fn unknown_command(args: Args<'_>) -> Error {
    // More than the error shows.
    const MOST: usize = 256;
    let words = without_secrets(args);
    let start: Vec<_> = words.iter().take(MOST).map(|word| &word[..word.len().min(MOST)]).collect();
    Unresolved::unknown(CommandList::of(&start).get(0)).error
}
