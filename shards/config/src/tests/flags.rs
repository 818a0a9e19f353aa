use super::{Site, call, from_flags, get};
use crate::{Config, ConfigError};

#[test]
fn no_arguments_give_the_defaults() {
    assert_eq!(from_flags(&[]), Config::default());
}

#[test]
fn save_is_taken_in_every_form_that_redis_takes() {
    for (args, rules) in [
        (&["--save", ""][..], ""),
        (&["--save"], ""),
        (&["--save", "--port", "1"], ""),
        (&["--save", "900", "1"], "900 1"),
        (&["--save", "900 1"], "900 1"),
        (&["--save 900 1"], "900 1"),
        (&["--save", "900", "1", "--save", "60 5"], "900 1 60 5"),
    ] {
        assert_eq!(get(&from_flags(args), "save"), rules, "{args:?}");
    }
}

#[test]
fn a_value_may_start_with_dashes() {
    let config = from_flags(&["--slowlog-log-slower-than", "-1", "--bind", "::1", "-127.0.0.1"]);
    assert_eq!(config.slowlog_log_slower_than_us, -1);
    assert_eq!(get(&config, "bind"), "::1 -127.0.0.1");
    for password in ["--port", "--help", "-v", "-", "--", "#a b", "\"a"] {
        assert_eq!(get(&from_flags(&["--requirepass", password]), "requirepass"), password);
    }
}

#[test]
fn a_value_may_follow_an_equals_sign() {
    assert_eq!(get(&from_flags(&["--requirepass=a=b c"]), "requirepass"), "a=b c");
}

#[test]
fn flags_override_the_file() {
    let site = Site::with(&[("main.conf", "port 1\ntimeout 2\nsave 9 9\ncluster-enabled yes")]);
    let config =
        site.load(&["--port", "3", "--save", "5", "5", "--cluster-enabled", "no"]).unwrap();
    assert_eq!(["port", "timeout", "save"].map(|name| get(&config, name)), ["3", "2", "5 5"]);
}

#[test]
fn standard_input_comes_before_the_flags_wherever_the_dash_is() {
    for args in [["-", "--port", "3"], ["--port", "3", "-"]] {
        let config = call(&args, b"port 1\ntimeout 2").unwrap().config;
        assert_eq!((config.port, config.timeout_seconds, config.file), (3, 2, None));
    }
}

#[test]
fn help_and_version_are_handed_to_the_caller() {
    let version = concat!("shardkeep ", env!("CARGO_PKG_VERSION"));
    for (args, expected) in [
        (&["-h"][..], "--shards"),
        (&["absent.conf", "--port", "1", "--help"], "--shards"),
        (&["-v"], version),
        (&["--version"], version),
    ] {
        let Err(ConfigError::Help(help)) = call(args, b"") else { panic!("{args:?}") };
        assert_eq!(help.exit_code(), 0);
        assert!(help.to_string().contains(expected), "{help}");
    }
}

#[test]
fn bad_calls_say_what_is_wrong() {
    for (args, expected) in [
        (&["--prot", "1"][..], "unknown directive 'prot'; did you mean 'port'?"),
        (&["--port"], "'port' takes a value, but has 0"),
        (&["--port", "1", "a.conf"], "'port' takes one value, but has 2"),
        (&["a.conf", "b.conf"], "argument 2 is out of place"),
        (&["-p", "1"], "argument 1 is out of place"),
        (&["--sentinel"], "does not support Sentinel mode"),
        (&["absent.conf"], "absent.conf\": No such file or directory"),
    ] {
        let error = call(args, b"").unwrap_err().to_string();
        assert!(error.starts_with("command line: ") && error.contains(expected), "{error}");
    }
}
