//! A pool that was mounted read-only becomes writable under its users, or stays as it was and says why.

use rustix::process::Signal;

use crate::buckets::{at, with_server};
use crate::database::AS_OTHER;
use crate::harness::Scratch;
use crate::network::Network;
use crate::nodes::three_hosts;

const READ_ONLY: &str = "ecfs unmount mnt; ecfs mount pool.toml mnt -o ro";
const WRITABLE: &str = "ecfs mount pool.toml mnt -o remount,rw";

fn mounted_read_only() -> Scratch {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh(READ_ONLY).ok();
    pool
}

#[track_caller]
fn assert_becomes_writable(pool: &Scratch) {
    pool.sh(&format!(
        "diff -r source mnt; {WRITABLE}; {WRITABLE}; seq 50000 | tee source/new > mnt/new; sync mnt; diff -r source mnt"
    ))
    .ok();
    pool.end_daemon(Signal::KILL);
    pool.sh("ecfs mount pool.toml mnt; diff -r source mnt; ecfs check mnt").ok();
}

#[track_caller]
fn assert_stays_read_only(pool: &Scratch, reason: &str) {
    pool.sh(WRITABLE).fails(1, reason);
    pool.sh("findmnt -no OPTIONS mnt | grep ^ro,; dd if=mnt/large iflag=direct bs=1M | cmp - source/large")
        .ok();
}

#[test]
fn readers_go_on_through_the_remount_and_an_open_file_outlives_its_name() {
    let pool = mounted_read_only();
    pool.sh(&format!(
        "exec 3< mnt/large
         for _ in 1 2 3; do
             until [ -e stop ]; do dd if=mnt/large iflag=direct bs=64K status=none | cmp - source/large; done &
             readers+=($!)
         done
         trap 'touch stop' EXIT
         {WRITABLE}; touch stop
         for reader in ${{readers[*]}}; do wait $reader; done
         rm mnt/large; ecfs gc mnt; dd iflag=direct bs=1M <&3 | cmp - source/large; rm source/large"
    ))
    .ok();
    assert_becomes_writable(&pool);
}

#[test]
fn a_pool_that_became_writable_repairs_itself_and_hears_sync() {
    let pool = mounted_read_only();
    pool.sh(&format!(
        "ecfs unmount mnt; rm $(find disks/1 -name '*.data'); ecfs mount pool.toml mnt -o ro; {WRITABLE}"
    ))
    .ok();
    pool.wait_until_healthy();
    pool.sh("echo last | tee source/last > mnt/last; sync").ok();
    pool.end_daemon(Signal::KILL);
    pool.verify_copy_without(&[2, 3]);
}

#[test]
fn an_encrypted_pool_becomes_writable_after_its_key_has_been_taken_away() {
    let pool = Scratch::empty();
    pool.sh("ecfs key generate key; ecfs create pool.toml disks/{1..3} --key-file key --mount mnt").ok();
    pool.fill_from_source();
    pool.sh(&format!("{READ_ONLY}; mv key away; {WRITABLE}; mv away key")).ok();
    assert_becomes_writable(&pool);
}

#[test]
fn a_pool_on_nodes_becomes_writable() {
    let network = three_hosts("");
    network.pool.sh(READ_ONLY).ok();
    assert_becomes_writable(&network.pool);
}

#[test]
fn a_pool_of_buckets_becomes_writable_unless_another_host_has_written_to_it() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    pool.sh(&format!("ecfs create pool.toml {} --mount mnt", at("{one,two,three}", 9000))).ok();
    pool.fill_from_source();
    pool.sh(READ_ONLY).ok();
    assert_becomes_writable(pool);

    pool.sh(&format!(
        "{READ_ONLY}; cp pool.toml other.toml; mkdir other; {AS_OTHER} ecfs mount other.toml other
         mv other/new other/renamed; ecfs unmount other"
    ))
    .ok();
    assert_stays_read_only(pool, "has changed since it was mounted");
}

