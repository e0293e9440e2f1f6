//! One device that hangs or dawdles stalls nothing, and rejoins when it recovers.

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};

/// A filled pool with nothing cached, whose first device is faulty.
fn with_one_faulty_disk() -> (Scratch, FaultyDisk) {
    let pool = Scratch::empty();
    let disk = FaultyDisk::mount(&pool, 1);
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt").ok();
    pool.fill_from_source();
    pool.remount();
    (pool, disk)
}

/// Hundreds of requests, which could not all wait for the faulty disk within the timeout.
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
