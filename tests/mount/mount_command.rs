//! mount(8), umount(8) and fstab, with the helpers installed on a machine of the test's own.

use crate::harness::Scratch;
use crate::machine::{AS_ANNA, HELPER_SOURCE, Machine, built_directory};

/// Succeeds only if no daemon holds the pool, and keeps the devices as they are at that moment.
const SNAPSHOT: &str = "flock -n disks/1 true; rm -rf snapshot; cp -a disks snapshot";

fn with_pool(scratch: &Scratch) -> Machine<'_> {
    let machine = Machine::start(scratch);
    machine.sh("mkdir source; ecfs create pool.toml disks/{1..6} --scheme 4+2").ok();
    machine
}

fn flags(machine: &Machine) -> String {
    machine.sh("findmnt -no VFS-OPTIONS --mountpoint mnt").ok().trim().into()
}

#[test]
fn the_installer_honours_destdir_and_says_what_is_not_built() {
    let scratch = Scratch::empty();
    let install = format!("DESTDIR=$PWD/stage '{HELPER_SOURCE}/install'");
    scratch.sh(&format!("{install} mnt")).fails(1, "cargo build --release");
    let twice = format!("for _ in 1 2; do {install} '{}' >&2; done", built_directory().display());
    assert_eq!(
        scratch.sh(&format!("{twice}; cd stage; find -L * -type f -perm 755 | sort | xargs")).ok(),
        "sbin/mount.ecfs sbin/mount.fuse.ecfs sbin/umount.ecfs sbin/umount.fuse.ecfs usr/local/bin/ecfs\n"
    );
}

#[test]
fn plain_umount_returns_only_once_the_data_is_safe_however_the_pool_was_mounted() {
    let pool = Scratch::empty();
    let machine = with_pool(&pool);
    machine.sh("echo $PWD/pool.toml $PWD/mnt ecfs noauto,_netdev,x-systemd.automount 0 0 > /etc/fstab").ok();
    for (mount, umount) in [
        ("ecfs mount pool.toml mnt", "umount mnt"),
        ("mount -t ecfs pool.toml mnt", "umount $PWD/mnt/"),
        ("mount mnt", "umount $PWD/mnt"),
        ("mount mnt; mount -o remount,noatime mnt", "umount $PWD/pool.toml"),
        ("mount mnt", "umount --no-canonicalize $PWD/mnt"),
        ("mount mnt", "umount --lazy mnt"),
        ("mount mnt", "umount --all --types fuse.ecfs"),
    ] {
        println!("{mount}; {umount}");
        pool.write_random("source/file", 9_000_001, (mount.len() + 100 * umount.len()) as u64);
        machine.sh(&format!("{mount}; cp source/file mnt/; {umount}; {SNAPSHOT}")).ok();
        pool.sh("rm -r disks; mv snapshot disks").ok();
        pool.verify_copy_without(&[1, 2]);
    }
    assert_eq!(machine.sh("cat /run/mount/utab").ok(), "");
}

#[test]
fn fstab_options_are_honoured_or_ignored_as_mount_intends() {
    let pool = Scratch::empty();
    let machine = with_pool(&pool);
    let mount = |options: &str, command: &str| {
        machine.sh(&format!("echo $PWD/pool.toml $PWD/mnt ecfs {options} 0 0 > /etc/fstab; {command}"))
    };
    mount("defaults,nofail", "mount -a; mount -a; cp /usr/bin/true mnt/; mnt/true").ok();
    assert_eq!(flags(&machine), "rw,relatime");
    machine.sh("umount mnt").ok();

    let all = "nofail,_netdev,noauto,user,nosuid,nodev,noexec,noatime,x-systemd.automount,cache_size=64M";
    mount(all, "mount -a; mount --fake mnt; test ! -e mnt/true; mount mnt").ok();
    assert_eq!(flags(&machine), "rw,nosuid,nodev,noexec,noatime");
    machine.sh("mnt/true").fails(126, "Permission denied");
    machine.sh("umount mnt").ok();

    mount("noatme", "mount mnt").fails(1, "unknown mount option \"noatme\"");
    machine.sh("mount -t ecfs /absent.toml mnt").fails(32, "/absent.toml");
}

#[test]
fn a_sloppy_mount_warns_once_of_an_unknown_option_and_selinux_labels_are_accepted() {
    let pool = Scratch::empty();
    let machine = with_pool(&pool);
    let mounted = machine.sh("mount -s -t ecfs -o noatme,noexec pool.toml mnt");
    assert_eq!(mounted.stderr, "warning: ignoring unknown mount option \"noatme\"\n");
    assert_eq!(flags(&machine), "rw,noexec,relatime");
    // The machine has no SELinux, whatever its host has.
    let labels = r#"'context="u:r:t:s0:c1,c2",rootcontext=u:r:t:s0'"#;
    machine.sh(&format!("umount mnt; ecfs mount -o {labels} pool.toml mnt")).ok();
    machine
        .sh(&format!("ecfs mount -o remount,ro -o {labels} pool.toml mnt; touch mnt/new"))
        .fails(1, "Read-only");
}

