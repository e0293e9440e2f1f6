//! sync(2), which reaches every daemon of the host. No test here calls it while a daemon of its own can hold it up
//! for good, so each waits only as long as other tests keep theirs stopped.

use rustix::process::Signal;

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{AS_NOBODY, Scratch, eventually};

/// How many loop devices relay sync to this pool.
fn relays(pool: &Scratch) -> u64 {
    pool.number("losetup -nlO BACK-FILE | { grep -c \"ecfs sync .* $PWD/mnt\" || true; }")
}

/// From Linux 7.4 a mount hears sync itself.
fn relays_needed(pool: &Scratch) -> u64 {
    pool.sh("{ echo 7.4; uname -r; } | sort -CV").code.min(1) as u64
}

/// The file `log` then has the daemon's messages, and each request of the kernel.
fn remount_with_log(pool: &Scratch) {
    pool.sh("ecfs unmount mnt; ECFS_LOG=info,fuser=debug ecfs mount --foreground pool.toml mnt &> log &
             until grep -qs 'is mounted on' log; do sleep 0.05; done")
        .ok();
}

/// The disks hang until the daemon has heard of the sync, and are slow after that. So the background commit cannot
/// have saved the file unless `sync` has waited.
#[test]
fn what_was_written_before_sync_survives_a_kill() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.write_random("source", 100_001, 1);
    remount_with_log(&pool);
    assert_eq!(pool.sh("findmnt -rno FSTYPE,SOURCE mnt | sed s,$PWD/,,").ok(), "fuse.ecfs pool.toml\n");
    let daemon = pool.status()["pid"].clone();
    let set = |fault| disks.iter().for_each(|disk| disk.set(fault));
    set(Fault::Hangs);
    std::thread::scope(|threads| {
        let script = format!("cp source mnt/file; {AS_NOBODY} sync; kill -9 {daemon}");
        let pool = &pool;
        let synced = threads.spawn(move || pool.sh(&script).ok());
        let is_heard = || pool.sh("grep -w SYNCFS log").code == 0;
        eventually("sync has been heard or has returned", || synced.is_finished() || is_heard());
        set(Fault::SyncsSlowly);
    });
    set(Fault::None);
    pool.sh("ecfs mount pool.toml mnt; cmp source mnt/file").ok();
}

#[test]
fn the_relay_goes_with_its_daemon_and_a_read_only_mount_has_none() {
    let pool = Scratch::mounted();
    assert_eq!(relays(&pool), relays_needed(&pool));
    pool.end_daemon(Signal::KILL);
    eventually("the killed daemon's relay has gone", || relays(&pool) == 0);
    pool.sh("ecfs mount pool.toml mnt; ecfs unmount mnt; ecfs mount -o ro pool.toml mnt").ok();
    eventually("the unmounted daemon's relay has gone", || relays(&pool) == 0);
}

#[test]
fn sync_does_not_wait_for_a_stopped_daemon_that_has_been_detached() {
    let pool = Scratch::mounted();
    remount_with_log(&pool);
    let (daemon, has_relay) = (pool.status()["pid"].clone(), relays_needed(&pool) == 1);
    // A bind mount keeps the daemon serving. If that hears sync itself, only force frees sync of it.
    let manner = if has_relay { "--lazy" } else { "--force" };
    pool.sh(&format!(
        "mkdir bound; mount --bind mnt bound; trap 'kill -CONT {daemon}' EXIT; kill -STOP {daemon}
         ecfs unmount {manner} mnt; timeout -s KILL 240 sync"
    ))
    .ok();
    eventually("the daemon has a new relay", || {
        !has_relay || pool.sh("grep 'had stopped waiting' log").code == 0 && relays(&pool) == 1
    });
}
