//! A full pool says so to the writer, keeps what it has, and can be emptied again.

use rustix::process::Signal;

use crate::harness::{Scratch, eventually};
use crate::network::Network;

const NO_SPACE: &str = "No space left on device";

/// A filled 4+2 pool with one tmpfs for each of these mount options.
fn on_tmpfs(options: &[&str]) -> Scratch {
    let pool = Scratch::empty();
    for (disk, options) in (1..).zip(options) {
        pool.sh(&format!("mkdir -p disks/{disk}; mount -t tmpfs -o {options} tmpfs disks/{disk}")).ok();
    }
    pool.sh("ecfs create pool.toml disks/* --scheme 4+2 --mount mnt").ok();
    pool.fill_from_source();
    pool
}

/// Runs a writer for each size at once, until it fails. Each lists the files that it has synced.
fn write_until_full(pool: &Scratch, sizes: &[usize]) {
    pool.sh("mkdir -p mnt/filler").ok();
    std::thread::scope(|threads| {
        for size in sizes {
            threads.spawn(move || {
                pool.write_random(&format!("pattern-{size}"), *size, *size as u64);
                pool.sh(&format!(
                    ": > synced-{size}
                     for number in $(seq 100000); do
                         dd if=pattern-{size} of=mnt/filler/{size}-$number bs=128k conv=fsync status=none
                         echo {size}-$number >> synced-{size}
                     done"
                ))
                .fails(1, NO_SPACE);
            });
        }
    });
}

