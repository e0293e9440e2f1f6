//! Devices that go, come back, change places or fail, and local state that cannot be trusted.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use rustix::process::Signal;

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};

const ARCHIVES: &str = "disks -name '*.data' -size +200k";

fn filled() -> Scratch {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool
}

#[test]
fn devices_at_each_others_paths_cause_no_repair() {
    let pool = filled();
    pool.unmount();
    let before = pool.fingerprint(ARCHIVES);
    pool.sh("cd disks; mv 1 spare; mv 2 1; mv 6 2; mv spare 6").ok();
    pool.mount();
    assert_eq!(pool.status()["health"], "healthy");
    pool.verify_against_source();

    pool.sh("cd disks; mv 3 spare; mv 4 3; mv spare 4").ok();
    pool.wait_until_healthy();
    pool.sh("sleep 3; echo later | tee source/later > mnt/later").ok();
    pool.remount();
    pool.verify_against_source();
    assert_eq!(pool.fingerprint(ARCHIVES), before);
}

#[test]
fn a_device_of_another_pool_is_named_and_left_untouched() {
    let pool = filled();
    pool.sh("ecfs unmount mnt; ecfs create other.toml others/{1..6}; rm -r disks/3; mv others/3 disks/3")
        .ok();
    let before = pool.fingerprint("disks/3");
    let mounted = pool.sh("ecfs mount pool.toml mnt");
    assert!(mounted.code == 0 && mounted.stderr.contains("another pool"), "{}", mounted.stderr);
    pool.sh("cp source/large source/again; cp source/again mnt/; ecfs gc mnt; sleep 2").ok();
    assert_eq!(pool.state_of_disk(3), "missing");
    pool.remount();
    pool.verify_against_source();
    assert_eq!(pool.fingerprint("disks/3"), before);
}

