//! Locks, leases and owners: a pool has one writer at a time, and no other user can keep its owner out.

use rustix::process::Signal;

use crate::faulty_disk::FaultyDisk;
use crate::harness::{AS_NOBODY, ECFS, Scratch, eventually};

const ON_HOST_B: &str = "ECFS_STATE_DIR=$PWD/state-b";

/// `disks/N` and `view/N` are the same directories, through mounts that share no locks, as two hosts' do.
fn shared_by_two_hosts(pool: &Scratch) -> Vec<FaultyDisk> {
    let both = |disk| [FaultyDisk::mount(pool, disk), FaultyDisk::mount_at(pool, disk, "view")];
    (1..=2).flat_map(both).collect()
}

#[test]
fn a_writer_on_a_network_filesystem_keeps_other_hosts_out_and_its_own_host_takes_over_at_once() {
    let pool = Scratch::empty();
    let _disks = shared_by_two_hosts(&pool);
    pool.sh("ecfs create pool.toml disks/{1,2} --mount mnt; echo text > mnt/file; sync mnt; mkdir b").ok();
    pool.sh(&format!("sed s,disks/,view/, pool.toml > client.toml; {ON_HOST_B} ecfs mount client.toml b"))
        .fails(1, "in use by another ecfs process");

    pool.end_daemon(Signal::KILL);
    assert_eq!(
        pool.sh("rm -r state; ecfs mount pool.toml mnt; cat mnt/file; ecfs unmount mnt").ok(),
        "text\n"
    );
    let before = pool.fingerprint("platters");
    pool.sh(&format!("{ON_HOST_B} ecfs mount client.toml b -o ro; grep -q text b/file; ecfs unmount b")).ok();
    assert_eq!(pool.fingerprint("platters"), before);
    assert_eq!(pool.sh("find platters -name 'holder.*'").ok(), "");
}

#[test]
fn a_writer_that_has_slept_through_its_lease_says_that_it_was_taken_over() {
    let pool = Scratch::empty();
    let _disks = shared_by_two_hosts(&pool);
    pool.sh("ecfs create pool.toml disks/{1,2} --mount mnt; echo text > mnt/file; sync mnt; mkdir b").ok();
    let signal = pool.signaller("mnt");
    signal(Signal::STOP);
    let mount = format!("sed s,disks/,view/, pool.toml > client.toml; {ON_HOST_B} ecfs mount client.toml b");
    eventually("the other has taken over", || pool.sh(&mount).code == 0);
    signal(Signal::CONT);
    eventually("it knows", || pool.status()["taken_over"] == true);
    pool.sh("ecfs gc mnt").fails(1, "has taken the pool over");
    pool.sh(&format!("grep -q text b/file; {ON_HOST_B} ecfs unmount b")).ok();
    assert!(pool.sh("ecfs status mnt").stdout.contains("umount -i"));
}

#[test]
fn another_users_lock_on_a_device_keeps_no_mount_out_and_lets_no_second_one_in() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3}; mkdir b; touch locked").ok();
    let stay = "while [ -e locked ]; do sleep 0.1; done";
    pool.sh(&format!(
        "{AS_NOBODY} flock -x disks/1 sh -c '{stay}' &> /dev/null &
         {AS_NOBODY} flock -s disks/2 sh -c '{stay}' &> /dev/null &
         {AS_NOBODY} bash -c 'exec 3< disks/3; flock 3; {stay}' &> /dev/null &"
    ))
    .ok();
    let free = || pool.sh("for d in disks/*; do flock -n $d echo $d || true; done").ok();
    eventually("all are locked", || free().is_empty());
    pool.mount();
    assert_eq!(pool.status()["health"], "healthy");
    pool.sh(&format!("cp pool.toml b.toml; {ON_HOST_B} ecfs mount b.toml b")).fails(1, "in use by another");

    // The first release knows only the directory's lock, so the mount takes it once it is free.
    let (pid, _) = (pool.status()["pid"].clone(), pool.sh("rm locked").ok());
    let taken = format!(
        "for d in disks/*; do grep -qE \"^[0-9]+: FLOCK .* {pid} .*:$(stat -c %i $d) \" /proc/locks; done"
    );
    eventually("the mount has the locks", || pool.sh(&taken).code == 0);
    assert_eq!(free(), "");
}

#[test]
fn root_leaves_a_users_pool_to_its_owner() {
    let pool = Scratch::empty();
    pool.sh_unshared(&format!(
        "mount -t tmpfs tmpfs /var/lib; cp '{ECFS}' ecfs; install -d -o nobody home; cd home
         export ECFS_STATE_DIR=$PWD/state; umask 077
         {AS_NOBODY} ../ecfs create pool.toml disks/{{1..3}}
         ecfs mount pool.toml ../mnt; head -c 5M /dev/urandom > ../mnt/file; ecfs unmount ../mnt
         rm -r state disks/1/objects-* disks/2/label.2; ecfs scrub pool.toml
         ecfs device add pool.toml more/4; ecfs repair pool.toml; ecfs device offline pool.toml 0
         test -z \"$(find . ! -user nobody | tee /dev/stderr)\"
         {AS_NOBODY} ../ecfs device online pool.toml 0; {AS_NOBODY} ../ecfs scrub pool.toml"
    ))
    .ok();
}

#[test]
fn a_state_directory_that_another_user_made_or_can_write_to_is_refused() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3}; cp -a state own").ok();
    for change in ["chown nobody state/*", "chmod g+w state/*", "chown nobody state", "chmod 777 state"] {
        pool.sh(&format!("rm -r state; cp -a own state; {change}")).ok();
        for command in ["mount pool.toml mnt", "status pool.toml"] {
            pool.sh(&format!("ecfs {command}")).fails(1, "another user");
        }
    }
    pool.sh("chmod 1777 state; ecfs mount pool.toml mnt").ok();
}

#[test]
fn a_device_inside_the_pool_is_refused_through_a_bind_mount() {
    let pool = Scratch::empty();
    let inside = "is inside the mount point";
    pool.sh("mkdir covered live mnt/part; mount --bind mnt/part covered").ok();
    pool.sh("ecfs create bad.toml covered/1 other --mount mnt").fails(1, inside);
    pool.sh("ecfs create bad.toml covered/1 other; ecfs mount bad.toml mnt").fails(1, inside);
    pool.sh("ecfs create pool.toml disks/{1..3} --mount mnt; mkdir mnt/d; mount --bind mnt/d live").ok();
    for device in ["live", "live/4", "covered/4"] {
        pool.sh(&format!("ecfs device add pool.toml {device}")).fails(1, inside);
    }
}
