//! Unmounting and mounting while the daemon hangs. Each test waits out the timeouts of all its cases at once.

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Outcome, Scratch};
use crate::machine::{AS_ANNA, Machine};

const UNCONFIRMED: &str = "the latest changes may not be durable";

/// A pool in a directory of its own, whose daemon is stopped just after a write.
struct Stopped<'a> {
    machine: &'a Machine<'a>,
    directory: String,
    owner: &'a str,
}

impl<'a> Stopped<'a> {
    /// `owner` goes before the commands of whoever mounts.
    fn new(machine: &'a Machine<'a>, case: usize, owner: &'a str) -> Self {
        let stopped = Self { machine, directory: format!("case{case}"), owner };
        machine.sh(&format!("install -d -o {} case{case}", if owner.is_empty() { 0 } else { 1000 })).ok();
        // The last change leaves the kernel without the root's attributes, so that even a stat hangs.
        stopped
            .sh(&format!(
                r#"{owner} bash -ec 'ecfs create pool.toml disks/{{1..3}} --mount mnt; ln -s mnt link
                       ecfs status mnt --json | grep \"pid\" | tr -dc 0-9 > pid
                       echo kept > mnt/file; kill -STOP $(<pid)'
                   while grep -qv ') T ' /proc/$(<pid)/task/*/stat; do sleep 0.05; done"#
            ))
            .ok();
        stopped
    }

    fn sh(&self, script: &str) -> Outcome {
        self.machine.sh(&format!("cd {}; {script}", self.directory))
    }

    fn is_mounted(&self) -> bool {
        self.sh("grep -q \" $PWD/mnt \" /proc/mounts").code == 0
    }

    fn goes_on_and_loses_nothing(&self) {
        let owner = self.owner;
        let script = format!("kill -CONT $(<pid); {owner} ecfs mount pool.toml mnt; {owner} cat mnt/file");
        assert_eq!(self.sh(&script).ok(), "kept\n");
    }
}

fn with_machine(setup: &str, test: impl FnOnce(&Machine)) {
    let scratch = Scratch::empty();
    let machine = Machine::start(&scratch);
    machine.sh(setup).ok();
    test(&machine);
}

/// Each case has who mounts, the command that unmounts, and what that prints.
fn each_unmounts(machine: &Machine, cases: &[(&str, &str, &str)]) {
    std::thread::scope(|threads| {
        for (case, &(owner, command, words)) in cases.iter().enumerate() {
            threads.spawn(move || {
                let pool = Stopped::new(machine, case, owner);
                let outcome = pool.sh(&format!("timeout -s KILL 100 {command}"));
                let said = outcome.stderr;
                assert!(outcome.code == 0 && said.contains(words), "{command}: {}: {said}", outcome.code);
                assert!(!pool.is_mounted(), "{command}");
                pool.goes_on_and_loses_nothing();
            });
        }
    });
}

#[test]
fn lazy_and_forced_unmounts_detach_a_stopped_daemon_and_say_what_is_not_confirmed() {
    let as_anna = |command| format!("{AS_ANNA} {command}");
    with_machine("", |machine| {
        each_unmounts(
            machine,
            &[
                ("", "ecfs unmount --lazy link/", UNCONFIRMED),
                ("", "umount -l mnt", UNCONFIRMED),
                ("", "umount -f $PWD/mnt", UNCONFIRMED),
                (AS_ANNA, "umount -f mnt", UNCONFIRMED),
                (AS_ANNA, &as_anna("ecfs unmount --force mnt/"), UNCONFIRMED),
                (AS_ANNA, &as_anna("umount -l $PWD/mnt"), UNCONFIRMED),
            ],
        )
    });
}

#[test]
fn umount_detaches_a_stopped_daemon_without_the_helpers() {
    let by_anna = format!("{AS_ANNA} umount -l $PWD/mnt");
    with_machine("rm /sbin/*mount*.ecfs", |machine| {
        each_unmounts(
            machine,
            &[("", "umount -f mnt", ""), ("", "umount -l mnt", ""), (AS_ANNA, &by_anna, "")],
        )
    });
}

#[test]
fn plain_commands_name_the_way_out_of_a_stopped_daemon_and_force_frees_its_callers() {
    with_machine("mount -t fusectl fusectl /sys/fs/fuse/connections", |machine| {
        std::thread::scope(|threads| {
            threads.spawn(|| {
                let pool = Stopped::new(machine, 0, "");
                pool.sh("ecfs unmount mnt").fails(1, "ecfs unmount --force");
                assert!(pool.is_mounted());
            });
            threads.spawn(|| {
                let pool = Stopped::new(machine, 1, "");
                pool.sh("ecfs mount pool.toml mnt/").fails(1, "ecfs unmount --force");
                pool.sh("mkdir other; ECFS_STATE_DIR=state ecfs mount pool.toml other")
                    .fails(1, "does not answer");
            });
            threads.spawn(|| {
                let pool = Stopped::new(machine, 2, "");
                let way_out = format!("`kill -CONT {}`", pool.sh("cat pid").ok());
                pool.sh("umount -il mnt; ecfs mount pool.toml mnt").fails(1, &way_out);
            });
            threads.spawn(|| {
                Stopped::new(machine, 5, "").sh("ecfs job list mnt").fails(1, "does not answer");
            });
            for (case, owner) in [(3, ""), (4, AS_ANNA)] {
                threads.spawn(move || {
                    let pool = Stopped::new(machine, case, owner);
                    pool.sh(&format!("{owner} cat mnt/absent & {owner} ecfs unmount --force mnt; wait $!"))
                        .fails(1, "cat: mnt/absent");
                });
            }
        })
    });
}

#[test]
fn force_leaves_a_healthy_busy_mount_alone_but_unmounts_one_whose_disks_hang() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.unmount();
    pool.set("device_timeout = \"3s\"\nneeded_device_timeout = \"3s\"");
    pool.mount();
    pool.sh("exec 3> mnt/file; ecfs unmount --force mnt 3>&-").fails(1, "it is busy");
    disks.iter().for_each(|disk| disk.set(Fault::Hangs));
    let forced = pool.sh("echo kept > mnt/file; ecfs unmount --force mnt; ls mnt");
    disks.iter().for_each(|disk| disk.set(Fault::None));
    assert!(forced.stderr.contains(UNCONFIRMED), "{}", forced.stderr);
    assert_eq!(forced.ok(), "");
    pool.mount();
}
