//! What a released build has stored opens, whole, in this one. `tests/formats/make` wrote these pools.
//!
//! A failure here is mended in the code, and never by making the pools again.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::buckets::with_server;
use crate::harness::Scratch;
use crate::network::Network;

const FORMATS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats");

fn unpack(pool: &Scratch, name: &str) {
    pool.sh(&format!("tar -xJf '{FORMATS}/{name}.tar.xz' --exclude=state --exclude=stale-state")).ok();
}

fn unpacked(name: &str) -> Scratch {
    let pool = Scratch::empty();
    unpack(&pool, name);
    if pool.path("dump.sql").exists() {
        let database = pool.database();
        database.sh(&format!("psql -qv ON_ERROR_STOP=1 -f '{}'", pool.path("dump.sql").display()));
        pool.sh(&format!("sed -i '1i meta = \"{}\"' pool.toml", database.url())).ok();
    }
    pool
}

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

#[track_caller]
fn json(pool: &Scratch, command: &str) -> Value {
    serde_json::from_str(&pool.sh(&format!("ecfs {command} --json")).ok()).unwrap()
}

/// Returns how many inodes it had without a name.
fn opens_whole(pool: &Scratch) -> u64 {
    let manifest = std::fs::read_to_string(pool.path("manifests/tree")).unwrap();
    let named: BTreeSet<_> = manifest.split(' ').filter(|word| word.starts_with("inode=")).collect();
    let orphans = json(pool, "check pool.toml")["inodes"].as_u64().unwrap() - named.len() as u64;
    // Before anything could have been repaired.
    assert_eq!(pool.status()["health"], "healthy");

    pool.sh("rm -r state; ecfs mount pool.toml mnt").ok();
    assert_all_matches(pool);
    let scrub = json(pool, "scrub mnt");
    assert!(scrub["findings"] == Value::Array(Vec::new()) && scrub["repaired_objects"] == 0, "{scrub:#}");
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

/// Each device is lost in turn, so that each policy has to decode.
fn opens_without_two_devices(name: &str) {
    for lost in ["1,2", "4,5", "6,7", "8,1"] {
        let pool = unpacked(name);
        pool.sh(&format!("rm -rf disks/{{{lost}}}; ecfs mount pool.toml mnt -o ro; ecfs check mnt")).ok();
        assert_all_matches(&pool);
    }
}

#[test]
fn a_plain_pool_of_version_1_opens_whole() {
    assert_eq!(opens_whole(&unpacked("1/plain")), 0);
    opens_without_two_devices("1/plain");
}

#[test]
fn an_encrypted_pool_of_version_1_that_crashed_opens_whole() {
    assert_eq!(opens_whole(&unpacked("1/encrypted")), 1);
    opens_without_two_devices("1/encrypted");
}

#[test]
fn a_pool_of_version_1_in_postgresql_opens_whole() {
    assert_eq!(opens_whole(&unpacked("1/postgres")), 1);
}

#[test]
fn a_pool_of_version_1_on_nodes_opens_whole() {
    let network = Network::new(0);
    unpack(&network.pool, "1/nodes");
    for host in 1..=3 {
        let serve =
            format!("ecfs node serve --listen 127.0.0.1:730{host} --secret-file secret disks/{host}/*");
        network.start_server(7300 + host, &format!("{serve} 2>> nodes.log"));
    }
    assert_eq!(opens_whole(&network.pool), 0);
}

#[test]
fn a_pool_of_version_1_in_buckets_opens_whole() {
    let network = with_server(Network::new(0));
    unpack(&network.pool, "1/buckets");
    network.pool.sh(r#"sed -i "s|credentials=keys|credentials=$PWD/keys|" pool.toml"#).ok();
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
fn local_state_of_version_1_does_no_harm_however_old() {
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
