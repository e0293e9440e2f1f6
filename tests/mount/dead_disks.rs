//! Disks that die or are taken offline are let go, and status says what is so.

use rustix::process::Signal;

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};
use crate::network::Network;

/// Mounts a filesystem of its own on each directory.
fn make_disks(pool: &Scratch, directories: &str) {
    pool.sh(&format!(
        "for d in {directories}; do
           mkdir -p $d; truncate -s 64M $d.image; mkfs.ext4 -q $d.image; mount -o loop $d.image $d
         done"
    ))
    .ok();
}

/// Makes the filesystem on `directory` give EIO, as when its disk has dropped off the bus.
fn shut_down(pool: &Scratch, directory: &str) {
    pool.python(&format!(
        "
        EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587d, 2
        fcntl.ioctl(os.open('../{directory}', 0), EXT4_IOC_SHUTDOWN, bytes(ctypes.c_uint32(WITHOUT_FLUSHING)))"
    ));
}

fn unmount_when_free(pool: &Scratch, directory: &str) {
    eventually("the disk can be unmounted", || pool.sh(&format!("umount {directory}")).code == 0);
}

#[test]
fn dead_disks_are_reported_before_any_read_can_be_unmounted_and_rejoin() {
    let pool = Scratch::empty();
    make_disks(&pool, "disks/{1..3}");
    pool.sh("ecfs create pool.toml disks/{1..3}/ecfs --mount mnt").ok();
    pool.fill_from_source();
    pool.sh("ecfs gc mnt").ok();
    let disks = ["disks/1", "disks/2", "disks/3"];
    disks[..2].iter().for_each(|disk| shut_down(&pool, disk));
    assert_eq!(pool.sh("ecfs status mnt").code, 4);
    // With no disk left, the journal cannot move, and its files must close all the same.
    shut_down(&pool, disks[2]);
    disks.iter().for_each(|disk| unmount_when_free(&pool, disk));

    pool.sh("for d in disks/{1..3}; do mount -o loop $d.image $d; done").ok();
    pool.wait_until_healthy();
    pool.sh("echo new > source/new; cp source/new mnt/; sync mnt").ok();
    pool.remount();
    pool.verify_against_source();
}

#[test]
fn a_disk_that_fails_writes_is_not_held_and_is_still_read() {
    let pool = Scratch::empty();
    let disks: Vec<_> = (1..=2).map(|disk| FaultyDisk::mount(&pool, disk)).collect();
    pool.sh("ecfs create pool.toml disks/{1,2} --mount mnt").ok();
    pool.fill_from_source();
    pool.remount();
    disks.iter().for_each(|disk| disk.set(Fault::FailsSyncs));
    assert_ne!(pool.sh("mkdir mnt/new; sync mnt").code, 0);
    let held = format!("find /proc/{}/fd -lname '*/disks/*'", pool.status()["pid"]);
    eventually("nothing on the disks is open", || pool.sh(&held).stdout.is_empty());
    pool.sh("cmp source/large mnt/large").ok();
    disks.iter().for_each(|disk| disk.set(Fault::None));
    pool.wait_until_healthy();
}

#[test]
fn a_node_lets_go_of_a_disk_that_is_dead_or_offline() {
    let network = Network::new(1);
    let pool = &network.pool;
    pool.sh("mkdir -p disks/1/d{1..3}").ok();
    make_disks(pool, "disk");
    pool.sh("mount --move disk disks/1/d1").ok();
    network.start_node(1);
    pool.sh("ecfs create pool.toml ecfs://198.18.0.1:7300/d{1..3} --secret-file secret --mount mnt").ok();
    pool.fill_from_source();

    pool.sh("ecfs device offline mnt 0").ok();
    unmount_when_free(pool, "disks/1/d1");
    pool.sh("mount -o loop disk.image disks/1/d1; ecfs device online mnt 0").ok();
    pool.wait_until_healthy();

    pool.sh("echo new > source/new; cp source/new mnt/; sync mnt").ok();
    shut_down(pool, "disks/1/d1");
    unmount_when_free(pool, "disks/1/d1");
    pool.sh("mount -o loop disk.image disks/1/d1").ok();
    pool.wait_until_healthy();
    pool.verify_against_source();
}

