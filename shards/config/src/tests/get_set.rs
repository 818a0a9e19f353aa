use super::{Site, from_flags, get, set};
use crate::Config;

fn names(patterns: &[&[u8]]) -> Vec<&'static str> {
    Config::default().get(patterns).into_iter().map(|(name, _)| name).collect()
}

#[test]
fn get_matches_patterns_and_aliases_in_any_case_once() {
    assert_eq!(names(&[b"APPENDF*", b"appendfsync"]), ["appendfilename", "appendfsync"]);
    assert_eq!(names(&[b"list-max-*-size"]), ["list-max-listpack-size", "list-max-ziplist-size"]);
}

#[test]
fn get_shows_hidden_directives_by_name_and_file_only_ones_never() {
    assert_eq!(names(&[b"key-load-delay"]), ["key-load-delay"]);
    assert!(names(&[b"key-load-*", b"include", b"rename-command", b"vm-*", b"nope"]).is_empty());
}

#[test]
fn values_come_back_in_the_spelling_of_redis() {
    for (name, given, shown) in [
        ("maxmemory", "1KB", "1024"),
        ("maxmemory-clients", "1KB", "1024"),
        ("maxmemory-clients", "5%", "5%"),
        ("maxmemory-policy", "AllKeys-LFU", "allkeys-lfu"),
        ("save", "5 1", "5 1"),
        ("save", "", ""),
        ("requirepass", "a b", "a b"),
        ("shutdown-on-sigint", "force NOSAVE", "nosave force"),
        ("shutdown-on-sigterm", "default", "default"),
        ("notify-keyspace-events", "Exg", "gxE"),
        ("notify-keyspace-events", "mEKg$lshzxetd", "AKEm"),
        ("hash-max-ziplist-value", "1k", "1000"),
        ("latency-tracking-info-percentiles", "50.0 99.90", "50 99.9"),
        (
            "client-output-buffer-limit",
            "replica 1kb 2 3",
            "normal 0 0 0 slave 1024 2 3 pubsub 33554432 8388608 60",
        ),
    ] {
        assert_eq!(get(&set(&Config::default(), &[(name, given)]).unwrap(), name), shown);
    }
}

#[test]
fn an_empty_password_means_none() {
    let config = set(&from_flags(&["--requirepass", "a"]), &[("requirepass", "")]).unwrap();
    assert_eq!(config.requirepass, None);
}

#[test]
fn refusals_have_the_texts_of_redis() {
    for (name, value, cause) in [
        ("Databases", "1", "can't set immutable config"),
        ("dbfilename", "a", "can't set protected config"),
        ("appendonly", "1", "argument must be 'yes' or 'no'"),
        ("timeout", "+1", "argument couldn't be parsed into an integer"),
        ("lua-time-limit", "", "argument couldn't be parsed into an integer"),
        ("maxmemory-samples", "65", "argument must be between 1 and 64 inclusive"),
        ("maxmemory", "1.5gb", "argument must be a memory value"),
        ("maxmemory", "99999999999gb", "argument must be a memory value"),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
        ("save", "0 1", "Invalid save parameters"),
        ("notify-keyspace-events", "Q", "Invalid event class character. Use 'Ag$lshzxeKEtmdn'."),
        (
            "shutdown-on-sigint",
            "save nosave",
            "shutdown options SAVE and NOSAVE can't be used simultaneously",
        ),
        (
            "client-output-buffer-limit",
            "normal 1",
            "Wrong number of arguments in buffer limit configuration.",
        ),
        ("maxmemory-clients", "101%", "percentage argument must be less or equal to 100"),
        ("oom-score-adj-values", "1 2", "wrong number of arguments"),
        ("rdma-port", "1", "shardkeep does not support RDMA"),
    ] {
        assert_eq!(
            set(&Config::default(), &[(name, value)]).unwrap_err().to_string(),
            format!("CONFIG SET failed (possibly related to argument '{name}') - {cause}")
        );
    }
}

#[test]
fn names_are_checked_before_values() {
    let error =
        |name| set(&Config::default(), &[("hz", "x"), (name, "1")]).unwrap_err().to_string();
    assert!(error("HZ").ends_with("'HZ') - duplicate parameter"));
    assert_eq!(
        error("include"),
        "Unknown option or number of arguments for CONFIG SET - 'include'"
    );
    assert!(error("a\r\nb").ends_with(r"'a\r\nb'"));
}

#[test]
fn several_changes_apply_together_or_not_at_all() {
    let config = set(&Config::default(), &[("timeout", "5"), ("maxclients", "6")]).unwrap();
    assert_eq!((config.timeout_seconds, config.maxclients), (5, 6));
    assert!(set(&config, &[("timeout", "7"), ("maxclients", "0")]).is_err());
}

#[test]
fn protected_directives_follow_enable_protected_configs() {
    for (setting, expected) in
        [("no", [false, false]), ("local", [true, false]), ("yes", [true, true])]
    {
        let config = from_flags(&["--enable-protected-configs", setting]);
        let allowed = |local| config.with_changes(&[(b"dbfilename", b"a.rdb")], local).is_ok();
        assert_eq!([true, false].map(allowed), expected, "{setting}");
    }
}

#[test]
fn a_new_dir_must_exist_and_a_dump_must_stay_inside_it() {
    let site = Site::with(&[("main.conf", "dir $DIR\nenable-protected-configs yes"), ("a/b", "")]);
    let config = site.load(&[]).unwrap();
    assert_eq!(set(&config, &[("dir", "a")]).unwrap().dir, site.dir.join("a"));
    let error = |name, value| set(&config, &[(name, value)]).unwrap_err().to_string();
    assert!(error("dir", "gone").ends_with("'dir') - No such file or directory"));
    assert!(error("dbfilename", "../a").ends_with("dbfilename can't be a path, just a filename"));
}
