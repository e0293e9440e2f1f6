//! The pools that release 0.1.0 wrote, by `tests/formats/make-1`.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{FORMATS, assert_scrub_finds_nothing, json, unpacked, unpacked_in_buckets, unpacked_on_nodes};
use crate::harness::Scratch;

#[track_caller]
fn assert_snapshots_match(pool: &Scratch) {
    let compared = pool.number(&format!(
        r#"ls manifests | grep -vx tree | while read -r name; do
               '{FORMATS}/describe' "mnt/.snapshots/$name" | diff "manifests/$name" - >&2; echo
           done | wc -l"#
    ));
    assert_eq!(compared, 3);
}

#[track_caller]
fn assert_all_matches(pool: &Scratch) {
    pool.sh(&format!("'{FORMATS}/describe' mnt | diff manifests/tree - >&2")).ok();
    assert_snapshots_match(pool);
}

/// Reads, scrubs, writes and upgrades a pool. Returns the number of orphans that the stored pool had.
fn opens_whole(pool: &Scratch) -> u64 {
    let manifest = std::fs::read_to_string(pool.path("manifests/tree")).unwrap();
    let named: BTreeSet<_> = manifest.split(' ').filter(|word| word.starts_with("inode=")).collect();
    let orphans = json(pool, "check pool.toml")["inodes"].as_u64().unwrap() - named.len() as u64;
    // Health is read before the mount, which would repair what it found.
    assert_eq!(pool.status()["health"], "healthy");

    pool.sh("rm -r state; ecfs mount pool.toml mnt").ok();
    assert_all_matches(pool);
    assert_scrub_finds_nothing(pool);
    assert_eq!(json(pool, "snapshot list mnt")["schedule"]["hourly"], 1_000_000);

    pool.sh(&format!(
        "for directory in mnt mnt/*/; do seq 5000 > $directory/new; done
         echo more >> mnt/clone; rm mnt/random mnt/many/3?; ecfs gc mnt; sync mnt
         '{FORMATS}/describe' mnt > manifests/tree"
    ))
    .ok();
    pool.remount();
    assert_all_matches(pool);
    pool.sh("ecfs check mnt").ok();

    assert_eq!(pool.status()["features"], Value::Array(Vec::new()));
    assert!(pool.status()["next_steps"][0]["command"].as_str().unwrap().starts_with("ecfs upgrade "));
    pool.sh("ecfs upgrade mnt").ok();
    pool.remount();
    assert_all_matches(pool);
    assert_eq!(pool.status()["next_steps"], Value::Array(Vec::new()));
    orphans
}

/// Every device is in one of the lost pairs, so that each policy has to decode from parity.
fn opens_without_two_devices(name: &str) {
    for lost in ["1,2", "4,5", "6,7", "8,1"] {
        let pool = unpacked(name);
        pool.sh(&format!("rm -rf disks/{{{lost}}}; ecfs mount pool.toml mnt -o ro; ecfs check mnt")).ok();
        assert_all_matches(&pool);
    }
}

#[test]
fn a_plain_pool_opens_whole() {
    assert_eq!(opens_whole(&unpacked("1/plain")), 0);
    opens_without_two_devices("1/plain");
}

#[test]
fn an_encrypted_pool_that_crashed_opens_whole() {
    assert_eq!(opens_whole(&unpacked("1/encrypted")), 1);
    opens_without_two_devices("1/encrypted");
}

#[test]
fn a_pool_in_postgresql_opens_whole() {
    assert_eq!(opens_whole(&unpacked("1/postgres")), 1);
}

#[test]
fn a_pool_on_nodes_opens_whole() {
    let network = unpacked_on_nodes("1/nodes");
    assert_eq!(opens_whole(&network.pool), 0);
}

#[test]
fn a_pool_in_buckets_opens_whole() {
    let network = unpacked_in_buckets("1/buckets");
    assert_eq!(opens_whole(&network.pool), 0);
}

#[test]
fn the_crashed_pool_has_names_and_bytes_that_are_only_in_its_journal() {
    let pool = unpacked("1/encrypted");
    assert_eq!(json(&pool, "locate /journaled --pool pool.toml")["objects"], Value::Array(Vec::new()));
    pool.sh("ecfs extract pool.toml with journaled; test -s with/journaled").ok();
    pool.sh(
        "rm -r state disks/*/journal/*; ecfs mount pool.toml mnt; test ! -e mnt/journaled; test -s mnt/kept",
    )
    .ok();
}

#[test]
fn local_state_does_no_harm_however_old() {
    for state in ["state", "stale-state"] {
        let pool = unpacked("1/plain");
        pool.sh(&format!(
            "mkdir state; tar -xJf '{FORMATS}/1/plain.tar.xz' -C state --strip-components=1 {state}"
        ))
        .ok();
        assert!(pool.status()["last_scrub"].is_i64(), "the health record was not read");
        pool.mount();
        assert_all_matches(&pool);
    }
}
