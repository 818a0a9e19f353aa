//! Applies directives in order, following includes, and checks the outcome.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{io, mem};

use super::directive::{Access, Class, Directive, Statement};
use super::error::{BadValue, ConfigError, Origin, Problem, printable};
use super::settings::Config;
use super::table::DIRECTIVES;
use super::text;
use super::users::UserLine;

/// The outcome of reading the command line.
#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// Lines to log, once the log is open.
    pub notes: Vec<String>,
}

pub(super) struct Loader {
    /// Its `dir` stays as written, and so may be relative, until [`Loader::finish`].
    pub config: Config,
    /// The directives that an included file gave.
    pub included: BTreeSet<&'static str>,
    /// Where each directive was last given.
    origins: BTreeMap<&'static str, Origin>,
    /// Device and inode of each file on the way to the current one.
    open_files: Vec<(u64, u64)>,
    include_depth: usize,
    /// Whether the next `save` adds to the rules instead of replacing them.
    save_adds: bool,
    pub user_lines: Vec<UserLine>,
}

impl Loader {
    pub fn new() -> Self {
        Self {
            config: Config { dir: PathBuf::new(), ..Config::default() },
            included: BTreeSet::new(),
            origins: BTreeMap::new(),
            open_files: Vec::new(),
            include_depth: 0,
            save_adds: false,
            user_lines: Vec::new(),
        }
    }

    /// Reads the file at `path`, which was named at `origin`.
    pub fn read_file(&mut self, path: &Path, origin: &Origin) -> Result<(), ConfigError> {
        let read = || -> io::Result<_> {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            Ok(((metadata.dev(), metadata.ino()), text::read(file)?))
        };
        let (identity, text) = read()
            .map_err(|cause| origin.error(Problem::Unreadable { path: path.into(), cause }))?;
        if self.open_files.contains(&identity) {
            return Err(origin.error(Problem::IncludeCycle { path: path.into() }));
        }
        self.open_files.push(identity);
        self.read_text(&text, |line| Origin::File { path: path.into(), line })?;
        self.open_files.pop();
        Ok(())
    }

    pub fn read_text(
        &mut self,
        text: &[u8],
        origin_of_line: impl Fn(usize) -> Origin,
    ) -> Result<(), ConfigError> {
        for (line, number) in text::lines(text).zip(1..) {
            let parsed = text::parse_line(line).map_err(|e| origin_of_line(number).error(e))?;
            if let Some(line) = parsed {
                self.apply(line.directive, &line.words, &origin_of_line(number))?;
            }
        }
        Ok(())
    }

    /// From here on the flags come, whose save rules replace those of the file.
    pub fn start_flags(&mut self) {
        self.save_adds = false;
    }

    pub fn apply(
        &mut self,
        directive: &'static Directive,
        words: &[Vec<u8>],
        origin: &Origin,
    ) -> Result<(), ConfigError> {
        let name = directive.name;
        let wrong_count =
            |expected| Err(Problem::WrongCount { name, expected, found: words.len() });
        let outcome = match (directive.class, words) {
            (Class::Statement(Statement::Include), [pattern]) => {
                return self.include(pattern, origin);
            }
            (Class::Statement(Statement::RenameCommand), [old, new]) => {
                let names = (old.to_ascii_lowercase(), new.to_ascii_lowercase());
                self.config.rename_command.push(names);
                Ok(())
            }
            (Class::Statement(Statement::RenameCommand), _) => wrong_count("two values"),
            (Class::Statement(Statement::User), [name, rules @ ..]) => {
                let (name, rules, origin) = (name.clone(), rules.to_vec(), origin.clone());
                self.user_lines.push(UserLine { name, rules, origin });
                Ok(())
            }
            // `--sentinel` has no value.
            (Class::Unsupported { feature, .. }, []) if directive.access == Access::FileOnly => {
                Err(Problem::Unsupported { name, feature })
            }
            (_, [value]) => self.set(directive, value),
            (_, []) => wrong_count("a value"),
            _ if directive.syntax.takes_several_words() => self.set(directive, &words.join(&b' ')),
            _ => wrong_count("one value"),
        };
        if self.include_depth > 0 {
            self.included.insert(name);
        }
        self.origins.insert(name, origin.clone());
        outcome.map_err(|problem| origin.error(problem))
    }

    fn set(&mut self, directive: &Directive, value: &[u8]) -> Result<(), Problem> {
        let is_save = directive.name == "save";
        let earlier_rules = if is_save { mem::take(&mut self.config.save) } else { Vec::new() };
        directive.store(&mut self.config, value).map_err(|cause| {
            // A list can have swallowed a mistyped flag and its password.
            let what = if directive.secret || directive.syntax.takes_several_words() {
                directive.name.into()
            } else {
                format!("{} {}", directive.name, printable(value))
            };
            Problem::BadValue { what, cause }
        })?;
        if is_save && mem::replace(&mut self.save_adds, true) && !self.config.save.is_empty() {
            self.config.save.splice(..0, earlier_rules);
        }
        Ok(())
    }

    fn include(&mut self, pattern: &[u8], origin: &Origin) -> Result<(), ConfigError> {
        let paths = matching_files(&self.config.dir, pattern).map_err(|e| origin.error(e))?;
        self.include_depth += 1;
        for path in paths {
            self.read_file(&path, origin)?;
        }
        self.include_depth -= 1;
        Ok(())
    }

    /// Runs the checks that wait for the last value, so that a flag can mend a file.
    pub fn finish(self) -> Result<Loaded, ConfigError> {
        let Self { mut config, origins, user_lines, .. } = self;
        let error =
            |name, problem| origins.get(name).unwrap_or(&Origin::CommandLine).error(problem);
        let mut ignored = Vec::new();
        for directive in DIRECTIVES.iter().filter(|directive| origins.contains_key(directive.name))
        {
            let name = directive.name;
            if let Some(feature) = directive.missing_feature(&config) {
                return Err(error(name, Problem::Unsupported { name, feature }));
            }
            if let Class::Ignored { .. } = directive.class {
                ignored.push(name);
            }
        }
        if let Some(cpus) = config.server_cpus().filter(|_| !origins.contains_key("shards")) {
            config.shards = config.shards.min(cpus.len());
        }
        config.define_users(&user_lines)?;
        if let Err(cause) = config.resolve_dir() {
            return Err(error("dir", Problem::BadDir { path: config.dir, cause }));
        }
        let mut notes = Vec::new();
        if !ignored.is_empty() {
            ignored.sort_unstable();
            notes.push(format!("These directives have no effect here: {}", ignored.join(", ")));
        }
        Ok(Loaded { config, notes })
    }
}

/// The files that an `include` names, in alphabetical order. A wildcard may match none.
fn matching_files(dir: &Path, pattern: &[u8]) -> Result<Vec<PathBuf>, Problem> {
    if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
        return Ok(vec![dir.join(OsStr::from_bytes(pattern))]);
    }
    let bad_pattern = || Problem::BadValue {
        what: format!("include {}", printable(pattern)),
        cause: BadValue::FilePattern,
    };
    let dir = glob::Pattern::escape(dir.to_str().ok_or_else(bad_pattern)?);
    let full = Path::new(&dir).join(OsStr::from_bytes(pattern));
    // As in a shell, `*` passes over hidden files, such as an editor's swap file.
    let options =
        glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    glob::glob_with(full.to_str().ok_or_else(bad_pattern)?, options)
        .map_err(|_| bad_pattern())?
        .map(|found| {
            found.map_err(|e| Problem::Unreadable { path: e.path().into(), cause: e.into() })
        })
        .collect()
}
