use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use shardkeep_commands::acl::Channels;

use super::{Site, from_flags, get, set};
use crate::Config;

/// Rewrites with `changes`, checks that a restart sees them, and returns the file's new text.
fn rewrite(site: &Site, flags: &[&str], changes: &[(&str, &str)]) -> String {
    let config = set(&site.load(flags).unwrap(), changes).unwrap();
    config.rewrite().unwrap();
    assert_eq!(site.load(&[]).unwrap().get(&[b"*"]), config.get(&[b"*"]));
    let text = site.read("main.conf");
    config.rewrite().unwrap();
    assert_eq!(site.read("main.conf"), text, "a second rewrite changes nothing");
    text
}

#[test]
fn without_a_file_there_is_nothing_to_rewrite() {
    let error = Config::default().rewrite().unwrap_err();
    assert_eq!(error.to_string(), "The server is running without a config file");
}

#[test]
fn only_changed_lines_are_touched_and_every_comment_stays() {
    let old = "# top\ndir $DIR\nMaxClients  5\n  maxmemory 1mb  # why\n\nsave 9 1 # a\nsave 8 2 # b\nsave 7 3\n# end";
    let changes = [("maxmemory", "2147483648"), ("save", "5 5"), ("hz", "50")];
    assert_eq!(
        rewrite(&Site::with(&[("main.conf", old)]), &["--port", "1"], &changes),
        "# top\ndir $DIR\nMaxClients  5\n  maxmemory 2gb  # why\n\nsave 5 5 # a\n# b\n# end\n\
         # Added by CONFIG REWRITE\nport 1\nhz 50\n"
    );
}

#[test]
fn line_endings_and_the_byte_order_mark_stay() {
    let site = Site::with(&[("main.conf", "\u{feff}save 1 1\r\ndir $DIR\r\n")]);
    assert_eq!(
        rewrite(&site, &[], &[("save", "2 2 3 3")]),
        "\u{feff}save 2 2\r\nsave 3 3\r\ndir $DIR\r\n"
    );
}

#[test]
fn a_relative_dir_is_written_in_full() {
    let text = rewrite(&Site::with(&[("main.conf", "dir ./")]), &[], &[]);
    assert!(text.starts_with("dir /") || text.starts_with("dir \"/"), "{text}");
}

#[test]
fn any_password_survives() {
    let site = Site::with(&[("main.conf", "")]);
    let password: Vec<u8> = (0..=255).collect();
    let config =
        site.load(&[]).unwrap().with_changes(&[(b"requirepass", &password)], true).unwrap();
    config.rewrite().unwrap();
    assert_eq!(site.load(&[]).unwrap().requirepass.unwrap().as_bytes(), password);
}

#[test]
fn only_the_lines_of_changed_users_are_touched() {
    let old = "dir $DIR\nuser kept on >a\nuser changed on # why\nuser gone on\ninclude more\n";
    let site = Site::with(&[("main.conf", old), ("more", "user included on")]);
    let mut config = set(&site.load(&[]).unwrap(), &[("requirepass", "b")]).unwrap();
    config.users.remove(b"gone");
    config.users.set(b"changed", [&b"(+get ~a\"b)"[..]], Channels::None).unwrap();
    config.users.set(b"new", [], Channels::All).unwrap();
    config.rewrite().unwrap();
    let new = "dir $DIR\nuser kept on >a\nuser changed on sanitize-payload resetchannels -@all \
               \"(~a\\\"b resetchannels -@all +get)\" # why\ninclude more\n# Added by CONFIG REWRITE\n\
               requirepass b\nuser new off sanitize-payload &* -@all\n";
    assert_eq!(site.read("main.conf"), new);
    assert_eq!(site.load(&[]).unwrap().users.to_file().ok(), config.users.to_file().ok());

    config.users.remove(b"included");
    assert!(config.rewrite().unwrap_err().to_string().contains("user 'included' has changed"));
    assert_eq!(site.read("main.conf"), new);
}

#[test]
fn changes_win_over_included_files_which_stay_as_they_are() {
    let other = "timeout 2\nsave 2 2\nmaxclients 2";
    let site = Site::with(&[
        ("main.conf", "dir $DIR\ntimeout 1\nsave 1 1\ninclude other\n"),
        ("other", other),
    ]);
    assert_eq!(
        rewrite(&site, &[], &[("timeout", "0"), ("save", "3 3")]),
        "dir $DIR\ninclude other\n# Added by CONFIG REWRITE\ntimeout 0\nsave \"\"\nsave 3 3\n"
    );
    assert_eq!(site.read("other"), other);
}

#[test]
fn a_text_that_would_load_differently_is_not_written() {
    let old = "dir $DIR\ninclude *.part\n";
    let site = Site::with(&[("main.conf", old), ("a.part", "timeout 1"), ("data/file", "")]);
    let error = site.load(&["--dir", "data"]).unwrap().rewrite().unwrap_err();
    assert!(error.to_string().contains("an include would change 'timeout'"), "{error}");
    assert_eq!(site.read("main.conf"), old);
}

#[test]
fn a_file_that_was_spoilt_since_the_start_is_left_alone() {
    let site = Site::with(&[("main.conf", "")]);
    let config = site.load(&[]).unwrap();
    fs::write(site.dir.join("main.conf"), "prot 1").unwrap();
    assert!(config.rewrite().unwrap_err().to_string().contains("line 1: unknown directive 'prot'"));
    assert_eq!(site.read("main.conf"), "prot 1");
}

#[test]
fn the_file_is_replaced_whole_behind_its_link_with_its_mode() {
    let site = Site::with(&[("real/a.conf", "timeout 1\n")]);
    let real = site.dir.join("real/a.conf");
    symlink(&real, site.dir.join("main.conf")).unwrap();
    fs::set_permissions(&real, Permissions::from_mode(0o640)).unwrap();
    fs::hard_link(&real, site.dir.join("before")).unwrap();
    rewrite(&site, &[], &[("timeout", "2")]);
    assert!(site.read("real/a.conf").starts_with("timeout 2\n"));
    assert_eq!(site.read("before"), "timeout 1\n");
    assert_eq!(fs::metadata(&real).unwrap().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(site.dir.join("real")).unwrap().count(), 1);
}

#[test]
fn a_deleted_file_is_made_anew() {
    let site = Site::with(&[]);
    let config =
        Config { file: Some(site.dir.join("main.conf")), ..from_flags(&["--bind", "::1 -*"]) };
    config.rewrite().unwrap();
    assert_eq!(get(&site.load(&[]).unwrap(), "bind"), "::1 -*");
}
