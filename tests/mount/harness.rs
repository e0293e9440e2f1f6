//! A pool in a scratch directory, and ways to run commands on it under a timeout.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::database::Database;

pub const ECFS: &str = env!("CARGO_BIN_EXE_ecfs");
pub const MIB: u64 = 1 << 20;
/// Goes before a command to run it as an ordinary user.
pub const AS_NOBODY: &str = "setpriv --reuid=nobody --regid=nogroup --clear-groups";
/// While this is in the environment, `Scratch::engine` chooses PostgreSQL.
pub const ON_POSTGRES: &str = "ECFS_TEST_ON_POSTGRES";
const COMMAND_SECONDS: u64 = 600;
const TIMEOUT: Duration = Duration::from_secs(120);

/// `outcome(f, ...)` is "ok" or the name of the errno, for Python's functions and for `libc`'s.
const PYTHON_PRELUDE: &str = "
import ctypes, errno, fcntl, mmap, os, subprocess
libc = ctypes.CDLL(None, use_errno=True)
def outcome(call, *arguments):
    try:
        return errno.errorcode[ctypes.get_errno()] if call(*arguments) == -1 else 'ok'
    except OSError as error:
        return errno.errorcode[error.errno]
";

/// Holds `pool.toml`, `disks/`, `state/` and `mnt/`. Whatever is mounted inside goes when it is dropped.
pub struct Scratch(tempfile::TempDir, OnceLock<Database>);

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Requires success, and returns the output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Requires this exit code, and these words in the message.
    #[track_caller]
    pub fn fails(self, code: i32, words: &str) {
        assert!(self.code == code && self.stderr.contains(words), "exit code {}: {}", self.code, self.stderr);
    }
}

impl Scratch {
    pub fn empty() -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests need root: run ./test");
        let scratch = Self(tempfile::Builder::new().prefix("ecfs-test-").tempdir().unwrap(), OnceLock::new());
        std::fs::set_permissions(scratch.0.path(), PermissionsExt::from_mode(0o755)).unwrap();
        std::fs::create_dir(scratch.path("mnt")).unwrap();
        scratch
    }

    /// A mounted 4+2 pool on `disks/1` to `disks/6`.
    pub fn mounted() -> Self {
        let scratch = Self::empty();
        scratch
            .sh(&format!(
                "ecfs create pool.toml disks/{{1..6}} --scheme 4+2 --mount mnt {}",
                scratch.engine()
            ))
            .ok();
        scratch
    }

    /// The option of `create` for the engine that is being tested.
    pub fn engine(&self) -> String {
        std::env::var_os(ON_POSTGRES).map_or(String::new(), |_| format!("--meta '{}'", self.database().url()))
    }

    /// The test's own database, which starts on first use.
    pub fn database(&self) -> &Database {
        self.1.get_or_init(Database::start)
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(relative)
    }

    /// A command in the scratch directory, with its state directory and with `ecfs` on the PATH.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut search = vec![Path::new(ECFS).with_file_name("")];
        search.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
        // To search a changed PATH itself, `Command` would fork this large process, which is slow.
        let mut command = Command::new("/usr/bin/env");
        command.arg(program).current_dir(self.0.path()).stdin(Stdio::null());
        command.env("ECFS_STATE_DIR", self.path("state")).env("PATH", std::env::join_paths(search).unwrap());
        command.env("LC_ALL", "C.UTF-8");
        command
    }

    /// Runs a bash script that stops at its first failure.
    pub fn sh(&self, script: &str) -> Outcome {
        self.sh_within(COMMAND_SECONDS, script)
    }

    pub fn sh_within(&self, seconds: u64, script: &str) -> Outcome {
        let mut command = self.command("timeout");
        command.args(["--kill-after=10", &seconds.to_string(), "bash", "-euo", "pipefail", "-c", script]);
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Outcome {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Runs a script in a mount namespace of its own, which holds on to no other test's mounts.
    pub fn sh_unshared(&self, script: &str) -> Outcome {
        let leave_others = r#"findmnt -rno TARGET | { grep /ecfs-test- || true; } | sort -r |
                              while read -r other; do umount -cil "$(printf %b "$other")" 2>&- || true; done"#;
        std::fs::write(self.path("unshared.sh"), format!("{leave_others}\n{script}")).unwrap();
        self.sh("exec unshare --mount --propagation private bash -euo pipefail unshared.sh")
    }

    /// Runs Python in `mnt`, for system calls that no command makes, and returns what it prints.
    #[track_caller]
    pub fn python(&self, code: &str) -> String {
        let script = format!("cd mnt; /usr/bin/python3 - <<'END'\n{PYTHON_PRELUDE}\nif True:{code}\nEND");
        self.sh(&script).ok()
    }

    #[track_caller]
    pub fn mount(&self) {
        self.sh("ecfs mount pool.toml mnt").ok();
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.sh("ecfs unmount mnt").ok();
    }

    /// Mounts again with no local state, so that everything comes from the devices.
    #[track_caller]
    pub fn remount(&self) {
        self.sh("ecfs unmount mnt; rm -r state; ecfs mount pool.toml mnt").ok();
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = self.sh("ecfs status pool.toml --json");
        serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("no status: {}", outcome.stderr))
    }

    /// Sends a signal to this pool's daemon, and waits until it has gone.
    #[track_caller]
    pub fn end_daemon(&self, signal: rustix::process::Signal) {
        let pid = rustix::process::Pid::from_raw(self.status()["pid"].as_i64().unwrap() as i32).unwrap();
        let process = rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()).unwrap();
        rustix::process::pidfd_send_signal(&process, signal).unwrap();
        let mut ended = [rustix::event::PollFd::new(&process, rustix::event::PollFlags::IN)];
        assert_eq!(rustix::event::poll(&mut ended, Some(&TIMEOUT.try_into().unwrap())), Ok(1));
    }

    /// The bytes that the devices take up, without their reserves.
    #[track_caller]
    pub fn raw_bytes(&self) -> u64 {
        // A file that is freed during the walk makes du complain, but its total is still right.
        self.sh("{ du -sB1 --exclude=reserve disks || true; } | cut -f1").ok().trim().parse().unwrap()
    }

    /// The names, types, modes, owners, links, times, contents and xattrs of all that is in a directory.
    #[track_caller]
    pub fn describe(&self, directory: &str) -> String {
        self.sh(&format!(
            r"cd {directory}
              find . -mindepth 1 -printf '%p %y %m %U:%G %n %T@ %l\n' | sort | cat -v
              find . -type f -print0 | sort -z | xargs -0r md5sum | cat -v
              find . -mindepth 1 -print0 | sort -z | xargs -0r getfattr -hd -m - -e hex | cat -v"
        ))
        .ok()
    }

    /// Writes `length` bytes that depend only on `seed`.
    pub fn write_random(&self, relative: &str, length: usize, seed: u64) {
        std::fs::write(self.path(relative), random_bytes(length, seed)).unwrap();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let table = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let mount_points = table.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for mount_point in
            mount_points.filter(|mount_point| Path::new(mount_point).starts_with(self.0.path()))
        {
            let mount_point = mount_point.replace("\\040", " ");
            let _ = self.command("timeout").args(["60", ECFS, "unmount", &mount_point]).output();
            let _ = rustix::mount::unmount(&mount_point, rustix::mount::UnmountFlags::DETACH);
        }
    }
}

pub fn random_bytes(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Waits for something that the daemon does by itself.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < TIMEOUT, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(200));
    }
}
