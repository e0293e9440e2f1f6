//! `policy set --migrate`: stored data is encoded again, and nothing else about it changes.

use rustix::process::Signal;

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{MIB, Scratch, eventually};

/// Each inode's number, size and four times.
fn identities(pool: &Scratch, directory: &str) -> String {
    pool.sh(&format!("cd {directory}; find . -print0 | sort -z | xargs -0 stat -c '%n %i %s %b %x %y %z %w'"))
        .ok()
}

fn is_unfinished(pool: &Scratch) -> bool {
    pool.status()["warnings"].to_string().contains("is not finished")
}

/// Requires that nothing is left under 2+1, and that two devices can go.
#[track_caller]
fn verify_wide(pool: &Scratch) {
    assert!(!is_unfinished(pool));
    pool.sh("ecfs gc pool.toml").ok();
    assert_eq!(pool.policy("default")["stored_bytes"], 0);
    assert_eq!(pool.status()["margin"], 2);
    pool.verify_copy_without(&[1, 2]);
}

/// A pool whose daemon was killed while a command moved it from 2+1 to 4+2, and its inodes before that.
fn killed_halfway(pool: &Scratch) -> (FaultyDisk, String) {
    let disk = FaultyDisk::mount(pool, 6);
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 2+1 --mount mnt; mkdir source").ok();
    (1..=6).for_each(|number| pool.write_random(&format!("source/{number}"), 3_000_000, number));
    pool.sh("for file in source/*; do cp $file mnt/; sync mnt/${file#*/}; done; ecfs policy add mnt wide --scheme 4+2")
        .ok();
    let (before, pid) = (identities(pool, "mnt"), pool.status()["pid"].clone());
    // The command cannot end before this disk has synced what it was given.
    disk.set(Fault::SyncsSlowly);
    pool.sh(&format!(
        "touch marker; ecfs policy set mnt wide --migrate &
         until [[ $(find platters/6 -size +500k ! -path '*/journal/*' -newer marker 2>&-) ]]; do kill -0 $!; sleep 0.01; done
         kill -9 {pid}; wait $!"
    ))
    .fails(1, "daemon");
    disk.set(Fault::None);
    assert!(is_unfinished(pool));
    (disk, before)
}

