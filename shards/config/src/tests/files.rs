use super::{Site, call, error_in, from_text, get};
use crate::{AppendFsync, Config, FileMode, Password};

#[test]
fn an_empty_file_gives_the_defaults() {
    let loaded = call(&["-"], b"\n# nothing\n").unwrap();
    assert_eq!(loaded.config, Config::default());
    assert!(loaded.notes.is_empty());
}

#[test]
fn case_units_quotes_and_old_names_are_understood() {
    let config = from_text(
        r#"MaxMemory 2GB
           auto-aof-rewrite-min-size 5m
           APPENDFSYNC Always
           appendonly YES
           dbfilename 'my dump.rdb'
           requirepass "a\x20b\n"
           lua-time-limit 7
           unixsocketperm 0770
           rename-command FLUSHALL ""
           rename-command CONFIG Knobs"#,
    );
    assert_eq!(config.maxmemory_bytes, 2 << 30);
    assert_eq!(config.auto_aof_rewrite_min_size_bytes, 5_000_000);
    assert_eq!((config.appendonly, config.appendfsync), (true, AppendFsync::Always));
    assert_eq!(config.dbfilename, "my dump.rdb");
    assert_eq!(config.requirepass, Some(Password::new("a b\n")));
    assert_eq!(config.busy_reply_threshold_ms, 7);
    assert_eq!(config.unixsocketperm, FileMode(0o770));
    let renamed = [("flushall".into(), "".into()), ("config".into(), "knobs".into())];
    assert_eq!(config.rename_command, renamed);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "# caf\u{e9}\nport 7000\nsave 900 1\nrequirepass p\u{e4}ss";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let variants = [
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into(),
        text.replace(' ', " \t").replace('\n', " \n\n\t").into(),
        text.replace("save", "\u{feff}save").into(),
        format!("\u{feff}{text}").into(),
        [b"# \xc5\xe4\xd6\xc3\n", text.as_bytes(), b" #\xc3\xdc\xc2\xeb '"].concat(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    let expected = from_text(text);
    assert_eq!(expected.port, 7000);
    for variant in variants {
        assert_eq!(from_text(&variant), expected, "{}", variant.escape_ascii());
    }
}

#[test]
fn undecodable_files_are_refused_with_the_way_out() {
    for bytes in [&b"#\0\n\0p\0"[..], b"\xff\xfep", b"\xff\xfe\x00\xd8"] {
        assert!(error_in(bytes).ends_with("save it as UTF-8"));
    }
}

#[test]
fn a_comment_may_follow_the_value() {
    let config = from_text("save 900 1  #it's a note\nbind ::1 # here\nrename-command a #b # c");
    assert_eq!(get(&config, "save"), "900 1");
    assert_eq!(get(&config, "bind"), "::1");
    assert_eq!(config.rename_command, [("a".into(), "#b".into())]);
}

#[test]
fn a_password_may_hold_a_hash_mark() {
    for (written, password) in
        [("#a", "#a"), ("a#b", "a#b"), ("#a #b", "#a"), ("'a #b' #c", "a #b")]
    {
        assert_eq!(get(&from_text(format!("requirepass {written}")), "requirepass"), password);
    }
}

#[test]
fn save_lines_add_up_and_an_empty_one_clears_them() {
    assert_eq!(get(&from_text("save 9 1\nsave 3 10 2 0"), "save"), "9 1 3 10 2 0");
    assert_eq!(get(&from_text("save 9 1\nsave \"\"\nsave 3 10"), "save"), "3 10");
    assert_eq!(from_text("save 9 1\nsave ''").save, []);
}

#[test]
fn bind_takes_wildcards_ipv6_and_optional_addresses() {
    let bind = from_text("bind * -::* 127.0.0.1 -::1").bind;
    let found: Vec<_> =
        bind.iter().map(|a| format!("{} {}", a.resolve(1).unwrap(), a.optional)).collect();
    assert_eq!(found, ["0.0.0.0:1 false", "[::]:1 true", "127.0.0.1:1 false", "[::1]:1 true"]);
    assert_eq!(from_text("bind localhost fe80::1%lo").bind.len(), 2);
}

#[test]
fn an_error_gives_the_line_and_the_cause() {
    for (line, cause) in [
        ("apendonly yes", "unknown directive 'apendonly'; did you mean 'appendonly'?"),
        ("qqqqqq 1", "unknown directive 'qqqqqq'"),
        ("port", "'port' takes a value, but has 0"),
        ("port=1", "expected a directive's name and then a space, but found '='"),
        (
            "port\u{a0}1",
            "expected a directive's name and then a space, but found the character U+00A0",
        ),
        ("port 65536", "bad value in 'port 65536': argument must be between 0 and 65535 inclusive"),
        ("shards 0", "bad value in 'shards 0': argument must be between 1 and 1024 inclusive"),
        ("hz \"a\\nb\"", "bad value in 'hz a\\nb': argument couldn't be parsed into an integer"),
        ("bind 127.0.0.1,::1", "bad value in 'bind': Invalid bind address"),
        ("save 900", "bad value in 'save': Invalid save parameters"),
        ("rename-command a", "'rename-command' takes two values, but has 1"),
        ("logfile \"a", "a quote is left open, or is not followed by a space"),
    ] {
        assert_eq!(
            error_in(format!("# one\n{line}\n")),
            format!("standard input, line 2: {cause}")
        );
    }
}

#[test]
fn passwords_stay_out_of_errors_notes_and_debug_output() {
    for text in [
        "requirepass hunter2 hunter2",
        "requirepass \"hunter2",
        "requirepass=hunter2",
        "requirepasshunter2",
        "requirpass hunter2",
        "\"requirepass hunter2\"",
        "user bob on >hunter2",
        "user bob on hunter2",
        "user bob on <hunter2",
        "user bob on (>hunter2 +get)",
        "user default on >hunter2 ~* +@all",
        "requirepass hunter2\nmasterauth hunter2\ntls-key-file-pass hunter2",
    ] {
        let outcome = call(&["-"], text.as_bytes());
        let shown = format!("{outcome:?} {:?}", outcome.as_ref().err().map(ToString::to_string));
        assert!(!shown.contains("hunter2") && !shown.contains("104, 117"), "{shown}");
    }
}

#[test]
fn ignored_directives_are_remembered_and_named_once() {
    let text = b"hz 5\nslave-lazy-flush no\nhz 20\nreplica-lazy-flush yes\nvm-enabled no\nport 1";
    let loaded = call(&["-"], text).unwrap();
    let note = "These directives have no effect here: hz, replica-lazy-flush, vm-enabled";
    assert_eq!(loaded.notes, [note]);
    assert_eq!([get(&loaded.config, "hz"), get(&loaded.config, "slave-lazy-flush")], ["20", "yes"]);
}

#[test]
fn unsupported_directives_pass_only_with_harmless_values() {
    assert_eq!(from_text("cluster-enabled no\nslaveof NO ONE\ntls-port 0\naclfile ''").port, 6379);
    for line in ["cluster-enabled yes", "loadmodule a.so x", "tls-auth-clients-user CN"] {
        let error = error_in(format!("{line}\nport 1"));
        assert!(error.starts_with("standard input, line 1: cannot honour"), "{error}");
    }
}

#[test]
fn requirepass_applies_unless_the_default_users_line_has_passwords() {
    let sha256_of_abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    for (text, admitted) in [
        ("user default on nopass ~* &* +@all # all".into(), [true, true]),
        ("user default on nopass ~* &* +@all\nrequirepass x".into(), [false, true]),
        (format!("requirepass x\nuser default on #{sha256_of_abc} ~* &* +@all"), [true, false]),
        ("user other on nopass\nrequirepass x".into(), [false, true]),
        ("user default off\nrequirepass x".into(), [false, false]),
    ] {
        let users = from_text(&text).users;
        let admits = |password: &str| users.log_in(b"default", password.as_bytes()).is_some();
        assert_eq!(["abc", "x"].map(admits), admitted, "{text}");
    }
}

#[test]
fn a_bad_user_line_is_named() {
    for (line, cause) in [
        ("user b +nothing", "'+nothing': Unknown command"),
        ("user b (+get", "Unmatched parenthesis"),
        ("user a off", "Duplicate user 'a'"),
        ("user", "takes a value"),
    ] {
        let error = error_in(format!("user a on\n{line}"));
        assert!(error.contains("line 2: ") && error.contains(cause), "{error}");
    }
    assert!(error_in("user a on\naclfile users.acl").contains("line 1: users are defined both"));
}

#[test]
fn includes_apply_in_place_and_wildcards_in_alphabetical_order() {
    let site = Site::with(&[
        (
            "main.conf",
            "dir $DIR\nport 1\ninclude d/*.conf\ninclude none/*\ninclude t\ninclude t\nhz 4",
        ),
        ("d/b.conf", "port 3\nsave 2 2"),
        ("d/a.conf", "port 2\nsave 1 1\nhz 2"),
        ("d/.hidden.conf", "nonsense"),
        ("t", "timeout 9"),
    ]);
    let config = site.load(&[]).unwrap();
    assert_eq!(
        ["port", "save", "hz", "timeout"].map(|n| get(&config, n)),
        ["3", "1 1 2 2", "4", "9"]
    );
    assert_eq!(config.file, Some(site.dir.join("main.conf")));
}

#[test]
fn include_errors_name_the_file_at_fault() {
    for (other, expected) in [
        ("\ninclude $DIR/main.conf", r#"$DIR/other, line 2: "$DIR/main.conf" includes itself"#),
        (
            "include $DIR/x",
            r#"$DIR/other, line 1: cannot read "$DIR/x": No such file or directory"#,
        ),
    ] {
        let site = Site::with(&[("main.conf", "include $DIR/other"), ("other", other)]);
        assert_eq!(site.load(&[]).unwrap_err(), expected);
    }
}

#[test]
fn dir_becomes_absolute_and_must_be_a_directory() {
    assert_eq!(from_text("dir ./").dir, std::env::current_dir().unwrap());
    let site = Site::with(&[("main.conf", "dir $DIR/gone"), ("data/file", "")]);
    let error =
        r#"$DIR/main.conf, line 1: cannot use "$DIR/gone" as 'dir': No such file or directory"#;
    assert_eq!(site.load(&[]).unwrap_err(), error);
    let top = site.dir.to_str().unwrap();
    assert_eq!(site.load(&["--dir", top, "--dir", "data/"]).unwrap().dir, site.dir.join("data"));
    let error = site.load(&["--dir", top, "--dir", "data/file"]).unwrap_err();
    assert!(error.ends_with("Not a directory"), "{error}");
}
