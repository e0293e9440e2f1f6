//! How much of the devices files take, and that it comes back.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::harness::{MIB, Scratch, eventually, random_bytes};

#[test]
fn a_large_file_takes_within_two_percent_of_its_scheme() {
    let pool = Scratch::mounted();
    let length = 150 * MIB + 12_345;
    pool.sh(&format!("head -c {length} /dev/urandom > mnt/large")).ok();
    pool.unmount();
    let ratio = pool.raw_bytes() as f64 / length as f64;
    assert!((1.5..1.5 * 1.02).contains(&ratio), "{ratio}");
}

#[test]
fn space_comes_back_by_itself_after_overwrites_and_deletes() {
    let pool = Scratch::mounted();
    pool.write_random("expected", 20 * MIB as usize, 1);
    pool.sh("for source in /dev/urandom /dev/zero expected; do
                 dd if=$source of=mnt/file bs=1M count=20 iflag=fullblock conv=notrunc,fsync status=none
             done")
        .ok();
    eventually("one version is left", || pool.raw_bytes() < 33 * MIB);
    pool.sh("truncate -s 4M mnt/file").ok();
    eventually("the rest has been compacted", || pool.raw_bytes() < 9 * MIB);
    pool.remount();
    pool.sh("cmp -n 4M expected mnt/file; rm mnt/file").ok();
    eventually("the file's space is free", || pool.raw_bytes() < MIB);
}

#[test]
fn a_file_that_was_written_at_random_is_put_in_order_and_loses_its_dead_bytes() {
    const BLOCKS: usize = 4096;
    let pool = Scratch::empty();
    pool.sh("for disk in disks/{1..6}; do mkdir -p $disk; mount -t tmpfs -o size=256M tmpfs $disk; done")
        .ok();
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt").ok();
    let (mut expected, mut random) = (random_bytes(BLOCKS * 4096, 1), fastrand::Rng::with_seed(2));
    std::fs::write(pool.path("mnt/file"), &expected).unwrap();
    let file = File::options().write(true).open(pool.path("mnt/file")).unwrap();
    for _ in 0..BLOCKS {
        let start = random.usize(..BLOCKS) * 4096;
        random.fill(&mut expected[start..][..4096]);
        file.write_all_at(&expected[start..][..4096], start as u64).unwrap();
    }
    drop(file);
    let archives_are_in_order = || {
        // The first data fragment of a segment is its first quarter, cut into framed blocks.
        let blocks = expected[..MIB as usize / 4].chunks(4096);
        let located = pool.report("locate mnt/file", 0);
        let archive =
            std::fs::read(located["objects"][0]["archives"][0]["path"].as_str().unwrap_or_default());
        let archive = archive.unwrap_or_default();
        archive.len() > MIB as usize / 4
            && archive.chunks(4096 + 8).zip(blocks).all(|(framed, block)| framed.starts_with(block))
    };
    eventually("the file is in order", archives_are_in_order);
    eventually("the dead bytes are free", || pool.raw_bytes() < 25 * MIB);
    pool.remount();
    assert!(std::fs::read(pool.path("mnt/file")).unwrap() == expected);
}

#[test]
fn gc_frees_the_gaps_between_small_files_mounted_or_not() {
    for before_gc in ["", "ecfs unmount mnt"] {
        let pool = Scratch::mounted();
        pool.write_random("random", 1000 * 16_384, 2);
        pool.sh("mkdir source; split -d -a3 -b16k random source/; cp source/* mnt/; ecfs gc mnt").ok();
        assert!(pool.raw_bytes() > 1000 * 16_384 * 3 / 2);
        // Too few files are deleted for the daemon to compact unasked.
        let report = pool.sh(&format!("rm {{source,mnt}}/*[0-2]\n{before_gc}\necfs gc pool.toml")).ok();
        assert!(report.starts_with("Compacted ") && !report.starts_with("Compacted 0"), "{report}");
        assert!(pool.raw_bytes() < 700 * 16_384 * 3 / 2 + MIB, "{}", pool.raw_bytes());
        pool.sh("! mountpoint -q mnt || ecfs unmount mnt; rm -r state disks/{1,2}").ok();
        pool.sh("ecfs mount pool.toml mnt; diff -r source mnt").ok();
    }
}

#[test]
fn df_shows_the_space_that_files_can_use() {
    let pool = Scratch::empty();
    pool.sh("for disk in disks/{1..6}; do mkdir -p $disk; mount -t tmpfs -o size=256M tmpfs $disk; done")
        .ok();
    let created = pool.sh("ecfs create pool.toml disks/{1..6} --mount mnt");
    assert_eq!((created.code, &*created.stderr), (0, ""), "these devices share no disk");
    let df = |column| -> u64 {
        pool.sh(&format!("df -BM --output={column} mnt | tail -1 | tr -dc 0-9")).ok().parse().unwrap()
    };
    // Four of the six devices' worth, less checksums and the reserve.
    let (size, free) = (df("size"), df("avail"));
    assert!((850..=1024).contains(&free) && (free..=1024).contains(&size), "{free} of {size} MiB");
    pool.sh("head -c 40M /dev/zero > mnt/file; ecfs gc mnt").ok();
    assert!((39..=42).contains(&(free - df("avail"))), "{free} became {} MiB", df("avail"));
    assert_eq!(df("size"), size);
}
