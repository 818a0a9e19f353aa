//! What an entry of the table says about a directive, and how its value is stored and read.

use std::iter;

use super::error::BadValue;
use super::field::Field;
use super::settings::Config;
use super::syntax::Syntax;

pub(super) struct Directive {
    pub name: &'static str,
    /// An older name, or Valkey's.
    pub alias: Option<&'static str>,
    pub syntax: Syntax,
    pub class: Class,
    pub access: Access,
    /// The value is kept out of messages.
    pub secret: bool,
    /// CONFIG GET shows it only when asked by name.
    pub hidden: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Class {
    Honoured(Field),
    /// Has no meaning here.
    Ignored {
        default: &'static str,
    },
    /// Any value but the harmless one asks for a `feature` that shardkeep lacks.
    Unsupported {
        harmless: &'static str,
        feature: &'static str,
    },
    /// Adds something instead of setting a value, so the loader deals with it.
    Statement(Statement),
}

#[derive(Clone, Copy)]
pub(super) enum Statement {
    Include,
    RenameCommand,
    User,
}

/// What the CONFIG command can do with a directive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Settable,
    /// Settable by those whom `enable-protected-configs` allows.
    Protected,
    Immutable,
    /// Unknown to CONFIG: only files and flags have it.
    FileOnly,
}

pub(super) const fn honoured(name: &'static str, syntax: Syntax, field: Field) -> Directive {
    Directive::new(name, syntax, Class::Honoured(field))
}

pub(super) const fn ignored(
    name: &'static str,
    syntax: Syntax,
    default: &'static str,
) -> Directive {
    Directive::new(name, syntax, Class::Ignored { default })
}

/// An ignored directive that Redis itself has dropped.
pub(super) const fn retired(name: &'static str, syntax: Syntax) -> Directive {
    ignored(name, syntax, "").file_only()
}

pub(super) const fn unsupported(
    name: &'static str,
    syntax: Syntax,
    harmless: &'static str,
    feature: &'static str,
) -> Directive {
    Directive::new(name, syntax, Class::Unsupported { harmless, feature })
}

pub(super) const fn statement(name: &'static str, statement: Statement) -> Directive {
    Directive::new(name, Syntax::Text, Class::Statement(statement)).file_only()
}

impl Directive {
    const fn new(name: &'static str, syntax: Syntax, class: Class) -> Self {
        let access = Access::Settable;
        Self { name, alias: None, syntax, class, access, secret: false, hidden: false }
    }

    pub const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    pub const fn protected(self) -> Self {
        Self { access: Access::Protected, ..self }
    }

    pub const fn immutable(self) -> Self {
        Self { access: Access::Immutable, ..self }
    }

    pub const fn file_only(self) -> Self {
        Self { access: Access::FileOnly, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    pub const fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        iter::once(self.name).chain(self.alias)
    }

    /// The value as CONFIG GET shows it.
    pub fn value(&self, config: &Config) -> Vec<u8> {
        match self.class {
            Class::Honoured(field) => (field.read)(config).show(),
            Class::Ignored { default } | Class::Unsupported { harmless: default, .. } => {
                config.remembered.0.get(self.name).cloned().unwrap_or_else(|| default.into())
            }
            Class::Statement(_) => Vec::new(),
        }
    }

    /// Checks and stores `value`. After an error `config` may be half changed, and must be dropped.
    pub fn store(&self, config: &mut Config, value: &[u8]) -> Result<(), BadValue> {
        let value = self.syntax.canonical(self.name, value)?;
        if let Class::Honoured(field) = self.class {
            return (field.write)(config).assign(&value);
        }
        config.remembered.0.insert(self.name, value);
        Ok(())
    }

    /// The feature that the stored value asks for, if shardkeep lacks it.
    pub fn missing_feature(&self, config: &Config) -> Option<&'static str> {
        let Class::Unsupported { harmless, feature } = self.class else { return None };
        (self.value(config) != harmless.as_bytes()).then_some(feature)
    }
}