fn verify_all_that_was_synced(pool: &Scratch) {
    pool.sh("diff -r -x filler source mnt
             for name in $(cat synced-*); do cmp pattern-${name%-*} mnt/filler/$name; done")
        .ok();
}

fn empty_and_write_again(pool: &Scratch) {
    pool.sh("rm -r mnt/filler; cp source/large source/again").ok();
    pool.sh("dd if=source/again of=mnt/again bs=128k conv=fsync status=none").ok();
    pool.unmount();
    pool.verify_copy_without(&[1, 2]);
}

#[test]
fn several_writers_fill_unequal_devices_lose_nothing_and_rm_frees_the_space() {
    let pool =
        on_tmpfs(&["size=12m", "size=16m", "size=16m", "size=24m", "size=32m", "size=32m", "size=64m"]);
    let promised = pool.number("df -B1 --output=avail mnt | tail -1");
    write_until_full(&pool, &[50_000, 700_000, 3_000_000, 9_000_000]);
    let stored = pool.number("du -sb mnt/filler | cut -f1");
    assert!(stored > promised / 4 * 3, "df promised {promised} bytes, and {stored} fitted");
    assert_eq!(pool.status()["margin"], 2);
    pool.remount();
    verify_all_that_was_synced(&pool);
    empty_and_write_again(&pool);
}

#[test]
fn a_pool_can_be_filled_and_emptied_again_and_again() {
    let pool = on_tmpfs(&["size=12m"; 6]);
    let fill = || {
        pool.sh("dd if=/dev/urandom of=mnt/filler bs=128k conv=fsync status=none").fails(1, NO_SPACE);
        pool.number("sync mnt/filler; stat -c %s mnt/filler; rm mnt/filler")
    };
    let first = fill();
    for _ in 0..4 {
        let again = fill();
        assert!(again > first / 10 * 9, "{first} bytes fitted at first, and now {again}");
    }
    pool.remount();
    pool.verify_against_source();
}

#[test]
fn a_pool_that_is_full_of_empty_files_can_be_emptied() {
    let pool = on_tmpfs(&["size=3m"; 6]);
    pool.sh("mkdir mnt/filler; name=$(printf %0240d 0)
             for number in $(seq 200000); do : > mnt/filler/$number$name; done")
        .fails(1, NO_SPACE);
    let made = pool.number("sync mnt; ls mnt/filler | wc -l");
    pool.remount();
    assert_eq!(pool.number("ls mnt/filler | wc -l"), made);
    pool.sh("rm -r mnt/filler; ecfs gc mnt; head -c 500000 source/large | tee source/again > mnt/again").ok();
    pool.remount();
    pool.verify_against_source();
}

#[test]
fn devices_that_run_out_of_inodes_are_full_and_rm_frees_them() {
    let pool = on_tmpfs(&["size=400m,nr_inodes=70"; 6]);
    write_until_full(&pool, &[4_300_000, 4_400_000]);
    assert!(pool.number("df -B1 --output=avail disks/1 | tail -1") > 200 << 20, "bytes ran out first");
    pool.remount();
    verify_all_that_was_synced(&pool);
    empty_and_write_again(&pool);
}

#[test]
fn one_disk_that_something_else_fills_loses_nothing_and_is_used_again_once_it_has_room() {
    let pool = on_tmpfs(&["size=24m"; 6]);
    // Once the daemon has seen the full disk, there is no room even for this directory.
    pool.sh("mkdir mnt/filler; cat /dev/zero > disks/3/hog").fails(1, NO_SPACE);
    write_until_full(&pool, &[2_000_000]);
    pool.remount();
    verify_all_that_was_synced(&pool);
    pool.sh("rm disks/3/hog").ok();
    pool.wait_until_healthy();
    empty_and_write_again(&pool);
}

/// Another program takes the last byte of each of these disks.
fn hog(pool: &Scratch, disks: &str) {
    // Each disk is filled twice, as ext4 gives back some space when the first fill is synced.
    pool.sh(&format!("for disk in {disks} {disks}; do [[ $(cat /dev/zero 2>&1 >> $disk/hog) == *space* ]]; sync -f $disk; done"))
        .ok();
}

#[test]
fn with_every_disk_filled_by_something_else_reads_go_on_and_writes_resume_with_room() {
    let pool = on_tmpfs(&["size=24m"; 6]);
    hog(&pool, "disks/*");
    pool.sh("dd if=source/large of=mnt/filler bs=128k conv=fsync status=none").fails(1, NO_SPACE);
    pool.sh("diff -r -x filler source mnt; rm disks/*/hog").ok();
    eventually("writes resume", || pool.sh("cp source/large mnt/filler; sync mnt; rm mnt/filler").code == 0);

    pool.unmount();
    hog(&pool, "disks/*");
    pool.mount();
    pool.verify_against_source();
}

/// Writes files and remounts, so that no checkpoint is under way and the reserve stays whole. Even a file
/// that a snapshot has can then be removed.
const AT_REST: &str = "head -c 8M /dev/urandom | tee kept mnt/old > mnt/kept; ecfs snapshot create mnt daily
                       ecfs unmount mnt; ecfs mount pool.toml mnt";
/// Writes files, and may leave a checkpoint running while the disks fill, which can cost part of the reserve.
/// No snapshot has `old`.
const BUSY: &str = "head -c 8M /dev/urandom | tee kept mnt/gone > mnt/kept; ecfs snapshot create mnt daily
                    rm mnt/gone; dd if=kept bs=8k status=none | tee mnt/old > mnt/beside";

/// Deletes from a mounted pool, whose `disks` are filled again before each step. `write` makes the files.
fn delete_with_no_byte_free(pool: &Scratch, disks: &str, write: &str) {
    pool.sh(write).ok();
    hog(pool, disks);
    pool.sh("rm mnt/old; sync mnt").ok();
    pool.end_daemon(Signal::KILL);
    pool.sh("umount -il mnt").ok();
    for step in ["ecfs gc pool.toml", "ecfs mount pool.toml mnt"] {
        hog(pool, disks);
        pool.sh(step).ok();
    }
    hog(pool, disks);
    pool.sh("head -c 4M kept > mnt/refused").fails(1, NO_SPACE);
    pool.sh("ecfs snapshot delete mnt daily; ecfs gc mnt; head -c 1M kept > mnt/new; sync mnt/new; cmp kept mnt/kept").ok();
}

fn on_ext4() -> Scratch {
    let pool = Scratch::empty();
    pool.sh("for n in 1 2 3; do
                 truncate -s 48M image$n; mkfs.ext4 -q -m 0 -b 4096 image$n; mkdir -p disks/$n; mount -o loop image$n disks/$n
             done
             ecfs create pool.toml disks/{1..3}/ecfs --scheme 2+1 --mount mnt")
        .ok();
    pool
}

#[test]
fn deleting_works_on_disks_that_were_filled_right_after_a_burst_of_writes() {
    delete_with_no_byte_free(&on_ext4(), "disks/*", BUSY);
}

#[test]
fn mounting_deleting_and_adding_a_device_work_on_disks_that_have_no_byte_free() {
    let pool = on_ext4();
    delete_with_no_byte_free(&pool, "disks/*", AT_REST);
    pool.unmount();
    hog(&pool, "disks/*");
    pool.sh("ecfs device add pool.toml added; ecfs mount pool.toml mnt; cmp kept mnt/kept").ok();
}

#[test]
fn nodes_whose_disks_have_no_byte_free_let_a_mount_delete() {
    let network = Network::new(3);
    let pool = &network.pool;
    for host in 1..=3 {
        pool.sh(&format!("mkdir -p disks/{host}/d1; mount -t tmpfs -o size=32m tmpfs disks/{host}/d1")).ok();
        network.start_node(host);
    }
    pool.sh(
        "ecfs create pool.toml ecfs://198.18.0.{1..3}:7300/d1 --scheme 2+1 --secret-file secret --mount mnt",
    )
    .ok();
    delete_with_no_byte_free(pool, "disks/*/d1", AT_REST);
}

#[test]
fn a_full_disk_under_the_state_directory_loses_nothing() {
    let pool = Scratch::empty();
    pool.sh("mkdir state; mount -t tmpfs -o size=8m tmpfs state
             ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt")
        .ok();
    pool.sh("cat /dev/zero > state/hog").fails(1, NO_SPACE);
    pool.fill_from_source();
    pool.sh("for top in source mnt; do touch $top/small/empty-{1..3000}; done; ecfs unmount mnt").ok();
    pool.verify_copy_without(&[1, 2]);
    pool.sh("rm state/hog; ecfs mount pool.toml mnt").ok();
    pool.verify_against_source();
}

#[test]
fn a_program_that_keeps_filling_the_disks_does_not_get_the_reserve() {
    let pool = Scratch::empty();
    pool.sh("for n in 1 2 3; do mkdir -p disks/$n; mount -t tmpfs -o size=32m tmpfs disks/$n; done
             ecfs create pool.toml disks/{1,2,3}/ecfs --mount mnt; head -c 2M /dev/urandom > mnt/large; ecfs unmount mnt
             fill() { for n in 1 2 3; do cat /dev/zero >> disks/$n/other 2>&- || true; done; }
             for _ in {1..20}; do fill; ecfs mount pool.toml mnt; fill; ecfs unmount mnt; done
             fill; ecfs mount pool.toml mnt; rm mnt/large; ecfs gc mnt")
        .ok();
}

#[test]
fn the_bytes_of_a_write_that_was_refused_are_never_read() {
    let pool = on_tmpfs(&["size=12m"; 6]);
    pool.sh("head -c 900000 /dev/urandom | tee original > mnt/file; sync mnt/file").ok();
    pool.sh("cat /dev/zero > mnt/filler").fails(1, NO_SPACE);
    pool.sh("dd if=/dev/zero of=mnt/file bs=900000 count=1 conv=notrunc").fails(1, NO_SPACE);
    // The write may have been short, so the daemon is asked what the file has.
    pool.sh("dd if=mnt/file iflag=direct bs=1M status=none > stored; cmp stored mnt/file; cmp -i 800000 original stored")
        .ok();
}
