//! zstd, for a pool or for a policy.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::faulty_disk::FaultyDisk;
use crate::harness::{MIB, Scratch, random_bytes};

/// Lines of a log, which zstd shrinks to under a quarter.
fn text(length: usize) -> Vec<u8> {
    let line = |number: usize| format!("{number:08} GET /items/{} took {} ms\n", number % 97, number % 13);
    (0..).flat_map(|number| line(number).into_bytes()).take(length).collect()
}

/// What the devices of a new 4+2 pool take with this one file.
fn raw_bytes_of(bytes: &[u8], options: &str) -> u64 {
    let pool = Scratch::created(6, &format!("--scheme 4+2 {options}"));
    std::fs::write(pool.path("mnt/file"), bytes).unwrap();
    pool.remount();
    assert!(std::fs::read(pool.path("mnt/file")).unwrap() == bytes);
    pool.unmount();
    pool.raw_bytes()
}

#[test]
fn text_takes_far_less_space_and_random_data_no_more() {
    let [text, noise] = [text(8 << 20), random_bytes(8 << 20, 1)];
    let plain = raw_bytes_of(&text, "");
    let [text, noise] = [text, noise].map(|bytes| raw_bytes_of(&bytes, "--compress zstd"));
    assert!(plain > 12 * MIB && text < plain / 4 && noise < plain + plain / 100, "{plain} {text} {noise}");
}

#[test]
fn small_files_are_compressed_together() {
    let pool = Scratch::created(6, "--compress zstd");
    pool.sh("cp -a /usr/include/linux mnt/; ecfs gc mnt").ok();
    pool.remount();
    let bytes = pool.number("diff -r /usr/include/linux mnt/linux; find mnt -type f -exec cat {} + | wc -c");
    assert!(pool.policy("default")["stored_bytes"].as_u64() < Some(bytes / 2), "{}", pool.policy("default"));
}

#[test]
fn each_policy_compresses_or_not_and_a_migration_follows_it() {
    let pool = Scratch::created(6, "--compress zstd");
    pool.add_directory_with_policy("raw", "--scheme 4+2 --compress none");
    pool.add_directory_with_policy("inherits", "--scheme 4+2");
    std::fs::write(pool.path("text"), text(4 << 20)).unwrap();
    let stored = |name| pool.policy(name)["stored_bytes"].as_u64().unwrap();
    pool.sh("cp text mnt/raw/; cp text mnt/inherits/; ecfs gc mnt").ok();
    assert!(stored("raw") == 4 * MIB && stored("inherits") < MIB, "{}", pool.sh("ecfs policy list mnt").ok());

    pool.sh("ecfs policy set mnt/raw default --migrate; ecfs gc mnt").ok();
    assert!(stored("raw") == 0 && stored("default") < MIB, "{}", pool.sh("ecfs policy list mnt").ok());
    pool.sh("ecfs policy set mnt/inherits raw --migrate; ecfs gc mnt").ok();
    assert_eq!([stored("raw"), stored("inherits")], [4 * MIB, 0]);
    pool.remount();
    pool.sh("cmp text mnt/raw/text; cmp text mnt/inherits/text").ok();
    pool.sh("ecfs policy add mnt other --scheme 4+2 --compress gzip").fails(2, "zstd and none");
}

#[test]
fn random_reads_of_mixed_data_are_right_after_overwrites_compaction_and_losses() {
    let pool = Scratch::created(6, "--scheme 4+2 --compress zstd");
    let (mut random, mut expected) = (fastrand::Rng::with_seed(1), text(6 << 20));
    let file = File::create(pool.path("mnt/file")).unwrap();
    file.write_all_at(&expected, 0).unwrap();
    for seed in 0..60 {
        let (start, length) = (random.usize(..5 << 20), random.usize(1..100_000));
        let patch = if seed % 3 == 0 { vec![0; length] } else { random_bytes(length, seed) };
        file.write_all_at(&patch, start as u64).unwrap();
        expected[start..][..length].copy_from_slice(&patch);
    }
    drop(file);
    for step in ["true", "ecfs gc pool.toml", "rm -r disks/{1,4}"] {
        pool.sh(&format!("ecfs unmount mnt; {step}; ecfs mount pool.toml mnt")).ok();
        let file = File::open(pool.path("mnt/file")).unwrap();
        for _ in 0..200 {
            let (start, mut found) =
                (random.usize(..expected.len() - 40_000), vec![0; random.usize(1..40_000)]);
            file.read_exact_at(&mut found, start as u64).unwrap();
            assert!(found == expected[start..][..found.len()], "at {start}, after {step}");
        }
    }
}

#[test]
fn a_small_read_of_a_compressed_file_reads_little() {
    let pool = Scratch::empty();
    let disks: Vec<_> = (1..=3).map(|disk| FaultyDisk::mount(&pool, disk)).collect();
    pool.sh("ecfs create pool.toml disks/{1..3} --scheme 2+1 --compress zstd --mount mnt").ok();
    let expected = text(16 << 20);
    std::fs::write(pool.path("mnt/file"), &expected).unwrap();
    pool.remount();
    let bytes_read = || disks.iter().map(FaultyDisk::bytes_read).sum::<u64>();
    let (file, before, mut found) = (File::open(pool.path("mnt/file")).unwrap(), bytes_read(), [0; 4096]);
    for start in (1..=10).rev().map(|number| number * 1_500_000) {
        file.read_exact_at(&mut found, start as u64).unwrap();
        assert!(found == expected[start..][..4096]);
    }
    let each = (bytes_read() - before) / 10;
    assert!((1..40_000).contains(&each), "a read of 4 KiB cost {each} bytes");
}
