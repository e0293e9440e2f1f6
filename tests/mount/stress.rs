//! stress-ng's filesystem stressors find nothing wrong, and leave the pool whole.

use crate::harness::Scratch;

/// Runs each group of stressors at once. Only those that keep to their own directory belong here.
fn survives(groups: &[&str], options: &str) {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("mkdir mnt/stress").ok();
    for group in groups {
        let stressors: String = group.split(' ').map(|stressor| format!("--{stressor} 2 ")).collect();
        let outcome = pool
            .sh(&format!("stress-ng --temp-path mnt/stress --verify --timeout 2 {stressors} {options} 2>&1"));
        let report = outcome.stdout;
        // Exit code 7 says only that stress-ng caught its own counter mid-update. A failed check gives 2.
        assert!(matches!(outcome.code, 0 | 7), "{report}");
        assert!(report.contains(" successful run completed"), "{report}");
        assert!(!["fail:", "error:", "skipp"].iter().any(|word| report.contains(word)), "{report}");
    }
    pool.sh("rm -r mnt/stress; ecfs gc mnt").ok();
    assert_eq!(pool.status()["health"], "healthy");
    pool.remount();
    pool.verify_against_source();
}

#[test]
fn stressors_of_file_data_find_nothing_wrong() {
    survives(
        &["hdd readahead seek", "copy-file fallocate fpunch", "mmap msync sendfile", "sync-file aio fsize"],
        "--hdd-bytes 16M --hdd-opts wr-rnd,rd-rnd,fsync --readahead-bytes 16M --seek-size 16M --seek-punch \
         --copy-file-bytes 128M --fallocate-bytes 16M --mmap-file --mmap-bytes 8M --msync-bytes 8M \
         --sync-file-bytes 16M",
    );
}

#[test]
fn stressors_of_names_find_nothing_wrong() {
    survives(
        &["dentry dir dirdeep", "dirmany filename rename", "link symlink touch"],
        "--dir-dirs 512 --dirdeep-inodes 500",
    );
}

#[test]
fn stressors_of_attributes_and_locks_find_nothing_wrong() {
    survives(&["access chmod chown", "utime xattr fcntl", "flock lockf locka lockofd"], "");
}