#[test]
fn a_stale_device_does_not_bring_back_deleted_files() {
    let pool = filled();
    pool.sh("ecfs unmount mnt; mkdir old; cp -a disks/{1,2} old/; ecfs mount pool.toml mnt
             rm -r {source,mnt}/large {source,mnt}/small/1?; echo new | tee source/small/2 > mnt/small/2
             ecfs gc mnt; ecfs unmount mnt; rm -r disks/{1,2} state; mv old/* disks/")
        .ok();
    pool.mount();
    pool.verify_against_source();
    pool.wait_until_healthy();
    pool.unmount();
    pool.verify_copy_without(&[3, 4]);
}

#[test]
fn every_acknowledged_line_outlives_three_devices_going_and_writing_resumes_when_they_return() {
    let pool = Scratch::mounted();
    let (acknowledged, refused, stop) = (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let grows = |what: &str, count: &AtomicU64| {
        let goal = count.load(Ordering::Relaxed) + 10;
        eventually(what, || count.load(Ordering::Relaxed) >= goal);
    };
    let lines = std::thread::scope(|threads| {
        let writer = threads.spawn(|| {
            let mut lines = Vec::new();
            for line in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                if pool.sh(&format!("echo {line} >> mnt/log; sync mnt/log")).code == 0 {
                    lines.push(line.to_string());
                    acknowledged.fetch_add(1, Ordering::Relaxed);
                } else {
                    refused.fetch_add(1, Ordering::Relaxed);
                }
            }
            lines
        });
        let steps = threads.spawn(|| {
            pool.sh("mkdir away").ok();
            for disk in 1..=3 {
                grows("appends go on", &acknowledged);
                assert_eq!(refused.load(Ordering::Relaxed), 0);
                pool.sh(&format!("mv disks/{disk} away/")).ok();
                eventually("the device is missed", || pool.state_of_disk(disk) == "missing");
            }
            grows("appends are refused", &refused);
            pool.sh("mv away/* disks/").ok();
            grows("appends resume", &acknowledged);
        });
        let outcome = steps.join();
        stop.store(true, Ordering::Relaxed);
        outcome.and(writer.join()).unwrap()
    });
    pool.end_daemon(Signal::KILL);
    let log = pool.sh("rm -r state; ecfs mount pool.toml mnt; cat mnt/log").ok();
    let mut kept = log.lines();
    for line in lines {
        assert!(kept.any(|kept| kept == line), "line {line} is missing or out of order");
    }
}

#[test]
fn small_files_outlive_two_lost_devices_after_half_of_them_have_been_deleted_and_collected() {
    let pool = Scratch::mounted();
    pool.sh("mkdir source").ok();
    for number in 0..1000 {
        pool.write_random(&format!("source/{number}"), 1 + number * 17, number as u64);
    }
    pool.sh("cp -a source/. mnt/; sync mnt; rm {source,mnt}/*[13579]; ecfs gc mnt; rm -r disks/{2,3}").ok();
    pool.verify_against_source();
    pool.end_daemon(Signal::KILL);
    pool.sh("rm -r state; ecfs mount pool.toml mnt").ok();
    pool.verify_against_source();
}

#[test]
fn the_devices_alone_are_enough_with_two_of_them_lost_too() {
    let pool = filled();
    pool.sh("ecfs unmount mnt; rm -r pool.toml state disks/{1,6}
             ecfs import pool.toml disks/*; ecfs mount pool.toml mnt; diff -r source mnt
             cp source/large source/again; cp source/again mnt/")
        .ok();
    pool.remount();
    pool.verify_against_source();
}

#[test]
fn below_a_majority_changes_fail_with_the_reason_and_reads_go_on() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 2+4 --mount mnt").ok();
    pool.fill_from_source();
    pool.remount();
    pool.sh("mkdir away; mv disks/{1,2,3} away/").ok();
    eventually("the devices are missed", || pool.state_of_disk(3) == "missing");
    for change in ["echo new > mnt/new", "echo more >> mnt/large", "rm mnt/large", "mkdir mnt/new"] {
        pool.sh(change).fails(1, "Input/output error");
    }
    assert!(pool.status()["warnings"].to_string().contains("writing needs 4 devices, and 3 are online"));
    pool.verify_against_source();

    pool.unmount();
    let mounted = pool.sh("rm -r state; ecfs mount pool.toml mnt");
    assert!(mounted.code == 0 && mounted.stderr.contains("read-only"), "{}", mounted.stderr);
    pool.sh("touch mnt/new").fails(1, "Read-only file system");
    pool.verify_against_source();
}

#[test]
fn once_journal_writes_fail_so_do_changes_until_the_disks_recover() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.fill_from_source();
    disks.iter().for_each(|disk| disk.set(Fault::FailsJournalWrites));
    pool.sh("touch mnt/doubtful; sync mnt").fails(1, "Input/output error");
    for change in ["mkdir mnt/refused", "rm mnt/large", "echo more >> mnt/large", "mv mnt/small mnt/moved"] {
        pool.sh(change).fails(1, "Input/output error");
    }
    assert!(pool.status()["warnings"].to_string().contains("changes are refused"));
    pool.sh("cmp source/large mnt/large").ok();
    pool.sh("ecfs unmount mnt").fails(1, "cannot be made durable");

    disks.iter().for_each(|disk| disk.set(Fault::None));
    eventually("changes are accepted", || pool.sh("touch {source,mnt}/doubtful; sync mnt").code == 0);
    pool.end_daemon(Signal::KILL);
    pool.sh("rm -r state; ecfs mount pool.toml mnt").ok();
    pool.verify_against_source();
}

#[test]
fn disks_that_fail_their_syncs_are_not_counted_on() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    disks[..2].iter().for_each(|disk| disk.set(Fault::FailsSyncs));
    pool.fill_from_source();
    assert_eq!(pool.status()["health"], "degraded");
    pool.end_daemon(Signal::KILL);
    pool.verify_copy_without(&[1, 2]);
}

#[test]
fn reads_go_around_two_disks_that_return_errors() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.fill_from_source();
    for pair in disks.chunks(2) {
        pool.remount();
        pair.iter().for_each(|disk| disk.set(Fault::FailsReads));
        pool.verify_against_source();
        pool.remount();
        pool.verify_against_source();
        pair.iter().for_each(|disk| disk.set(Fault::None));
    }
}

#[test]
fn a_damaged_or_outdated_index_is_never_believed() {
    let pool = filled();
    pool.sh("ecfs unmount mnt; cp state/*/index outdated; ecfs mount pool.toml mnt
             for top in source mnt; do rm $top/small/7; mkdir $top/many; touch $top/many/{1..2000}; done
             ecfs unmount mnt")
        .ok();
    let index = pool.path(pool.sh("ls state/*/index").ok().trim());
    let intact = std::fs::read(&index).unwrap();
    let flipped = |first: usize, step: usize| {
        let mut bytes = intact.clone();
        bytes.iter_mut().skip(first).step_by(step).for_each(|byte| *byte ^= 1);
        bytes
    };
    let name = intact.windows(5).rposition(|bytes| bytes == b"large").unwrap();
    for (damage, bytes) in [
        ("emptied", Vec::new()),
        ("halved", intact[..intact.len() / 2].to_vec()),
        ("zeroed", vec![0; intact.len()]),
        ("flipped all over", flipped(0, 1000)),
        ("flipped in its second half", flipped(intact.len() / 2, 1000)),
        ("flipped in one name", flipped(name, usize::MAX)),
        ("outdated", std::fs::read(pool.path("outdated")).unwrap()),
    ] {
        println!("the index is {damage}");
        std::fs::write(&index, bytes).unwrap();
        pool.sh("ecfs mount -o ro pool.toml mnt; diff -r source mnt; ecfs unmount mnt").ok();
    }
    std::fs::write(&index, flipped(name, usize::MAX)).unwrap();
    pool.sh("ecfs gc pool.toml").ok();
    pool.verify_copy_without(&[]);
}

#[test]
fn local_state_deleted_under_a_running_daemon_loses_nothing() {
    let pool = filled();
    pool.sh("rm -r state; cp source/large source/again; cp source/again mnt/; ecfs unmount mnt").ok();
    pool.mount();
    pool.verify_against_source();
}

#[test]
fn disks_that_have_turned_read_only_are_still_read() {
    let pool = filled();
    let protect =
        |disks: &str| format!("for disk in {disks}; do mount --bind -o ro disks/$disk disks/$disk; done");
    pool.sh(&format!("ecfs unmount mnt; {}; ecfs mount pool.toml mnt", protect("1 2"))).ok();
    pool.sh("cp source/large source/again; cp source/again mnt/; ecfs unmount mnt").ok();
    let mounted = pool.sh(&format!("{}; ecfs mount pool.toml mnt", protect("3 4 5 6")));
    assert!(mounted.code == 0 && mounted.stderr.contains("read-only"), "{}", mounted.stderr);
    pool.verify_against_source();
    pool.unmount();
}

#[test]
fn two_devices_wiped_during_a_long_write_lose_nothing() {
    let pool = filled();
    pool.write_random("source/long", 60_000_000, 1);
    pool.sh("{ head -c 30000000 source/long; rm -rf disks/{2,5}/* || true; tail -c +30000001 source/long; } > mnt/long")
        .ok();
    pool.remount();
    pool.verify_against_source();
}