#[test]
fn a_pool_in_use_grows_from_three_devices_to_fourteen_with_inodes_and_times_unchanged() {
    let pool = Scratch::created(3, "--scheme 2+1");
    pool.copy_source_to("kept");
    pool.sh("cp -a /usr/include/linux/netfilter mnt/kept/; cd mnt/kept
             ln large linked; ln -s large pointer; cp large clone; setfattr -n user.note -v kept large
             printf patch | dd of=clone bs=1 seek=2000000 conv=notrunc status=none; touch -d 2001-02-03 1")
        .ok();
    pool.sh("cp -a mnt/kept/. source/; mkdir mnt/busy").ok();
    let before = (pool.describe("mnt/kept"), identities(&pool, "mnt/kept"));
    for (name, scheme, new_disks, margin) in [("six", "4+2", "{4..6}", 2), ("fourteen", "10+4", "{7..14}", 4)]
    {
        pool.sh(&format!(
            "rm -f done; exec 3< mnt/kept/large
             while :; do
                 dd if=source/large of=mnt/busy/new bs=100k conv=fsync status=none; mv mnt/busy/{{new,file}}
                 dd if=mnt/kept/large iflag=direct bs=1M status=none | cmp - source/large
                 [ ! -e done ] || break
             done &
             trap 'touch done' EXIT
             for disk in disks/{new_disks}; do ecfs device add mnt $disk; done
             ecfs policy add mnt {name} --scheme {scheme}; ecfs policy set mnt {name} --migrate
             touch done; wait $!; cmp - source/large <&3; ecfs gc mnt; ecfs repair mnt"
        ))
        .ok();
        pool.remount();
        assert_eq!((pool.describe("mnt/kept"), identities(&pool, "mnt/kept")), before);
        assert_eq!([pool.stored_under("kept/clone"), pool.stored_under("busy/file")], [name, name]);
        assert_eq!(pool.status()["margin"], margin);
    }
    assert_eq!([&pool.policy("default")["stored_bytes"], &pool.policy("six")["stored_bytes"]], [0, 0]);
    pool.sh("cmp source/large mnt/busy/file; ecfs policy deprecate mnt six; ecfs policy remove mnt six").ok();
    pool.unmount();
    pool.extract_without("kept", &[1, 2, 3, 4]);
    pool.extract_without("kept", &[5, 8, 11, 14]);
}

#[test]
fn a_migration_that_is_killed_is_finished_by_the_next_daemon_unasked() {
    let pool = Scratch::empty();
    let (_disk, before) = killed_halfway(&pool);
    pool.set("repair_rate = \"4MiB\"");
    pool.mount();
    pool.verify_against_source();
    eventually("the daemon has moved some", || pool.policy("wide")["stored_bytes"].as_u64() > Some(2 * MIB));
    pool.end_daemon(Signal::KILL);
    pool.sh("sed -i /^repair_rate/d pool.toml; rm -r state; ecfs mount pool.toml mnt").ok();
    eventually("the migration is finished", || !is_unfinished(&pool));
    assert_eq!(identities(&pool, "mnt"), before);
    pool.unmount();
    verify_wide(&pool);
}

#[test]
fn a_migration_that_is_killed_is_finished_by_the_same_command_which_then_has_nothing_to_do() {
    let pool = Scratch::empty();
    let (_disk, before) = killed_halfway(&pool);
    pool.sh("ecfs mount pool.toml mnt; ecfs policy set mnt wide --migrate").ok();
    assert!(!is_unfinished(&pool));
    let again = pool.sh("ecfs policy set mnt wide --migrate").ok();
    assert!(again.contains("Encoded 0 B"), "{again}");
    assert_eq!(identities(&pool, "mnt"), before);
    pool.unmount();
    verify_wide(&pool);
}

#[test]
fn a_migration_waits_for_a_device_that_is_away_rather_than_write_with_less_margin() {
    let pool = Scratch::created(6, "--scheme 2+1");
    pool.fill_from_source();
    pool.sh("ecfs policy add mnt wide --scheme 4+2; ecfs unmount mnt; mv disks/6 elsewhere").ok();
    pool.sh("ecfs policy set --pool pool.toml / wide --migrate").fails(1, "stays on record");
    assert!(is_unfinished(&pool));
    assert_eq!(pool.stored_under("large"), "default");
    pool.sh("mv elsewhere disks/6; ecfs policy set --pool pool.toml / wide --migrate; ecfs repair pool.toml")
        .ok();
    verify_wide(&pool);
}

#[test]
fn a_migration_to_an_elastic_policy_needs_only_the_devices_for_its_margin() {
    let pool = Scratch::created(6, "--scheme 2+1");
    pool.fill_from_source();
    pool.sh("ecfs policy add mnt wide --elastic --scheme 4+2; ecfs unmount mnt; mv disks/6 elsewhere
             ecfs policy set --pool pool.toml / wide --migrate")
        .ok();
    assert_eq!((pool.stored_under("large"), pool.archives_of("large").len()), ("wide".into(), 5));
    pool.sh("mv elsewhere disks/6; ecfs repair pool.toml").ok();
    verify_wide(&pool);
}

#[test]
fn a_migration_leaves_other_directories_and_those_with_their_own_policy_alone() {
    let pool = Scratch::mounted();
    pool.add_directory_with_policy("own", "--scheme 1+1");
    pool.sh("mkdir mnt/a mnt/b; mv mnt/own mnt/a/; for top in a a/own b; do echo $top > mnt/$top/file; done
             ecfs policy add mnt strong --scheme 3+3; ecfs policy set mnt/a strong --migrate")
        .ok();
    let stored = || ["a/file", "a/own/file", "b/file"].map(|path| pool.stored_under(path));
    assert_eq!(stored(), ["strong", "own", "default"]);
    pool.sh("ecfs policy set mnt/a strong --migrate --all").ok();
    pool.remount();
    assert_eq!(stored(), ["strong", "strong", "default"]);
    assert_eq!(pool.sh("cat mnt/{a,a/own,b}/file").ok(), "a\na/own\nb\n");
}

#[test]
fn a_migration_to_a_stronger_policy_takes_snapshots_along_and_shared_data_stays_shared() {
    let pool = Scratch::created(6, "--scheme 2+1");
    pool.copy_source_to("files");
    pool.sh("ecfs snapshot create mnt before; cp mnt/files/large mnt/clone; rm mnt/files/1; echo new > mnt/files/2").ok();
    let before = identities(&pool, "mnt/.snapshots/before");
    pool.sh("ecfs policy add mnt wide --scheme 4+2; ecfs policy set mnt wide --migrate; ecfs gc mnt").ok();
    pool.remount();
    assert_eq!(identities(&pool, "mnt/.snapshots/before"), before);
    assert_eq!(pool.policy("default")["stored_bytes"], 0);
    assert!(pool.policy("wide")["stored_bytes"].as_u64() < Some(1_300_000), "{}", pool.policy("wide"));
    pool.unmount();
    pool.extract_without(".snapshots/before/files", &[1, 2]);
    pool.extract_without(".snapshots/before/files", &[4, 6]);
}

#[test]
fn a_migration_takes_along_what_a_snapshot_has_of_files_that_are_deleted_but_open() {
    let pool = Scratch::created(6, "--scheme 2+1");
    pool.copy_source_to("files");
    pool.copy_source_to("gone");
    pool.sh("ecfs policy add mnt wide --scheme 4+2; ecfs policy set mnt/gone wide; ecfs snapshot create mnt before
             exec 3<mnt/files/1 4<mnt/gone; rm -r mnt/files/1 mnt/gone; ecfs policy set mnt wide --migrate")
        .ok();
    for path in ["files/1", "gone/large"] {
        assert_eq!(pool.stored_under(&format!(".snapshots/before/{path}")), "wide", "{path}");
    }
}

#[test]
fn a_migration_to_a_weaker_policy_leaves_snapshots_and_copies_elsewhere_their_protection() {
    let pool = Scratch::created(6, "--scheme 3+3");
    pool.copy_source_to("files");
    pool.sh("cp -r mnt/files mnt/elsewhere; ecfs snapshot create mnt before
             ecfs policy add mnt cheap --scheme 5+1; ecfs policy set mnt/files cheap --migrate; ecfs gc mnt")
        .ok();
    let paths = ["files/large", "elsewhere/large", ".snapshots/before/files/large"];
    assert_eq!(paths.map(|path| pool.stored_under(path)), ["cheap", "default", "default"]);
    pool.unmount();
    pool.extract_without("files", &[3]);
    pool.extract_without("elsewhere", &[1, 2, 3]);
    pool.extract_without(".snapshots/before/files", &[4, 5, 6]);

    pool.sh("ecfs mount pool.toml mnt; rm -r mnt/elsewhere; ecfs snapshot delete mnt before; ecfs gc mnt")
        .ok();
    // The strongest policy keeps the metadata.
    assert!(pool.policy("default")["stored_bytes"].as_u64().unwrap() < 4096);
    pool.sh("diff -r source mnt/files").ok();
}

#[test]
fn a_file_with_another_name_is_weakened_only_with_all() {
    let pool = Scratch::created(6, "--scheme 3+3");
    pool.copy_source_to("files");
    pool.sh("ln mnt/files/large mnt/precious; ecfs policy add mnt cheap --scheme 5+1").ok();
    assert!(pool.sh("ecfs policy set mnt/files cheap --migrate").ok().contains("1 file with several names"));
    assert_eq!(["precious", "files/1"].map(|path| pool.stored_under(path)), ["default", "cheap"]);
    pool.sh("ecfs policy set mnt/files cheap --migrate --all").ok();
    assert_eq!(pool.stored_under("precious"), "cheap");
}
