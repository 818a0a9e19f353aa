use std::collections::BTreeSet;

use crate::Config;
use crate::directive::{Access, Class, Directive};
use crate::table::{DIRECTIVES, find, names};

const MANUAL: &str = include_str!("../../../../docs/configuration.md");

fn section(heading: &str) -> &'static str {
    MANUAL.split("\n## ").find(|section| section.starts_with(heading)).unwrap()
}

/// The cells of each table row that starts with a directive.
fn rows(heading: &str) -> impl Iterator<Item = Vec<&'static str>> {
    let rows = section(heading).lines().filter(|line| line.starts_with("| `"));
    rows.map(|row| row.split('|').skip(1).map(str::trim).collect())
}

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn heading_for(directive: &Directive) -> &'static str {
    match directive.class {
        Class::Unsupported { .. } => "Unsupported",
        Class::Ignored { .. } => "Ignored",
        Class::Honoured(_) | Class::Statement(_) => "Honoured",
    }
}

#[test]
fn every_name_is_declared_once_in_lower_case() {
    let mut seen = BTreeSet::new();
    for (name, _) in names() {
        assert!(seen.insert(name) && name == name.to_ascii_lowercase(), "{name}");
    }
}

#[test]
fn every_default_is_a_valid_value_in_its_canonical_spelling() {
    let defaults = Config::default();
    for directive in DIRECTIVES.iter().filter(|directive| directive.access != Access::FileOnly) {
        let (mut config, default) = (defaults.clone(), directive.value(&defaults));
        assert_eq!(directive.store(&mut config, &default), Ok(()), "{}", directive.name);
        assert_eq!(directive.value(&config), default, "{}", directive.name);
    }
}

#[test]
fn each_honoured_directive_has_a_field_of_its_own() {
    let config = Config::default();
    let mut seen = BTreeSet::new();
    for directive in DIRECTIVES {
        if let Class::Honoured(field) = directive.class {
            let address = std::ptr::from_ref((field.read)(&config)).addr();
            assert!(seen.insert(address), "{}", directive.name);
        }
    }
}

#[test]
fn the_manual_lists_every_name_in_its_class() {
    for heading in ["Honoured", "Unsupported", "Ignored"] {
        let listed: BTreeSet<_> = match heading {
            "Ignored" => code_spans(section(heading).split_once("\n- ").unwrap().1).collect(),
            _ => rows(heading).flat_map(|cells| code_spans(cells[0])).collect(),
        };
        let declared: BTreeSet<_> =
            names().filter(|(_, d)| heading_for(d) == heading).map(|(name, _)| name).collect();
        let mismatched: Vec<_> = listed.symmetric_difference(&declared).collect();
        assert!(mismatched.is_empty(), "{heading}: {mismatched:?}");
    }
}

#[test]
fn the_manual_has_the_right_defaults_and_says_what_can_be_set() {
    let defaults = Config::default();
    for cells in rows("Honoured") {
        let (name, directive) = find(code_spans(cells[0]).next().unwrap().as_bytes()).unwrap();
        if let Some(default) = code_spans(cells[1]).next() {
            let mut config = defaults.clone();
            directive.store(&mut config, default.trim_matches('"').as_bytes()).unwrap();
            assert_eq!(config, defaults, "{name}");
        }
        let settable = match directive.access {
            Access::Settable => "yes",
            Access::Protected => "protected",
            Access::Immutable | Access::FileOnly => "no",
        };
        assert_eq!(cells[2], settable, "{name}");
    }
}
