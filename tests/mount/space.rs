//! How much of the devices files take, and that it comes back.

use crate::harness::{MIB, Scratch, eventually};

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
fn gc_frees_the_gaps_between_small_files_mounted_or_not() {
    for before_gc in ["", "ecfs unmount mnt"] {
        let pool = Scratch::mounted();
        pool.write_random("random", 1000 * 16_384, 2);
        pool.sh("mkdir source; split -d -a3 -b16k random source/; cp source/* mnt/; ecfs gc mnt").ok();
        assert!(pool.raw_bytes() > 1000 * 16_384 * 3 / 2);
        // Too few go for the daemon to compact unasked.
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
