use shardkeep_resp::CommandList;

use super::*;
use crate::Table;

#[rustfmt::skip]
const RULES: &[&str] = &[
    "on", "off", "nopass", ">a", "<a", ">b", "resetpass", "reset", "~a*", "%R~b*", "%W~b*", "%R~*",
    "%W~*", "~*", "resetkeys", "&c*", "&*", "resetchannels", "+@all", "-@all", "+@read", "-@slow",
    "+get", "-get", "+select|1", "-select", "+config", "-config|set", "+config|get", "(+set ~s*)",
    "(", "+publish", "&d)", "clearselectors", "", "%", "+", "+|", "()", "+get|", "#", "+@",
    "db=1", "db=2,0", "resetdbs", "alldbs", "db=", "+@search", "-json.get",
];

const LINES: &[&str] =
    &["get a", "get b", "set b 1", "set s 1", "select 1", "config set a b", "publish c m", "ping"];

fn verdicts(user: &User) -> Vec<bool> {
    let passes = |line: &&str| {
        let line = CommandList::of(&line.split(' ').collect::<Vec<_>>());
        user.check_in(0, Table::get().resolve(line.get(0)).ok().unwrap(), line.get(0)).is_ok()
    };
    LINES.iter().map(passes).collect()
}

#[test]
fn any_user_is_saved_and_loaded_with_the_same_rights_and_a_bad_rule_changes_nothing() {
    let (mut random, mut users) = (fastrand::Rng::with_seed(1), Users::default());
    for _ in 0..1500 {
        let rules: Vec<_> = (0..3).map(|_| random.choice(RULES).unwrap().as_bytes()).collect();
        let before = users.clone();
        if users.set(b"u", rules, Channels::None).is_err() {
            assert!(users.is_copy_of(&before));
            continue;
        }
        let text = users.to_file().ok().unwrap();
        let loaded = Definitions::parse(&text, Channels::All).unwrap().finish(None);
        let [user, loaded] = [&users, &loaded].map(|users| users.get(b"u").unwrap());
        assert_eq!(verdicts(user), verdicts(loaded), "{}", text.escape_ascii());
        assert!(!user.is_unrestricted() || !verdicts(user).contains(&false));
    }
}

#[test]
fn a_user_that_would_read_back_otherwise_is_not_saved() {
    let mut users = Users::default();
    users.set(b"u", [&b"(~a) +get)"[..]], Channels::None).unwrap();
    assert_eq!(users.to_file().err().map(User::name), Some(&b"u"[..]));
}

#[test]
fn a_new_user_does_not_succeed_a_deleted_one_of_its_name() {
    let mut users = Users::default();
    users.set(b"u", [], Channels::None).unwrap();
    let first = users.get(b"u").unwrap().clone();
    users.set(b"u", [&b"reset"[..]], Channels::None).unwrap();
    users.replace_with(&Definitions::parse(b"user u on", Channels::None).unwrap().finish(None));
    assert!(users.successor(&first).is_some());
    assert!(users.remove(b"u"));
    users.set(b"u", [], Channels::None).unwrap();
    assert!(users.successor(&first).is_none());
}

#[test]
fn the_log_counts_repeats_for_a_minute_and_keeps_the_newest() {
    let mut log = Log::default();
    for (key, unix_ms) in [("a", 0), ("b", 1), ("a", 60_000), ("b", 60_002), ("c", 60_003)] {
        let denial = Denial::new(Reason::Key, key.as_bytes());
        log.add(Refusal::new(b"u", denial, Setting::TopLevel), unix_ms, 3);
    }
    let entries: Vec<_> = log.entries().map(|entry| (entry.id, entry.count)).collect();
    assert_eq!(entries, [(3, 1), (2, 1), (0, 2)]);
    assert_eq!([Reason::Key, Reason::Auth].map(|reason| log.count(reason)), [5, 0]);
}
