//! How fast a real job queue finishes a fixed set of jobs.
//!
//! One process works and another produces. Each prints `ready` once it is connected, and runs until it is
//! killed. At a line on its input the producer adds the jobs one by one. Each job adds its number to `done`.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::control::PATIENCE;
use crate::figures::{Figures, metric};
use crate::progress;
use crate::target::Target;
use crate::wire::Reply;

pub const JOBS: u32 = 10_000;

#[derive(Clone, Copy)]
pub struct Library {
    interpreter: &'static str,
    file_name: &'static str,
    source: &'static str,
    /// Of its keys, if it takes one.
    prefix: &'static str,
    needs: &'static str,
}

pub const BULLMQ: Library = Library {
    interpreter: "node",
    file_name: "jobs.js",
    source: include_str!("../jobs/bullmq.js"),
    prefix: "bull",
    needs: "node, with bullmq and ioredis in NODE_PATH",
};

pub const TAGGED_BULLMQ: Library = Library { prefix: "{bull}", ..BULLMQ };

pub const SIDEKIQ: Library = Library {
    interpreter: "ruby",
    file_name: "jobs.rb",
    source: include_str!("../jobs/sidekiq.rb"),
    prefix: "",
    needs: "ruby, with the gem sidekiq",
};

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Library {
    pub fn run(&self, jobs: u32, target: &Target) -> Result<Figures> {
        let folder = tempfile::tempdir()?;
        let script = folder.path().join(self.file_name);
        fs::write(&script, self.source)?;
        let start = |role| {
            let started = self.start(&script, role, jobs, target);
            started.with_context(|| format!("this case needs {}", self.needs))
        };
        let (mut producer, mut worker) = (start("produce")?, start("work")?);

        let _note = progress::note("working");
        let mut control = target.connect()?;
        let (cpu_before, started) = (target.cpu_seconds(&mut control)?, Instant::now());
        writeln!(producer.0.stdin.as_ref().expect("it is piped"))?;
        while control.call(&["SCARD", "done"])? != Reply::Int(jobs.into()) {
            for process in [&mut producer, &mut worker] {
                if let Some(status) = process.0.try_wait()? {
                    bail!("{} ended before the jobs were done: {status}", self.interpreter);
                }
            }
            ensure!(started.elapsed() < PATIENCE, "some jobs were never done");
            thread::sleep(Duration::from_millis(10));
        }
        let mut figures = Figures::default();
        figures.add(&metric::JOB_RATE, f64::from(jobs) / started.elapsed().as_secs_f64());
        let cpu = target.cpu_seconds(&mut control)?.zip(cpu_before);
        figures.add(&metric::SERVER_CPU, cpu.map(|(after, before)| after - before));
        Ok(figures)
    }

    fn start(&self, script: &Path, role: &str, jobs: u32, target: &Target) -> Result<Running> {
        let endpoint = target.endpoint();
        let login = endpoint.password.as_ref().map(|it| format!(":{it}@")).unwrap_or_default();
        let mut command = Command::new(self.interpreter);
        command.arg(script).stdin(Stdio::piped()).stdout(Stdio::piped());
        command.env("REDIS_URL", format!("redis://{login}{}", endpoint.address));
        command.env("JOBS_COUNT", jobs.to_string());
        command.envs([("JOBS_ROLE", role), ("JOBS_PREFIX", self.prefix)]);
        let mut process = Running(command.spawn()?);
        let output = BufReader::new(process.0.stdout.as_mut().expect("it is piped"));
        let is_ready = output.lines().map_while(Result::ok).any(|line| line == "ready");
        ensure!(is_ready, "{} ended before it was ready", self.interpreter);
        Ok(process)
    }
}
