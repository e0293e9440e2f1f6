//! Files outlive devices and local state, and redundancy comes back by itself.

use rustix::process::Signal;

use crate::harness::{Scratch, eventually};

/// Small and large files, a hole and an overwrite, in `source` and on the pool.
fn filled() -> Scratch {
    let pool = Scratch::mounted();
    pool.sh("mkdir source; cp -a /usr/include/linux source/").ok();
    pool.write_random("source/large", 9_000_001, 1);
    pool.sh("rsync -aHAX source/ mnt/
             for top in source mnt; do printf patch | dd of=$top/large bs=1 seek=5000000 conv=notrunc status=none; done
             for top in source mnt; do truncate -s 12M $top/large; done")
        .ok();
    pool
}

/// Mounts a copy of the devices for each pair of them, without that pair and with no local state.
fn verify_without_each_pair(pool: &Scratch, devices: usize) {
    for first in 1..=devices {
        for second in first + 1..=devices {
            pool.sh(&format!(
                "rm -rf copy state; mkdir copy; cp -a pool.toml disks copy/; rm -r copy/disks/{{{first},{second}}}
                 ecfs mount copy/pool.toml mnt; diff -r source mnt; ecfs unmount mnt"
            ))
            .ok();
        }
    }
}

fn wait_for_full_margin(pool: &Scratch) {
    eventually("the margin is 2", || pool.status()["margin"] == 2);
}

#[test]
fn usr_include_survives_two_lost_devices_and_all_local_state() {
    let pool = Scratch::mounted();
    pool.sh(
        "rsync -aHAX /usr/include mnt/; ecfs unmount mnt; rm -r disks/{2,5} state; ecfs mount pool.toml mnt",
    )
    .ok();
    pool.sh("diff -r --no-dereference /usr/include mnt/include").ok();
}

#[test]
fn files_survive_every_pair_of_lost_devices() {
    let pool = filled();
    pool.unmount();
    verify_without_each_pair(&pool, 6);
}

#[test]
fn what_fsync_acknowledged_survives_a_killed_daemon_and_every_pair_of_lost_devices() {
    let pool = filled();
    pool.sh("echo last | tee source/last > mnt/last; sync mnt/last").ok();
    pool.end_daemon(Signal::KILL);
    verify_without_each_pair(&pool, 6);
}

#[test]
fn schemes_from_a_mirror_to_twenty_plus_twenty_survive_their_parity() {
    for (data, parity) in [(1, 1), (1, 2), (2, 1), (3, 5), (10, 4), (20, 20)] {
        let pool = Scratch::empty();
        pool.write_random("large", 5_000_003, 2);
        pool.sh(&format!(
            "ecfs create pool.toml disks/{{1..{}}} --scheme {data}+{parity} --mount mnt
             cp large mnt/; echo small > mnt/small; ecfs unmount mnt
             rm -r state; for disk in $(seq {parity}); do rm -r disks/$disk; done
             ecfs mount pool.toml mnt; cmp large mnt/large; grep -qx small mnt/small",
            data + parity
        ))
        .ok();
    }
}

#[test]
fn deleted_archives_are_rebuilt_in_the_background() {
    let pool = filled();
    pool.sh("ecfs unmount mnt; rm -r disks/{1,4}/objects-0").ok();
    assert_eq!(pool.status()["margin"], 0);
    pool.mount();
    wait_for_full_margin(&pool);
    pool.unmount();
    verify_without_each_pair(&pool, 6);
}

#[test]
fn a_read_that_meets_damage_is_right_and_has_the_archive_rebuilt() {
    let pool = filled();
    pool.sh("ecfs unmount mnt; cp -a disks intact
             for archive in $(find disks -name '*#[01]#d.data' -size +200k); do
                 printf damage | dd of=$archive bs=1 seek=100000 conv=notrunc status=none
             done")
        .ok();
    let differences = || {
        pool.sh("cd intact; for file in $(find . -name '*.data' -size +200k); do cmp -s $file ../disks/$file || echo $file; done").ok()
    };
    assert_ne!(differences(), "");
    pool.mount();
    pool.sh("diff -r source mnt").ok();
    eventually("the archives are as they were", || differences().is_empty());
}

#[test]
fn archives_on_a_handoff_go_home_when_their_device_is_back() {
    let pool = Scratch::empty();
    pool.sh("mkdir source; ecfs create pool.toml disks/{1..7} --scheme 4+2; mv disks/3 away; ecfs mount pool.toml mnt").ok();
    for number in 0..12 {
        pool.write_random(&format!("source/{number}"), 4_200_000, number);
        pool.sh(&format!("cp source/{number} mnt/; sync mnt/{number}")).ok();
    }
    for number in 0..12 {
        assert_eq!(pool.report(&format!("locate mnt/{number}"), 0)["objects"][0]["margin"], 2);
    }
    let archives = |place: &str| pool.sh(&format!("find {place} -name '*.data' -size +1000k | wc -l")).ok();
    assert_eq!(archives("away"), "0\n");
    pool.sh("mv away disks/3").ok();
    // A commit in the middle of a `cp` cuts that file into two objects, so their number is not known.
    let of_each_object = "find disks -name '*.data' -printf '%f\\n' | cut -d'#' -f1 | sort | uniq -c | awk '{ print $1 }' | sort -u";
    eventually("archives have moved home", || {
        archives("disks/3") != "0\n" && pool.sh(of_each_object).stdout == "6\n"
    });
    wait_for_full_margin(&pool);
    pool.unmount();
    verify_without_each_pair(&pool, 7);
}

#[test]
fn data_written_with_two_devices_away_is_widened_when_they_return() {
    let pool = Scratch::mounted();
    pool.sh("mkdir source away; ecfs unmount mnt; mv disks/{1,2} away/; ecfs mount pool.toml mnt").ok();
    pool.write_random("source/large", 6_000_000, 3);
    pool.sh("cp source/large mnt/").ok();
    let schemes = || pool.sh("ecfs locate mnt/large --json | grep scheme | sort -u | tr -d ' \",'").ok();
    assert_eq!(schemes(), "scheme:2+2\n");
    pool.sh("mv away/* disks/").ok();
    eventually("the file is 4+2", || schemes() == "scheme:4+2\n");
    wait_for_full_margin(&pool);
    pool.unmount();
    verify_without_each_pair(&pool, 6);
}

#[test]
fn an_unmount_leaves_no_journal_to_replay() {
    let pool = filled();
    pool.sh("rm mnt/large; ecfs unmount mnt").ok();
    assert_eq!(pool.sh("find disks/*/journal -type f").ok(), "");
}

#[test]
fn a_read_only_mount_stores_nothing_of_what_it_has_recovered() {
    let pool = Scratch::mounted();
    pool.sh("echo staged > mnt/file; sync mnt/file").ok();
    pool.end_daemon(rustix::process::Signal::KILL);
    let before = pool.fingerprint("disks");
    assert_eq!(
        pool.sh("ecfs mount pool.toml mnt -o ro; sleep 1; cat mnt/file; ecfs unmount mnt").ok(),
        "staged\n"
    );
    assert_eq!(pool.fingerprint("disks"), before);
}
