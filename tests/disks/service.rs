//! The server as a service: slow disks under systemd's timeouts, the doctor, and control groups.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardkeep_testkit::{Server, Signal};

use crate::launch::{self, NotifySocket};
use crate::volume::{Format, Volume};

on_ext4_and_xfs!(
    systemd_is_asked_for_more_time_for_as_long_as_a_load_or_the_last_save_takes,
    the_doctor_calls_a_full_disk_a_problem,
);

fn systemd_is_asked_for_more_time_for_as_long_as_a_load_or_the_last_save_takes(format: Format) {
    let (systemd, volume) = (NotifySocket::open(false), Volume::new(format, 256));
    let dir = volume.path().display().to_string();
    // The volume must thaw before the server is dropped, or that would wait for ever.
    let mut server;
    let frozen = volume.freeze();
    server = systemd.start(&["--supervised", "systemd", "--dir", &dir, "--appendonly", "yes"]);
    for _ in 0..2 {
        let heard = systemd.read_until("STATUS=Loading");
        assert!(
            heard.contains("bytes\nEXTEND_TIMEOUT_USEC=") && !heard.contains("READY"),
            "{heard}"
        );
    }
    drop(frozen);
    systemd.read_until("READY=1\n");
    server.client().ok("SET key value");

    let frozen = volume.freeze();
    server.signal(Signal::TERM);
    systemd.read_until("STOPPING=1\n");
    for _ in 0..3 {
        systemd.read_until("STATUS=Stopping: saving the data\nEXTEND_TIMEOUT_USEC=");
    }
    drop(frozen);
    assert!(server.wait().success());
    assert!(volume.path().join("dump.rdb").exists());
}

fn the_doctor_calls_a_full_disk_a_problem(format: Format) {
    let volume = Volume::new(format, 64);
    volume.fill();
    let mut doctor = Command::new(env!("CARGO_BIN_EXE_shardkeep-admin"));
    doctor.args(["doctor", "--", "--appendonly", "yes", "--dir"]).arg(volume.path());
    let output = doctor.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.code() == Some(1) && text.contains("problem  disk-space"), "{text}");
}

/// A new control group with one controller, in either layout of /sys/fs/cgroup.
struct Group {
    path: PathBuf,
    is_unified: bool,
}

impl Group {
    fn new(controller: &str) -> Self {
        let mount = Path::new("/sys/fs/cgroup");
        let is_unified = mount.join("cgroup.controllers").exists();
        let parent = if is_unified { mount.to_owned() } else { mount.join(controller) };
        let path = parent.join(format!("shardkeep-test-{}", fastrand::u64(..)));
        fs::create_dir(&path).expect("making a control group, which needs root");
        Self { path, is_unified }
    }

    fn set(&self, file: &str, value: &str) {
        fs::write(self.path.join(file), value).expect("the controller is enabled for new groups");
    }

    fn start(&self, flags: &[&str]) -> Server {
        let prefix = format!("echo $$ >'{}/cgroup.procs'; exec", self.path.display());
        let mut server = launch::through(&prefix, flags);
        server.wait_until_loaded();
        server
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // The kernel's io_uring workers may take a moment to leave.
        for _ in 0..100 {
            if fs::remove_dir(&self.path).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

fn cpus() -> Vec<String> {
    let cpus = core_affinity::get_core_ids().unwrap();
    assert!(cpus.len() >= 2, "these tests need two CPUs");
    cpus.iter().map(|cpu| cpu.id.to_string()).collect()
}

#[test]
fn a_cpuset_gives_the_shard_count_and_the_cpus() {
    let (group, last) = (Group::new("cpuset"), cpus().pop().unwrap());
    group.set("cpuset.mems", "0");
    group.set("cpuset.cpus", &last);
    assert_eq!(launch::cpus_of_shards(&group.start(&[])), [last]);
}

#[test]
fn a_quota_gives_the_shard_count_and_leaves_the_shards_unpinned() {
    let (group, cpus) = (Group::new("cpu"), cpus());
    assert_eq!(launch::cpus_of_shards(&group.start(&[])), cpus, "without a quota");

    // One and a half CPUs, in the default period of 100 ms.
    group.set(if group.is_unified { "cpu.max" } else { "cpu.cfs_quota_us" }, "150000");
    for (flags, shards) in [(&[][..], 1), (&["--shards", "2"], 2)] {
        let lists = launch::cpus_of_shards(&group.start(flags));
        assert_eq!(lists.len(), shards);
        assert!(lists.iter().all(|list| list.contains(['-', ','])), "{lists:?}");
    }
}
