//! Copies of devices, devices that were given up, a lost journal, and `recover`.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::Scratch;

fn pool_of(scheme: &str, devices: usize) -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!("ecfs create pool.toml disks/{{1..{devices}}} --scheme {scheme} --mount mnt")).ok();
    pool.sh("echo old > mnt/old; ecfs unmount mnt").ok();
    pool
}

/// The pool gets the file `live`, and its backup the file `other`.
fn diverge_from_a_backup(pool: &Scratch) {
    pool.sh("mkdir backup; cp -a pool.toml disks backup/
             for _ in 1 2; do ECFS_STATE_DIR=$PWD/backup/state ecfs mount backup/pool.toml mnt; date > mnt/other; ecfs unmount mnt; done
             ecfs mount pool.toml mnt; echo live > mnt/live; ecfs unmount mnt")
        .ok();
}

fn names(pool: &Scratch) -> String {
    pool.sh("ecfs mount pool.toml mnt; ls mnt | xargs; touch mnt/old; ecfs unmount mnt").ok()
}

#[test]
fn a_disk_from_a_backup_is_named_and_left_untouched_also_when_it_comes_under_a_mount() {
    let pool = pool_of("4+2", 6);
    diverge_from_a_backup(&pool);
    let untouched = pool.fingerprint("backup/disks/6 -mindepth 1");
    let is_set_aside = || pool.status()["devices"][5]["problem"].to_string().contains("another history");
    pool.sh("rm -r disks/6; ecfs mount pool.toml mnt; mv backup/disks/6 disks/6; ecfs gc mnt").ok();
    assert!(is_set_aside());
    pool.unmount();
    assert_eq!(names(&pool), "live old\n");
    assert!(is_set_aside());
    assert_eq!(pool.fingerprint("disks/6 -mindepth 1"), untouched);
    pool.sh("rm -r disks/6; ecfs device replace pool.toml 5 disks/6; ecfs repair pool.toml").ok();
}

#[test]
fn between_two_histories_that_can_be_read_only_the_owner_chooses() {
    let pool = pool_of("1+2", 3);
    diverge_from_a_backup(&pool);
    pool.sh("rm -r disks/{2,3}; mv backup/disks/{2,3} disks/").ok();
    let (all, rejected) = (pool.fingerprint("disks"), pool.fingerprint("disks/[23]"));
    pool.sh("ecfs mount pool.toml mnt").fails(1, "ecfs recover");
    assert!(pool.status()["next_steps"][0]["command"].as_str().unwrap().starts_with("ecfs recover "));
    pool.sh("ecfs recover pool.toml --accept-loss").fails(1, "--keep");
    pool.sh("ecfs recover pool.toml --keep 7").fails(1, "none of the pool's devices");
    let shown = pool.sh("ecfs recover pool.toml --json");
    let histories = &serde_json::from_str::<Value>(&shown.stdout).unwrap()["histories"];
    let ids =
        |number: usize| histories[number]["devices"].as_array().unwrap().iter().map(|device| &device["id"]);
    assert_eq!(
        (shown.code, json!([Vec::from_iter(ids(0)), Vec::from_iter(ids(1))])),
        (4, json!([[1, 2], [0]]))
    );
    pool.sh("ecfs recover pool.toml --keep disks/1 --dry-run || (($? == 3))").ok();
    assert_eq!(pool.fingerprint("disks"), all);

    pool.sh("ecfs recover pool.toml --keep disks/1
             for new in 4 5; do ecfs device add pool.toml disks/$new; done; ecfs repair pool.toml")
        .ok();
    assert_eq!(names(&pool), "live old\n");
    assert_eq!(pool.fingerprint("disks/[23]"), rejected);
    let from_the_other = "export ECFS_STATE_DIR=$PWD/elsewhere
                          ecfs import other.toml disks/{2,3}; ecfs extract other.toml out; ls out | xargs";
    assert!(pool.sh(from_the_other).ok().ends_with("old other\n"));
}

#[test]
fn devices_that_were_declared_lost_take_no_writes_on_their_own() {
    let pool = pool_of("1+2", 3);
    pool.sh("mkdir away; mv disks/{2,3} away/; cp pool.toml earlier.toml
             ecfs device replace pool.toml 1 disks/4 --lost 2; ecfs device add pool.toml disks/5; ecfs repair pool.toml
             mv disks/{1,4,5} away/; mv away/{2,3} disks/")
        .ok();
    let untouched = pool.fingerprint("disks/[23]");
    // The state directory and the pool file each record that the devices were declared lost.
    for mount in ["ecfs mount earlier.toml mnt", "rm -r state; ecfs mount pool.toml mnt"] {
        pool.sh(&format!("{mount}; grep -qx old mnt/old; touch mnt/new")).fails(1, "Read-only file system");
        pool.unmount();
    }
    assert!(pool.status()["next_steps"].to_string().contains("ecfs recover"));
    pool.sh("mv away/* disks/").ok();
    assert_eq!(names(&pool), "old\n");
    assert_eq!(pool.fingerprint("disks/[23]"), untouched);
}

#[test]
fn after_a_lost_journal_recover_says_what_is_lost_and_then_makes_the_pool_writable() {
    let pool = pool_of("2+1", 3);
    pool.sh("head -c 3M /dev/urandom > data; ecfs mount pool.toml mnt; cp data mnt/freed; ecfs unmount mnt; ecfs mount pool.toml mnt").ok();
    let archives = pool.sh("ecfs locate mnt/freed | grep -o '[0-9._]*#0#d' ").ok();
    pool.sh("rm mnt/freed; echo new > mnt/new; sync mnt/new").ok();
    crate::harness::eventually("it is freed", || {
        pool.sh(&format!("find disks | grep -F '{}'", archives.trim())).code != 0
    });
    pool.end_daemon(Signal::KILL);
    pool.sh("umount -il mnt; rm disks/*/journal/*").ok();
    assert!(pool.status()["next_steps"][0]["command"].as_str().unwrap().starts_with("ecfs recover "));
    let before = pool.fingerprint("disks");
    let shown = pool.sh("ecfs recover pool.toml");
    for words in ["/freed: bytes 0-3145727", "any change after 20", "--accept-loss"] {
        assert!(shown.stdout.contains(words), "{}", shown.stdout);
    }
    assert_eq!((shown.code, pool.fingerprint("disks")), (4, before));
    assert!(pool.sh("ecfs recover pool.toml --accept-loss").ok().contains("/freed: bytes 0-3145727"));
    assert_eq!(names(&pool), "freed old\n");
    pool.sh("ecfs mount pool.toml mnt; rm mnt/freed; ecfs gc mnt; ecfs check mnt; ecfs status mnt").ok();
}

#[test]
fn a_full_state_disk_stops_nothing_and_status_says_so() {
    let pool = Scratch::empty();
    pool.sh("mkdir state; mount -t tmpfs -o size=8M,mode=700 none state
             ecfs create pool.toml disks/{1..3} --mount mnt; cat /dev/zero > state/filler || true
             cp -a /usr/include/linux mnt/; ecfs gc mnt; diff -r /usr/include/linux mnt/linux")
        .ok();
    let status = pool.status();
    assert!(
        status["health"] == "degraded" && status["warnings"].to_string().contains("state directory is full")
    );
    pool.sh("rm state/filler").ok();
    pool.wait_until_healthy();
    pool.sh("ecfs unmount mnt; ecfs mount pool.toml mnt; diff -r /usr/include/linux mnt/linux").ok();
}

#[test]
fn a_device_that_is_only_offline_is_not_given_up() {
    let pool = pool_of("4+2", 6);
    pool.sh("ecfs device offline pool.toml 0; rm -r disks/{2,3}").ok();
    assert!(pool.status()["next_steps"][0]["command"].as_str().unwrap().starts_with("ecfs device online "));
    pool.sh("ecfs recover pool.toml --accept-loss").fails(1, "ecfs device online");
    pool.sh("ecfs device online pool.toml 0").ok();
    assert_eq!(names(&pool), "old\n");
}
