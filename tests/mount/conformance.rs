//! Other people's filesystem tests: pjdfstest and fsx, which `./test` installs.

use crate::harness::Scratch;

const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin");

const PJDFSTEST_SETTINGS: &str = r#"
[features]
posix_fallocate = {}
utime_now = {}
utimensat = {}
rename_ctime = {}

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]

[settings]
naptime = 0.01
"#;

/// The file spans several segments, and the larger writes are streamed rather than packed.
const FSX_SETTINGS: &str = "
flen = 3145728

[opsize]
max = 131072

[weights]
read = 10
write = 10
mapread = 10
mapwrite = 10
truncate = 2
close_open = 1
invalidate = 1
fsync = 1
fdatasync = 1
posix_fallocate = 2
punch_hole = 2
sendfile = 2
posix_fadvise = 4
copy_file_range = 4
";

/// `options` are those of `create`, and may name the file `key`.
fn run_pjdfstest(options: &str) {
    let pool = Scratch::empty();
    std::fs::write(pool.path("pjdfstest.toml"), PJDFSTEST_SETTINGS).unwrap();
    pool.sh(&format!(
        "ecfs key generate key; ecfs create pool.toml disks/{{1..6}} {options} {}",
        pool.engine()
    ))
    .ok();
    pool.sh("ecfs mount pool.toml mnt -o allow_other,suid,dev").ok();
    let pjdfstest = format!("'{TOOLS}/pjdfstest' -c pjdfstest.toml -p $PWD/mnt -s $PWD/other");
    let report = pool.sh(&format!("mkdir other; {pjdfstest}")).ok();
    // One case is skipped as the C library knows no LINK_MAX for FUSE. The other 13 need a remount.
    assert!(report.contains(" 0 failed, 14 skipped, 384 passed"), "{report}");

    // The cases that remount run apart, as earlier cases leave files open for writing, which forbids a
    // remount.
    // With -i, mount(8) needs no helper to be installed.
    let report = pool
        .sh(&format!(
            r#"echo 'allow_remount = true' >> pjdfstest.toml
               mkdir bin; printf '#!/bin/sh\nexec /bin/mount -i "$@"\n' > bin/mount; chmod +x bin/mount
               PATH=$PWD/bin:$PATH {pjdfstest} erofs"#
        ))
        .ok();
    assert!(report.contains(" 0 failed, 0 skipped, 13 passed"), "{report}");
}

#[test]
fn pjdfstest_has_no_failure() {
    run_pjdfstest("");
}

#[test]
fn pjdfstest_has_no_failure_with_compression_and_encryption() {
    run_pjdfstest("--compress zstd --key-file key");
}

/// `ECFS_FSX_OPERATIONS` and `ECFS_FSX_SEED` give a longer or another run.
/// `meanwhile` is a script that is run again and again, with the count in `$round`.
fn run_fsx(pool: &Scratch, meanwhile: Option<&str>) {
    let setting =
        |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().expect(name));
    let (operations, seed) = (setting("ECFS_FSX_OPERATIONS", 4000), setting("ECFS_FSX_SEED", 1));
    std::fs::write(pool.path("fsx.toml"), FSX_SETTINGS).unwrap();
    let mut script = format!("'{TOOLS}/fsx' -f fsx.toml -N {operations} -S {seed} -P . mnt/file");
    if let Some(meanwhile) = meanwhile {
        script +=
            &format!(" & for ((round = 1; ; round++)); do {meanwhile}; kill -0 $! || break; done; wait $!");
    }
    let report = pool.sh_within(600 + operations / 20, &script).ok();
    assert!(report.contains("All operations completed A-OK"), "{report}");

    // Much of what fsx read came from the kernel's cache, so the devices must agree with that.
    pool.sh("cat mnt/file > expected").ok();
    pool.remount();
    pool.sh("cmp expected mnt/file; ecfs gc mnt").ok();
    pool.remount();
    pool.sh("cmp expected mnt/file").ok();
}

#[test]
fn fsx_runs_clean_on_a_healthy_pool() {
    run_fsx(&Scratch::mounted(), None);
}

#[test]
fn fsx_runs_clean_with_two_devices_gone() {
    let pool = Scratch::mounted();
    pool.sh("ecfs unmount mnt; rm -r disks/{2,5}; ecfs mount pool.toml mnt").ok();
    run_fsx(&pool, None);
}

#[test]
fn fsx_runs_clean_with_compression_and_encryption() {
    run_fsx(&Scratch::encrypted(6, "--compress zstd"), None);
}

#[test]
fn fsx_runs_clean_while_snapshots_come_and_go_and_they_stay_as_they_were() {
    let pool = Scratch::encrypted(6, "--compress zstd");
    pool.sh("touch mnt/file; ecfs snapshot create mnt passing").ok();
    let meanwhile = "ecfs snapshot create mnt $round; md5sum mnt/.snapshots/$round/file >> sums
                     ecfs snapshot delete mnt passing; sleep 0.3; ecfs snapshot create mnt passing";
    run_fsx(&pool, Some(meanwhile));
    pool.sh("md5sum --check --quiet sums").ok();
}
