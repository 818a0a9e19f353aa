//! Real job queues finish their work on four shards, through a `kill -9` of the server.
//!
//! Each script queues 1,000 jobs that add their number to the set `done`, and works them off. In the
//! middle a job says so and waits for a line, which comes once the server is back.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use shardkeep_testkit::{node_with, python_with, wait_until};

use crate::support::{Shards, WITH_AOF, project_file};

const NPM_PACKAGES: &[&str] = &["bullmq@6", "ioredis@6"];

struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn finishes_every_job(mut interpreter: Command, script: &str) {
    let mut server = Shards(4).start(WITH_AOF);
    interpreter
        .arg(project_file(&format!("tests/server/scripts/{script}")))
        .arg(server.port().to_string());
    let mut worker =
        Worker(interpreter.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(worker.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "halfway"), "the worker ended early");

    let done_before = server.client().call("SCARD done").int();
    server.restart();
    let mut client = server.client();
    assert!((1..1_000).contains(&done_before) && client.call("SCARD done").int() >= done_before);
    writeln!(worker.0.stdin.as_ref().unwrap()).unwrap();
    wait_until("every job is done", || client.call("SCARD done").int() == 1_000);
}

#[test]
fn bullmq_finishes_every_job() {
    finishes_every_job(node_with(NPM_PACKAGES), "bullmq_jobs.js");
}

#[test]
fn a_queue_on_plain_ioredis_finishes_every_job() {
    finishes_every_job(node_with(NPM_PACKAGES), "ioredis_jobs.js");
}

#[test]
fn celery_finishes_every_job() {
    finishes_every_job(python_with("celery[redis]==5.7.*"), "celery_jobs.py");
}

#[test]
fn rq_finishes_every_job() {
    finishes_every_job(python_with("rq==3.1.*"), "rq_jobs.py");
}