#[test]
fn a_read_only_mount_writes_to_no_device_until_it_is_remounted_writable() {
    let pool = Scratch::empty();
    let machine = with_pool(&pool);
    machine.sh("mount -t ecfs pool.toml mnt; echo kept > mnt/file; umount mnt").ok();
    let before = pool.fingerprint("disks");
    machine.sh("mount -r -t ecfs pool.toml mnt; grep -q kept mnt/file; touch mnt/new").fails(1, "Read-only");
    machine.sh("mount -o remount,noexec mnt; umount mnt; mount -r -t ecfs pool.toml mnt").ok();
    assert_eq!(pool.fingerprint("disks"), before);
    machine
        .sh("mount -o remount,rw mnt; echo more >> mnt/file; umount mnt; mount -t ecfs pool.toml mnt")
        .ok();
    assert_eq!(machine.sh("cat mnt/file").ok(), "kept\nmore\n");
}

#[test]
fn remounting_read_only_makes_everything_durable_and_can_be_undone() {
    for fstab in ["", "$PWD/pool.toml $PWD/mnt ecfs nosuid,cache_size=64M 0 0"] {
        let pool = Scratch::empty();
        let machine = with_pool(&pool);
        machine.sh(&format!("echo {fstab} > /etc/fstab; mount -t ecfs -o nosuid pool.toml mnt")).ok();
        machine.sh("exec 3> mnt/file; mount -o remount,ro mnt").fails(32, "busy");
        machine.sh("mount -o remount,ro mnt; touch mnt/new").fails(1, "Read-only");
        assert_eq!(flags(&machine), "ro,nosuid,relatime");
        machine.sh("mount -o remount,rw mnt").ok();
        assert_eq!(flags(&machine), "rw,nosuid,relatime");

        let pid = machine.sh("ecfs status mnt --json | grep '\"pid\"' | tr -dc 0-9").ok();
        machine
            .sh(&format!("echo last | tee source/file > mnt/file; mount -o remount,ro mnt; kill -9 {pid}"))
            .ok();
        drop(machine);
        pool.verify_copy_without(&[]);
    }
}

#[test]
fn mount_and_umount_cope_with_a_killed_daemon_and_a_busy_mount() {
    let pool = Scratch::empty();
    let machine = with_pool(&pool);
    let kill = "kill -9 $(ecfs status mnt --json | grep '\"pid\"' | tr -dc 0-9); flock disks/1 true";
    machine.sh(&format!("mount -t ecfs pool.toml mnt; echo kept > mnt/file; sync mnt; {kill}")).ok();
    machine.sh("mount -t ecfs pool.toml mnt; grep -q kept mnt/file").ok();
    machine.sh("exec 3< mnt/file; umount mnt").fails(32, "it is busy");
    assert_eq!(machine.sh(&format!("{kill}; umount mnt; ls mnt")).ok(), "");
}

#[test]
fn an_ordinary_user_mounts_from_fstab_and_either_they_or_root_can_unmount_safely() {
    let pool = Scratch::empty();
    let machine = Machine::start(&pool);
    pool.sh("mkdir source; chown -R 1000:1000 .").ok();
    machine.sh(&format!("{AS_ANNA} ecfs create pool.toml disks/{{1..6}} --scheme 4+2")).ok();
    machine.sh("echo $PWD/pool.toml $PWD/mnt ecfs noauto,user 0 0 > /etc/fstab").ok();
    for (seed, (mount, unmount)) in (0..).zip([
        ("mount mnt", format!("{AS_ANNA} umount mnt")),
        ("mount mnt", "umount mnt".into()),
        ("ecfs mount pool.toml mnt", format!("{AS_ANNA} ecfs unmount mnt")),
        ("ecfs mount pool.toml mnt", format!("{AS_ANNA} umount mnt")),
        ("ecfs mount pool.toml mnt", "umount mnt".into()),
        ("ecfs mount pool.toml mnt", "mount -o remount,ro mnt; mount -o remount,rw mnt; umount mnt".into()),
    ]) {
        println!("{mount}; {unmount}");
        pool.write_random("source/file", 9_000_001, seed);
        machine.sh(&format!("{AS_ANNA} {mount}; {AS_ANNA} cp source/file mnt/; {unmount}; {SNAPSHOT}")).ok();
        pool.sh("rm -r disks; mv snapshot disks").ok();
        pool.verify_copy_without(&[1, 2]);
    }
    machine.sh("test -e /home/anna/.local/state/ecfs/*/index; test ! -e /var/lib/ecfs").ok();
}

#[test]
fn an_ordinary_user_lets_others_in_only_where_fuse_conf_allows_it() {
    let pool = Scratch::empty();
    let machine = Machine::start(&pool);
    pool.sh("chown -R 1000:1000 .").ok();
    machine
        .sh(&format!("{AS_ANNA} ecfs create pool.toml disks/{{1..3}} --mount mnt; ls mnt"))
        .fails(2, "Permission denied");
    let shared = format!("{AS_ANNA} ecfs mount -o allow_other pool.toml mnt");
    machine.sh(&format!("ecfs unmount mnt; {shared}")).fails(1, "user_allow_other");
    machine.sh(&format!("echo user_allow_other > /etc/fuse.conf; {shared}; ls mnt; umount mnt")).ok();
}
