//! A device that stops for a while is waited for. One that hangs or is slow is passed over, and rejoins when
//! it recovers.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};

/// A filled pool with nothing cached, whose first device is faulty.
fn with_one_faulty_disk() -> (Scratch, FaultyDisk) {
    let pool = Scratch::empty();
    let disk = FaultyDisk::mount(&pool, 1);
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt").ok();
    pool.fill_from_source();
    pool.set("device_timeout = \"8s\"");
    pool.remount();
    (pool, disk)
}

/// Mounts again, with each change of health written to the file `alerts`.
fn record_alerts(pool: &Scratch) {
    pool.sh("printf '#!/bin/sh\\necho \"$ECFS_VERDICT\" >> %s/alerts\\n' \"$PWD\" > notify; chmod +x notify; : > alerts")
        .ok();
    pool.set("on_health_change = \"./notify\"");
    pool.remount();
}

#[track_caller]
fn assert_no_device_was_doubted(pool: &Scratch) {
    let status = pool.status();
    assert_eq!((&status["health"], &status["margin"]), (&"healthy".into(), &2.into()), "{status}");
    assert!(status["devices"].as_array().unwrap().iter().all(|device| device["errors"] == 0), "{status}");
    assert_eq!(pool.sh("cat alerts").ok(), "");
}

#[test]
fn disks_that_spin_up_are_waited_for_and_status_answers_meanwhile() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    record_alerts(&pool);
    std::thread::scope(|threads| {
        // These disks are FUSE mounts, so each is held by a lease, which a longer stop would end.
        for (disk, seconds) in disks.iter().zip([9, 12, 15, 15]) {
            disk.set(Fault::Hangs);
            threads.spawn(move || disk.stall(seconds));
        }
        let writer = threads.spawn(|| pool.fill_from_source());
        std::thread::sleep(std::time::Duration::from_secs(6));
        let status = pool.sh("ecfs status mnt").ok();
        assert!(status.contains("has not answered for") && !writer.is_finished(), "{status}");
    });
    assert_no_device_was_doubted(&pool);
    pool.unmount();
    pool.verify_copy_without(&[5, 6]);
}

#[test]
fn a_shingled_replacement_that_stops_again_and_again_is_rebuilt() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("ecfs job pause mnt repair; ecfs unmount mnt; rm -r disks/2").ok();
    let (disk, has_ended) = (FaultyDisk::mount(&pool, 7), AtomicBool::new(false));
    pool.mount();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for _ in (0..20).take_while(|_| !has_ended.load(Ordering::Relaxed)) {
                disk.stall(12);
                std::thread::sleep(std::time::Duration::from_millis(300));
            }
        });
        let repaired = pool.sh("ecfs device replace mnt 1 disks/7; ecfs repair mnt");
        has_ended.store(true, Ordering::Relaxed);
        repaired.ok();
    });
    assert_eq!(pool.status()["devices"][5]["errors"], 0);
    pool.unmount();
    pool.verify_copy_without(&[1, 3]);
}

#[test]
fn time_in_which_the_daemon_was_stopped_makes_no_device_late() {
    let (pool, disk) = with_one_faulty_disk();
    record_alerts(&pool);
    let daemon = pool.status()["pid"].clone();
    disk.set(Fault::Hangs);
    std::thread::scope(|threads| {
        threads.spawn(|| pool.sh("cp source/large source/again; cp source/again mnt/; sync mnt/again").ok());
        pool.sh(&format!("sleep 1; kill -STOP {daemon}; sleep 12; kill -CONT {daemon}; sleep 1")).ok();
        disk.set(Fault::None);
    });
    assert_no_device_was_doubted(&pool);
    pool.verify_against_source();
}

#[test]
fn a_listing_that_takes_longer_than_the_deadline_takes_no_device_out_of_service() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.sh("mkdir -p platters/{1..6}/objects-0/{0..19}").ok();
    pool.set("device_timeout = \"8s\"\nneeded_device_timeout = \"8s\"");
    record_alerts(&pool);
    disks.iter().for_each(|disk| disk.set(Fault::ListsSlowly));
    pool.sh(
        "ecfs status mnt & while kill -0 $! 2>&-; do date >> mnt/log; sync mnt/log; sleep 0.2; done; wait $!",
    )
    .ok();
    disks.iter().for_each(|disk| disk.set(Fault::None));
    assert_no_device_was_doubted(&pool);
}

/// Makes hundreds of requests, which could not all wait for the faulty disk within the timeout.
fn read_write_and_list(pool: &Scratch) {
    pool.sh("timeout 100 bash -euc '
                 diff -r source mnt; ls -lR mnt; df mnt
                 for number in {1..100}; do
                     echo $number | tee source/$number > mnt/$number; sync mnt/$number
                 done
                 for number in {1..3}; do
                     cp source/large source/large-$number; cp source/large-$number mnt/; sync mnt
                 done'")
        .ok();
}

fn work_goes_on_and_the_disk_rejoins(fault: Fault) {
    let (pool, disk) = with_one_faulty_disk();
    disk.set(fault);
    read_write_and_list(&pool);
    eventually("the disk is called slow", || pool.state_of_disk(1) == "slow");
    assert_eq!(pool.status()["health"], "degraded");
    disk.set(Fault::None);
    pool.wait_until_healthy();
    pool.unmount();
    pool.verify_copy_without(&[2, 3]);
}

#[test]
fn work_goes_on_while_a_disk_hangs_and_it_rejoins_afterwards() {
    work_goes_on_and_the_disk_rejoins(Fault::Hangs);
}

#[test]
fn work_goes_on_while_a_disk_takes_a_second_for_each_request_and_it_rejoins_afterwards() {
    work_goes_on_and_the_disk_rejoins(Fault::TakesASecond);
}

#[test]
fn a_pool_mounts_and_unmounts_while_a_disk_hangs() {
    let (pool, disk) = with_one_faulty_disk();
    pool.unmount();
    disk.set(Fault::Hangs);
    pool.sh("timeout 100 ecfs mount pool.toml mnt").ok();
    read_write_and_list(&pool);
    pool.sh("timeout 100 ecfs unmount mnt").ok();
    disk.set(Fault::None);
    pool.verify_copy_without(&[1]);
}

#[test]
fn reads_in_tiny_segments_flood_no_queue_and_wait_for_a_hung_disk_once() {
    let pool = Scratch::empty();
    let disk = FaultyDisk::mount(&pool, 1);
    pool.sh("ecfs create pool.toml disks/{1..3} --scheme 2+1 --segment-size 4KiB --mount mnt").ok();
    pool.set("device_timeout = \"8s\"");
    pool.write_random("file", 8 << 20, 1);
    for fault in [Fault::None, Fault::Hangs] {
        pool.sh("for copy in {1..8}; do dd if=file of=mnt/$copy bs=1M status=none; done").ok();
        pool.remount();
        disk.set(fault);
        pool.sh("seq 8 | timeout 100 xargs -P8 -I{} cmp file mnt/{}").ok();
        let slow_disks = (1..=3).filter(|&disk| pool.state_of_disk(disk) != "online");
        assert!(slow_disks.into_iter().all(|disk| disk == 1 && fault == Fault::Hangs));
        disk.set(Fault::None);
    }
}