#[test]
fn an_offline_device_is_left_alone_across_mounts_until_it_is_brought_online() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("ecfs device offline mnt disks/3; flock -n disks/3 true").ok();
    assert_eq!(
        pool.sh(&format!("find /proc/{}/fd -lname '*/disks/3*' || true", pool.status()["pid"])).ok(),
        ""
    );
    let before = pool.fingerprint("disks/3");
    pool.sh("cp source/large source/more; cp source/more mnt/").ok();
    pool.remount();
    pool.sh("ecfs unmount mnt; ecfs device offline pool.toml 3").ok();
    // An offline device is known by its label, so it stays offline at another path.
    pool.sh("mv disks/3 swap; mv disks/1 disks/3; mv swap disks/1; ecfs device online pool.toml 3").ok();
    assert_eq!(pool.state_of_disk(3), "offline");
    pool.sh("mv disks/1 swap; mv disks/3 disks/1; mv swap disks/3; ecfs mount pool.toml mnt").ok();
    let status = pool.status();
    assert!(status["health"] == "degraded" && status["devices"][2]["state"] == "offline", "{status}");
    let changed = |listed: String| listed.lines().filter(|line| !before.contains(line)).count();
    assert_eq!(changed(pool.fingerprint("disks/3 -mindepth 1")), 0);

    pool.sh(status["next_steps"][0]["command"].as_str().unwrap()).ok();
    pool.sh("ecfs repair mnt; test ! -e pool.toml.offline").ok();
    pool.verify_against_source();
}

#[test]
fn a_device_that_reads_or_writes_need_is_not_taken_offline() {
    let pool = Scratch::empty();
    pool.sh("ecfs create mirror.toml mirror/{1,2}; ecfs create pool.toml disks/{1..6} --mount mnt").ok();
    pool.sh("ecfs device offline mirror.toml 0").fails(1, "writes would stop");
    pool.sh("ecfs device offline mnt 9").fails(1, "no device \"9\"");
    pool.fill_from_source();
    pool.sh("ecfs gc mnt; ecfs device offline mnt 0; ecfs device offline mnt 1").ok();
    pool.sh("ecfs device offline mnt 2").fails(1, "some data could not be read");
    assert_eq!(pool.state_of_disk(3), "online");

    // Offline devices can be brought online even if the pool cannot be opened without them.
    pool.sh("ecfs unmount mnt; mv disks/6 away; mv disks/5 away5").ok();
    assert_eq!(pool.status()["health"], "damaged");
    pool.sh("ecfs device online pool.toml 0 || true; ecfs device online pool.toml 1 || true").ok();
    pool.sh("test ! -e pool.toml.offline; mv away disks/6; mv away5 disks/5; ecfs repair pool.toml").ok();
}

#[test]
fn an_offline_device_is_replaced_at_its_own_location() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("ecfs device offline mnt 0; rm -r disks/1; ecfs device replace mnt 0 disks/1; ecfs repair mnt")
        .ok();
    pool.remount();
    assert_eq!(pool.status()["health"], "healthy");
    pool.verify_against_source();
}

#[test]
fn status_notices_a_dead_daemon_and_names_the_command_that_mends_it() {
    let pool = Scratch::mounted();
    pool.sh("echo text > mnt/file; sync mnt").ok();
    pool.end_daemon(Signal::KILL);
    pool.sh("ecfs status mnt").fails(1, "ecfs mount \"");
    assert_eq!(pool.sh("ecfs status pool.toml").code, 3);
    pool.sh(pool.status()["next_steps"][0]["command"].as_str().unwrap()).ok();
    assert_eq!(pool.sh("cat mnt/file").ok(), "text\n");
}
