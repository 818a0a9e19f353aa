//! CONFIG REWRITE.
//!
//! The file is loaded as it stands and compared with the running settings. Only the lines of
//! directives that differ are touched, so everything else stays as its author wrote it. The new
//! text is loaded in turn, and replaces the file only if it gives the running settings.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use super::directive::{Class, Directive, Statement};
use super::error::{ConfigError, Origin, RewriteError, printable};
use super::load::Loader;
use super::settings::Config;
use super::syntax::{Syntax, number, words};
use super::table::DIRECTIVES;
use super::text::{self, Line, quote};

const HEADING: &[u8] = b"# Added by CONFIG REWRITE";

impl Config {
    /// Makes the config file say what these settings are. Blocks on the disk.
    pub fn rewrite(&self) -> Result<(), RewriteError> {
        let file = self.file.as_ref().ok_or(RewriteError::NoFile)?;
        // Behind a symbolic link it is the target that changes. A deleted file is made anew.
        let (path, old) = match fs::canonicalize(file) {
            Ok(target) if !target.is_file() => return Err(RewriteError::NoFile),
            Ok(target) => (target, text::read(File::open(file)?)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => (file.clone(), Vec::new()),
            Err(error) => return Err(error.into()),
        };
        Ok(replace_file(&path, &rewritten(self, &path, &old)?)?)
    }
}

/// The text that is to replace `old`.
pub(super) fn rewritten(config: &Config, path: &Path, old: &[u8]) -> Result<Vec<u8>, RewriteError> {
    let mut new = with_directives(config, path, old)?;
    // What a `user` line means depends on other directives, so those are settled first.
    if config.aclfile.is_none() {
        new = with_users(config, path, &new)?;
    }
    let reloaded = load(path, &new)?.finish()?.config;
    match differing(config, &reloaded).next() {
        Some(directive) => Err(RewriteError::Overridden { name: directive.name }),
        None => Ok(new),
    }
}

/// Each line as it is written, and as it is understood.
type Lines<'a> = Vec<(&'a [u8], Option<Line<'a>>)>;

fn parse(text: &[u8]) -> Lines<'_> {
    text::lines(text).map(|raw| (raw, text::parse_line(raw).ok().flatten())).collect()
}

fn with_directives(config: &Config, path: &Path, old: &[u8]) -> Result<Vec<u8>, RewriteError> {
    let (saved, lines) = (load(path, old)?, parse(old));
    let mut replacements = BTreeMap::new();
    let mut appended = Vec::new();
    for directive in differing(config, &saved.config) {
        let mut new = spell(directive, config).into_iter();
        let is_this = |line: &Line| line.directive.name == directive.name;
        let places: Vec<usize> =
            (0..lines.len()).filter(|at| lines[*at].1.as_ref().is_some_and(is_this)).collect();
        // Included files are never changed, so only a line after them all is sure to win.
        let is_included = saved.included.contains(directive.name);
        for at in &places {
            let count = match is_included {
                true => 0,
                false if Some(at) == places.last() => usize::MAX,
                false => 1,
            };
            replacements.insert(*at, new.by_ref().take(count).collect::<Vec<_>>());
        }
        if is_included && directive.name == "save" && !config.save.is_empty() {
            appended.push("save \"\"".into());
        }
        appended.extend(new);
    }
    Ok(edited(lines, &replacements, &appended))
}

fn with_users(config: &Config, path: &Path, old: &[u8]) -> Result<Vec<u8>, RewriteError> {
    let (loader, lines) = (load(path, old)?, parse(old));
    let defined: BTreeSet<_> = loader.user_lines.iter().map(|line| line.name.clone()).collect();
    let saved = loader.finish()?.config.users;
    let names: BTreeSet<_> = config.users.iter().chain(saved.iter()).map(|it| it.name()).collect();
    let (mut replacements, mut appended) = (BTreeMap::new(), Vec::new());
    for name in names {
        let words = config.users.get(name).map(|user| user.words());
        if words == saved.get(name).map(|user| user.words()) {
            continue;
        }
        let new = words.map(|words| words.iter().map(|it| quote(it)).collect::<Vec<_>>().join(" "));
        let defines_it = |line: &Line| {
            matches!(line.directive.class, Class::Statement(Statement::User))
                && line.words.first().is_some_and(|first| first == name)
        };
        match lines.iter().position(|(_, line)| line.as_ref().is_some_and(defines_it)) {
            Some(at) => _ = replacements.insert(at, Vec::from_iter(new)),
            None if defined.contains(name) => {
                return Err(RewriteError::IncludedUser { name: printable(name) });
            }
            None => appended.extend(new),
        }
    }
    Ok(edited(lines, &replacements, &appended))
}

