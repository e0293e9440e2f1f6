//! A machine of a test's own: new namespaces and a new root, in which ecfs and its helpers are installed.
//!
//! It shares the scratch directory with the host, at the same path, and nothing else that can be
//! written. Every process and mount in it ends when it is dropped.

use std::path::Path;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal};

use crate::harness::{ECFS, Outcome, Scratch, eventually};

pub const HELPER_SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/mount-helper");
const BUILD_ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/machine.sh");
const CLEAN_ENVIRONMENT: &str = "env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin LC_ALL=C.UTF-8";

/// Runs the rest of a command as an ordinary user.
pub const AS_ANNA: &str = "setpriv --reuid=1000 --regid=1000 --clear-groups env HOME=/home/anna";

pub struct Machine<'a> {
    scratch: &'a Scratch,
    /// Ends when PID 1 does.
    unshare: Child,
}

/// Where `ecfs` and `mount-ecfs` are.
pub fn built_directory() -> &'static Path {
    Path::new(ECFS).parent().unwrap()
}

impl<'a> Machine<'a> {
    /// Boots a machine whose init is only a shell that reaps orphans.
    pub fn start(scratch: &'a Scratch) -> Self {
        let machine = Self::boot(scratch, "", "touch /run/ready; sleep infinity & wait");
        machine.wait_for("test -e /run/ready");
        machine
    }

    /// Runs the script `before` on the host, and then the script `init` as PID 1.
    pub fn boot(scratch: &'a Scratch, before: &str, init: &str) -> Self {
        let script = format!(
            "{before}
             exec {CLEAN_ENVIRONMENT} unshare --mount --pid --net --ipc --uts --cgroup --fork --kill-child \"$@\""
        );
        let mut command = scratch.command("bash");
        command.args(["-euc", &script, "boot", BUILD_ROOT]);
        command.arg(built_directory()).args(["bash", "-euc", init]).stdout(Stdio::null());
        command.stderr(std::fs::File::create(scratch.path("boot.log")).unwrap());
        Self { scratch, unshare: command.spawn().unwrap() }
    }

    fn init(&self) -> Option<i32> {
        let id = self.unshare.id();
        std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).ok()?.trim().parse().ok()
    }

    /// Waits until the machine has its own root, and then until `check` succeeds in it.
    #[track_caller]
    pub fn wait_for(&self, check: &str) {
        eventually("the machine has started", || {
            assert!(!self.has_halted(), "it has halted: {}", self.scratch.sh("cat boot.log").ok());
            self.init().is_some_and(|init| Path::new(&format!("/proc/{init}/root/run/built")).exists())
        });
        eventually(check, || self.sh(check).code == 0);
    }

    pub fn has_halted(&self) -> bool {
        let status = std::fs::read_to_string(format!("/proc/{}/stat", self.unshare.id())).unwrap();
        status.contains(") Z ")
    }

    /// Like `Scratch::sh`, but inside. Local state is in its usual places.
    pub fn sh(&self, script: &str) -> Outcome {
        self.scratch.sh(&format!(
            "exec {CLEAN_ENVIRONMENT} nsenter --target {} --mount --pid --net --ipc --uts --wdns=\"$PWD\" \
             timeout 300 bash -euo pipefail -c '{}'",
            self.init().expect("the machine has halted"),
            script.replace('\'', "'\\''")
        ))
    }
}

impl Drop for Machine<'_> {
    fn drop(&mut self) {
        match self.init().and_then(Pid::from_raw) {
            Some(init) => drop(rustix::process::kill_process(init, Signal::KILL)),
            None => drop(self.unshare.kill()),
        }
        let _ = self.unshare.wait();
    }
}