#[test]
fn a_pool_in_postgres_becomes_writable_once_no_file_is_open() {
    let pool = Scratch::mounted_twice("");
    pool.fill_from_source();
    pool.sh(&format!("{READ_ONLY}; echo text | tee source/theirs > other/theirs")).ok();
    pool.sh(&format!("exec 3< mnt/large; {WRITABLE}")).fails(1, "files are open");
    assert_becomes_writable(&pool);
    pool.sh("diff -r source other").ok();
}

#[test]
fn a_pool_without_a_majority_of_its_devices_stays_read_only() {
    let pool = mounted_read_only();
    pool.sh(&format!("mkdir away; mv disks/[123] away; {WRITABLE}")).fails(1, "fewer than a majority");
    pool.sh(&format!("mv away/* disks; {WRITABLE}")).ok();
    assert_becomes_writable(&pool);

    let mirror = Scratch::empty();
    mirror.sh("ecfs create pool.toml disks/{1..3} --scheme 1+2 --mount mnt").ok();
    mirror.fill_from_source();
    mirror.sh("ecfs unmount mnt; rm -r disks/[12]; ecfs mount pool.toml mnt").ok();
    assert_stays_read_only(&mirror, "may not be the newest state");
}

#[test]
fn a_pool_stays_read_only_on_read_only_disks_until_those_are_remounted() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("ecfs unmount mnt; for disk in disks/[123]; do mount --bind -o ro $disk $disk; done; ecfs mount pool.toml mnt -o ro").ok();
    assert_stays_read_only(&pool, "Read-only file system");
    pool.sh("for disk in disks/[123]; do mount -o remount,bind,rw $disk; done").ok();
    assert_becomes_writable(&pool);
}

#[test]
fn a_pool_that_was_mounted_without_its_state_directory_stays_read_only() {
    let pool = mounted_read_only();
    pool.sh("ecfs unmount mnt; ECFS_STATE_DIR=$PWD/pool.toml/state ecfs mount pool.toml mnt -o ro").ok();
    assert_stays_read_only(&pool, "without its state directory");
}

#[test]
fn a_pool_whose_devices_have_lost_what_it_shows_stays_read_only_and_goes_on_showing_that() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("sync mnt; cp -a --parents disks/*/journal state; echo last > mnt/last; sync mnt/last").ok();
    pool.end_daemon(Signal::KILL);
    pool.sh(
        "ecfs mount pool.toml mnt -o ro; for copy in disks/*/journal/*; do cat state/$copy > $copy; done",
    )
    .ok();
    assert_stays_read_only(&pool, "has changed since it was mounted");
    pool.sh("rm disks/*/root*").ok();
    assert_stays_read_only(&pool, "root record");
    assert_eq!(pool.sh("cat mnt/last").ok(), "last\n");
}

#[test]
fn a_remount_that_does_not_say_rw_writes_nothing() {
    let pool = mounted_read_only();
    let before = pool.fingerprint("disks");
    pool.sh("ecfs mount pool.toml mnt -o remount,noexec; findmnt -no OPTIONS mnt | grep ^ro,.*noexec").ok();
    assert_eq!(pool.fingerprint("disks"), before);
}

#[test]
fn access_times_change_only_while_the_mount_is_writable() {
    let pool = Scratch::mounted();
    let read = |options: &str| {
        pool.number(&format!(
            "ecfs mount pool.toml mnt -o strictatime,{options}; cat mnt/file >&2; stat --cached=never -c %X mnt/file"
        ))
    };
    pool.sh("echo text > mnt/file; touch -ad @5 mnt/file; ecfs unmount mnt").ok();
    assert_eq!(read("ro"), 5);
    assert!(read("remount,rw") > 5);
    pool.sh("touch -ad @5 mnt/file").ok();
    assert_eq!(read("remount,ro"), 5);
}
