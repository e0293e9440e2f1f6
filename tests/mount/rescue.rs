//! A pool is read from a rescue system, which can write nowhere, and its devices stay exactly as they were.

use crate::harness::{AS_NOBODY, ECFS, Scratch};

/// Makes every mount read-only, apart from the disks and `out`.
const RESCUE_SYSTEM: &str = r#"
    findmnt -rno TARGET | grep -vE "^/(proc|sys|dev)|^$PWD/(disks|out)" |
        while read -r each; do mount -o remount,bind,ro "$each" 2>&- || true; done
    cd "$PWD"; test ! -w . -a ! -w /tmp -a ! -w /var/tmp -a ! -w /var/lib"#;
const READ_IN_EVERY_WAY: &str = "
    ecfs status pool.toml; ecfs check pool.toml; ecfs extract pool.toml out/copy; diff -r source out/copy; rm -r out/copy
    ecfs mount pool.toml mnt -o ro; trap 'umount -il mnt' EXIT; diff -r source mnt
    for target in pool.toml mnt; do ecfs status $target | grep 'by process'; done
    ecfs unmount mnt; trap - EXIT; flock -n disks/1 true";

/// An unmounted pool, on disks that note every access. `names` lists all that is on them.
const LEAVE_A_POOL: &str = "
    mkdir -p disks out source/below; mount -t tmpfs -o size=200m,strictatime none disks; mount -t tmpfs none out
    head -c 3M /dev/urandom > source/large; echo text > source/below/small
    ecfs create pool.toml disks/{1..3} --scheme 2+1 --mount mnt ${engine-}; cp -r source/. mnt; ecfs unmount mnt
    find disks > names";
/// Lists no directory, which would be an access.
const TIMES: &str = "xargs stat -c '%n %s %x %y %z' < names";

/// `engine` is an option of `create`.
fn read_from_a_rescue_system(pool: &Scratch, engine: &str) {
    pool.sh_unshared(&format!(
        "engine='{engine}' {LEAVE_A_POOL}; {TIMES} > before {RESCUE_SYSTEM} {READ_IN_EVERY_WAY}
             export ECFS_STATE_DIR=$PWD/absent {READ_IN_EVERY_WAY}
             mount -o remount,bind,ro disks {READ_IN_EVERY_WAY}
             {TIMES} | diff before -"
    ))
    .ok();
}

#[test]
fn a_pool_is_read_with_nowhere_to_write_and_not_even_an_access_time_changes() {
    read_from_a_rescue_system(&Scratch::empty(), "");
}

#[test]
fn a_pool_in_postgres_is_read_with_nowhere_to_write_and_its_daemon_is_found() {
    let pool = Scratch::empty();
    read_from_a_rescue_system(&pool, &format!("--meta {}", pool.database().url()));
}

#[test]
fn a_pool_is_not_mounted_for_writing_without_a_state_directory() {
    Scratch::empty()
        .sh(&format!("{LEAVE_A_POOL}; ECFS_STATE_DIR=$PWD/names/state ecfs mount pool.toml mnt"))
        .fails(1, "cannot make the state directory");
}

#[test]
fn an_index_that_is_the_last_copy_of_the_metadata_is_used_from_a_read_only_state_directory() {
    Scratch::empty()
        .sh(&format!(
            "{LEAVE_A_POOL}
             find disks -name '*.data' -size -20k -delete; mount --bind -o ro state state
             if ECFS_STATE_DIR=$PWD/names/state ecfs extract pool.toml out/none large; then exit 9; fi
             ecfs extract pool.toml out/copy large; cmp source/large out/copy/large"
        ))
        .ok();
}

#[test]
fn a_user_with_no_home_extracts_from_devices_that_are_anothers() {
    let pool = Scratch::empty();
    pool.sh(&format!("{LEAVE_A_POOL}; cp '{ECFS}' ecfs; chmod -R a+rX disks pool.toml")).ok();
    for user in [format!("{AS_NOBODY} env HOME=$PWD/state"), "setpriv --reuid=54321 env -u HOME".into()] {
        pool.sh(&format!(
            "unset ECFS_STATE_DIR XDG_STATE_HOME; {user} ./ecfs extract pool.toml out/copy
             diff -r source out/copy; rm -r out/copy"
        ))
        .ok();
    }
}
