//! promtool, the Redis exporter, and the rules and dashboard in tuning/.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::{Child, Command};

use shardkeep_testkit::{cmd, promtool, redis_exporter};

use super::{Port, start};
use crate::support::data::{write, write_sample};
use crate::support::replicas::follow;
use crate::support::{Shards, WITH_AOF, bgsave, project_file, rewrite, stdout};

const RULES: &str = "tuning/prometheus-alerts.yml";
const DASHBOARD: &str = "tuning/grafana-dashboard.json";
const MANUAL: &str = "docs/monitoring.md";

fn read(path: &str) -> String {
    fs::read_to_string(project_file(path)).unwrap()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter_map(|word| word.strip_prefix("shardkeep_")).filter(|it| !it.is_empty()).collect()
}

#[test]
fn promtool_accepts_the_metrics_and_all_that_are_named_are_served() {
    // A replica that has a replica has every metric.
    let (top, below) = (Shards(1).start(&[]), Shards(1).start(&[]));
    let (server, port) = start(Shards(4), &[WITH_AOF, &["--backup-dir", "backups"]].concat());
    port.wait_for("backup_snapshots_total", |count| count > 0.0);
    let mut client = server.client();
    write_sample(&mut client, "sample");
    client.call(cmd!["EVAL", r#"return redis.error_reply('"\\ odd')"#, 0]);
    client.wait_for_background_work();
    bgsave(&mut client);
    rewrite(&mut client);
    follow(&server, &top);
    follow(&below, &server);
    port.wait_for(&format!(r#"replica_lag_bytes{{replica="127.0.0.1:{}"}}"#, below.port()), |_| {
        true
    });

    let (page, path) = (port.get("/metrics").1, server.dir().join("page"));
    fs::write(&path, &page).unwrap();
    stdout(Command::new(promtool()).args(["check", "metrics"]).stdin(File::open(path).unwrap()));
    let served = metric_names(&page);
    for file in [RULES, DASHBOARD, MANUAL] {
        let text = read(file);
        let named = metric_names(&text);
        assert!(!named.is_empty() && named.is_subset(&served), "{file}: {:?}", &named - &served);
    }
    let manual = read(MANUAL);
    let families =
        page.lines().filter_map(|line| line.strip_prefix("# TYPE shardkeep_")?.split(' ').next());
    let missing: Vec<_> = families.filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(missing.is_empty(), "{MANUAL} lacks {missing:?}");
}

#[test]
fn the_alerts_are_valid_and_fire_when_they_should() {
    let (rules, cases) = (project_file(RULES), project_file("tests/fixtures/alert-cases.yml"));
    stdout(Command::new(promtool()).args(["check", "rules", "--lint-fatal", &rules]));
    stdout(Command::new(promtool()).args(["test", "rules", &cases]));
}

#[test]
fn each_query_of_the_dashboard_parses() {
    // promtool parses the queries of rules, and JSON is YAML too.
    const AS_RULES: &str = r#"
import json, sys
panels = json.load(open(sys.argv[1]))["panels"]
queries = [target["expr"] for panel in panels for target in panel.get("targets", [])]
rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
print(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))"#;
    let rules = stdout(Command::new("python3").args(["-c", AS_RULES, &project_file(DASHBOARD)]));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, rules.replace("$__rate_interval", "1m")).unwrap();
    let verdict = stdout(Command::new(promtool()).args(["check", "rules"]).arg(file.path()));
    let count = read(DASHBOARD).matches(r#""expr":"#).count();
    assert!(count > 0 && verdict.contains(&format!(" {count} rules found")), "{verdict}");
}

struct Exporter(Child);

impl Drop for Exporter {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn the_redis_exporter_scrapes_without_errors() {
    let (server, port) = (Shards(4).start(WITH_AOF), Port::reserve());
    let replica = Shards(1).start(&[]);
    follow(&replica, &server);
    write(
        &mut server.client(),
        [
            "CONFIG SET slowlog-log-slower-than 0 latency-monitor-threshold 1",
            "SET text 7 EX 1000",
            "RPUSH list a b",
            "XADD stream * field value",
            "XGROUP CREATE stream group 0",
            "XREADGROUP GROUP group reader STREAMS stream >",
        ],
    );
    let log_path = server.dir().join("exporter.log");
    let log = File::create(&log_path).unwrap();
    let exporter = Command::new(redis_exporter())
        .env_clear()
        .arg(format!("-redis.addr=127.0.0.1:{}", server.port()))
        .arg(format!("-web.listen-address=127.0.0.1:{}", port.0.port()))
        .args(["-check-keys=*", "-check-streams=stream", "-count-keys=l*", "-ping-on-connect"])
        .args(["-export-client-list", "-include-system-metrics", "-include-config-metrics"])
        .stdout(log.try_clone().unwrap())
        .stderr(log)
        .spawn();
    let _exporter = Exporter(exporter.unwrap());
    port.wait_until_open();

    let page = port.scrape();
    for (series, value) in [
        ("redis_up", 1.0),
        (r#"redis_exporter_last_scrape_error{err=""}"#, 0.0),
        (r#"redis_db_keys{db="db0"}"#, 3.0),
        (r#"redis_db_keys_expiring{db="db0"}"#, 1.0),
        (r#"redis_commands_total{cmd="rpush"}"#, 1.0),
        (r#"redis_key_size{db="db0",key="list"}"#, 2.0),
        (r#"redis_stream_group_messages_pending{db="db0",group="group",stream="stream"}"#, 1.0),
        ("redis_connected_slaves", 1.0),
        ("redis_aof_enabled", 1.0),
    ] {
        assert_eq!(page.get(series), Some(&value), "{series}");
    }
    let log = fs::read_to_string(log_path).unwrap();
    assert!(log.lines().all(|line| line.contains("level=info")), "{log}");
}