fn edited(
    lines: Lines,
    replacements: &BTreeMap<usize, Vec<String>>,
    appended: &[String],
) -> Vec<u8> {
    let newline: &[u8] =
        if lines.first().is_some_and(|(raw, _)| raw.ends_with(b"\r\n")) { b"\r\n" } else { b"\n" };
    let mut new = Vec::new();
    for (at, (raw, line)) in lines.into_iter().enumerate() {
        match line.zip(replacements.get(&at)) {
            Some((line, with)) => write_in_place_of(&line, with, newline, &mut new),
            None => new.extend(raw),
        }
    }
    append(appended, newline, &mut new);
    new
}

fn load(path: &Path, text: &[u8]) -> Result<Loader, ConfigError> {
    let mut loader = Loader::new();
    loader.read_text(text, |line| Origin::File { path: path.into(), line })?;
    Ok(loader)
}

fn differing(a: &Config, b: &Config) -> impl Iterator<Item = &'static Directive> {
    DIRECTIVES.iter().filter(|directive| directive.value(a) != directive.value(b))
}

/// The lines that give `directive` its value.
fn spell(directive: &Directive, config: &Config) -> Vec<String> {
    let value = directive.value(config);
    let words = words(&value);
    let row = |words: &[&[u8]]| words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
    let values = match directive.syntax {
        _ if value.is_empty() && directive.name == "replicaof" => vec!["no one".into()],
        _ if value.is_empty() => vec![quote(b"")],
        Syntax::Rows(width) => words.chunks(width).map(row).collect(),
        Syntax::List | Syntax::Words(_) => vec![row(&words)],
        Syntax::Bytes(..) => vec![with_unit(&value).unwrap_or_else(|| quote(&value))],
        _ => vec![quote(&value)],
    };
    values.iter().map(|value| format!("{} {value}", directive.name)).collect()
}

fn with_unit(size: &[u8]) -> Option<String> {
    let bytes = number::<u64>(size).filter(|bytes| *bytes > 0)?;
    let units = [(30, "gb"), (20, "mb"), (10, "kb")];
    let (shift, unit) = units.into_iter().find(|(shift, _)| bytes.trailing_zeros() >= *shift)?;
    Some(format!("{}{unit}", bytes >> shift))
}

/// Writes `lines` instead of `old`, whose comment survives even if there are none.
fn write_in_place_of(old: &Line, lines: &[String], newline: &[u8], text: &mut Vec<u8>) {
    match lines {
        [] if old.comment.is_empty() => {}
        [] => text.extend([old.indent, old.comment.trim_ascii_start(), newline].concat()),
        [first, rest @ ..] => {
            text.extend([old.indent, first.as_bytes(), old.comment, newline].concat());
            text.extend(rest.iter().flat_map(|line| [line.as_bytes(), newline].concat()));
        }
    }
}

fn append(lines: &[String], newline: &[u8], text: &mut Vec<u8>) {
    if lines.is_empty() {
        return;
    }
    if !text.is_empty() && !text.ends_with(b"\n") {
        text.extend(newline);
    }
    if !text::lines(text).any(|line| line.trim_ascii() == HEADING) {
        text.extend([HEADING, newline].concat());
    }
    text.extend(lines.iter().flat_map(|line| [line.as_bytes(), newline].concat()));
}

/// After a crash `path` holds either its old text or all of `text`.
pub(super) fn replace_file(path: &Path, text: &[u8]) -> io::Result<()> {
    let dir = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    // Readable by its owner only, until it has the old file's mode: it may hold a password.
    let mut temp = tempfile::NamedTempFile::with_prefix_in(".shardkeep-config-", dir)?;
    temp.write_all(text)?;
    if let Ok(old) = fs::metadata(path) {
        // Only root may give a file away. Anyone else keeps the group if they can.
        let _ = fchown(&temp, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(&temp, None, Some(old.gid())));
        temp.as_file().set_permissions(old.permissions())?;
    }
    temp.as_file().sync_all()?;
    temp.persist(path)?;
    File::open(dir)?.sync_all()
}
