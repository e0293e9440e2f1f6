//! The pools and streams that release 0.2.0 wrote, by `tests/formats/make-2`, which describes their manifests.

use serde_json::Value;

use super::{FORMATS, assert_scrub_finds_nothing, json, unpacked, unpacked_in_buckets, unpacked_on_nodes};
use crate::harness::{AS_NOBODY, Scratch, eventually};

#[track_caller]
fn describe(pool: &Scratch, directory: &str) -> String {
    pool.sh(&format!("'{FORMATS}/describe' --all '{directory}'")).ok()
}

fn manifest(pool: &Scratch, name: &str) -> String {
    std::fs::read_to_string(pool.path("manifests").join(name)).unwrap()
}

/// Compares the live tree, and each snapshot that the manifest names.
#[track_caller]
fn assert_trees_match(pool: &Scratch) {
    pool.sh(&format!(
        r#"grep '^== ' manifests/trees | while read -r _ path; do
               echo "== $path"; '{FORMATS}/describe' --all "$path"
           done | diff manifests/trees - >&2"#
    ))
    .ok();
}

/// Takes the present live tree into the manifest. The snapshots' entries stay as they were recorded.
fn record_live_tree(pool: &Scratch) {
    let trees = manifest(pool, "trees");
    let snapshots = trees.find("\n== ").map_or("", |end| &trees[end + 1..]);
    std::fs::write(pool.path("manifests/trees"), format!("== mnt\n{}{snapshots}", describe(pool, "mnt")))
        .unwrap();
}

/// Whether `actual` is `recorded`, apart from further fields in its objects.
fn agrees(actual: &Value, recorded: &Value) -> bool {
    match (actual, recorded) {
        (Value::Object(actual), Value::Object(recorded)) => {
            recorded.iter().all(|(name, value)| actual.get(name).is_some_and(|found| agrees(found, value)))
        }
        (Value::Array(actual), Value::Array(recorded)) => {
            actual.len() == recorded.len()
                && actual.iter().zip(recorded).all(|(one, other)| agrees(one, other))
        }
        _ => actual == recorded,
    }
}

/// Compares the lists of volumes, policies and snapshots.
#[track_caller]
fn assert_reports_match(pool: &Scratch) {
    let reports = manifest(pool, "reports");
    assert!(reports.starts_with("volume list"));
    for line in reports.lines() {
        let (command, recorded) = line.split_once('\t').unwrap();
        let (mut actual, recorded) = (json(pool, command), serde_json::from_str::<Value>(recorded).unwrap());
        // On another date, a schedule takes further snapshots.
        if let (Some(Value::Array(now)), Some(Value::Array(then))) =
            (actual.get_mut("snapshots"), recorded.get("snapshots"))
        {
            now.retain(|one| one["scheduled"] == false || then.iter().any(|old| old["name"] == one["name"]));
        }
        assert!(agrees(&actual, &recorded), "`{command}` gave {actual:#}\ninstead of {recorded:#}");
    }
}

/// Tries the quotas, flags and reservations that every stored pool has below `home`. It lowers the quota.
#[track_caller]
fn assert_limits_hold(pool: &Scratch) {
    for forbidden in ["echo >> immutable", "rm immutable", ": > append-only", "touch closed/new"] {
        pool.sh(&format!("cd mnt/home; {forbidden}")).fails(1, "Operation not permitted");
    }
    let as_user = format!("{AS_NOBODY} dd if=/dev/zero of=nobodys bs=1000 count=1 seek=8 conv=notrunc");
    for too_much in ["touch few/3", "fallocate --length 400000 large", &as_user] {
        pool.sh(&format!("cd mnt/home; {too_much}")).fails(1, "Disk quota exceeded");
    }
    // Once the volume is over its quota, only reserved ranges take data.
    pool.sh("echo more >> mnt/home/append-only; ecfs volume set mnt/home --quota 1KiB").ok();
    let write = |file: &str, block: u32| {
        pool.sh(&format!(
            "dd if=/dev/urandom of=mnt/home/{file} bs=4K count=1 seek={block} conv=notrunc,fsync"
        ))
    };
    write("within", 10).ok();
    write("beyond", 50).ok();
    write("beyond", 200).fails(1, "Disk quota exceeded");
}

/// Mounts a pool, and requires that it is as it was recorded.
fn opens_whole(pool: &Scratch) {
    pool.sh("ecfs check pool.toml").ok();
    // Health is read before the mount, which would repair what it found.
    assert_eq!(pool.status()["health"], "healthy");
    pool.sh("rm -rf state; ecfs mount pool.toml mnt -o allow_other").ok();
    assert_trees_match(pool);
    assert_reports_match(pool);
    assert_scrub_finds_nothing(pool);
}

/// Changes a mounted pool, and requires that the changes and all its snapshots outlast a remount.
fn takes_writes(pool: &Scratch) {
    assert_limits_hold(pool);
    pool.sh("seq 50000 > mnt/new; rm mnt/home/nobodys; ecfs snapshot create mnt/home newest; ecfs gc mnt")
        .ok();
    record_live_tree(pool);
    pool.remount();
    assert_trees_match(pool);
    pool.sh("seq 50000 | cmp - mnt/new; ecfs check mnt").ok();
}

fn opens_whole_and_takes_writes(pool: &Scratch) {
    opens_whole(pool);
    takes_writes(pool);
}

/// Reads a pool without each of these sets of devices, so that its objects have to decode from parity.
fn opens_without(name: &str, sets: &[&str]) {
    for lost in sets {
        let pool = unpacked(name);
        pool.sh(&format!("cd disks; rm -r {lost}; cd ..; ecfs mount pool.toml mnt -o ro; ecfs check mnt"))
            .ok();
        assert_trees_match(&pool);
    }
}

#[test]
fn a_pool_with_volumes_and_snapshots_opens_whole() {
    opens_whole_and_takes_writes(&unpacked("2/volumes"));
}

#[test]
fn stored_snapshots_can_be_compared_rolled_back_and_deleted() {
    let pool = unpacked("2/volumes");
    pool.mount();
    let changes = pool.sh("ecfs snapshot diff mnt/work first second").ok();
    for change in ["M large", "- symlink", "+ deep/shared", "R deep/er -> moved"] {
        assert!(changes.lines().any(|line| line == change), "{changes}");
    }
    pool.sh("ecfs snapshot rollback mnt/work second").ok();
    assert_eq!(
        portable(&describe(&pool, "mnt/work")),
        portable(&describe(&pool, "mnt/work/.snapshots/second"))
    );
    pool.sh("ecfs snapshot delete mnt/work first").fails(1, "held");
    pool.sh("ecfs snapshot release mnt/work first; ecfs snapshot release mnt/work first --tag other
             ecfs volume delete mnt/work --recursive; ecfs snapshot delete mnt undivided --through whole
             ecfs gc mnt; ecfs check mnt")
        .ok();
}

#[test]
fn stored_local_state_is_used() {
    let pool = unpacked("2/volumes");
    pool.sh(&format!("tar -xJf '{FORMATS}/2/volumes.tar.xz' state")).ok();
    assert!(pool.status()["last_scrub"].is_i64(), "the health record was not read");
    pool.mount();
    assert_trees_match(&pool);
    let jobs = json(&pool, "job list mnt");
    let is_paused = |job: &Value| job["kind"] == "reshape" && job["state"] == "paused";
    assert!(jobs["jobs"].as_array().unwrap().iter().any(is_paused), "{jobs:#}");
}

#[test]
fn an_elastic_pool_opens_whole() {
    opens_whole_and_takes_writes(&unpacked("2/elastic"));
    opens_without("2/elastic", &["1 2", "3 4", "5 6"]);
}

#[test]
fn a_stored_list_of_offline_devices_keeps_them_out() {
    let pool = unpacked("2/elastic");
    pool.sh("mv offline pool.toml.offline").ok();
    let device = &pool.status()["devices"][0];
    assert!(device["id"] == 1 && device["state"] == "offline", "{device:#}");
}

#[test]
fn a_mirror_opens_whole_and_finishes_its_interrupted_receive() {
    let pool = unpacked("2/mirror");
    opens_whole(&pool);
    pool.sh("touch mnt/half/new").fails(1, "Read-only file system");
    let state: Value = serde_json::from_str(&pool.sh("ecfs receive mnt/half --state").ok()).unwrap();
    assert!(state["partial"]["records"].as_u64().unwrap() > 0, "{state:#}");
    assert_eq!(state["snapshots"][0]["identity"].as_str().unwrap(), state["partial"]["base"]);
    pool.sh("ecfs receive mnt/half < rest.stream").ok();
    assert_received(&pool, "mnt/half", "rest");
    takes_writes(&pool);
}

#[test]
fn a_device_that_was_declared_lost_stays_read_only() {
    // The pool file and the state directory each have the list of lost devices, and either is enough.
    let only_state = format!("sed -i /^lost_devices/d pool.toml; tar -xJf '{FORMATS}/2/mirror.tar.xz' state");
    for preparation in ["true", &only_state] {
        let pool = unpacked("2/mirror");
        pool.sh(&format!("{preparation}; rm -r disks/{{1,3}}; mv given-up disks/2")).ok();
        pool.sh("ecfs mount pool.toml mnt; touch mnt/new").fails(1, "were declared lost");
    }
}

#[test]
fn a_pool_with_a_tier_opens_whole() {
    let pool = unpacked("2/tier");
    opens_whole(&pool);
    let tier = &pool.status()["tier"];
    let settings = serde_json::json!({
        "policy": "fast", "keep_seconds": 31_557_600_000_u64, "small_bytes": 10_240, "allows_weaker": true
    });
    assert!(agrees(tier, &settings), "{tier:#}");
    for field in ["stored_bytes", "small_file_bytes", "cached_bytes"] {
        assert!(tier[field].as_u64().unwrap() > 0, "{tier:#}");
    }
    takes_writes(&pool);
    pool.sh("ecfs tier off mnt; ecfs unmount mnt; rm -r state disks/{6,7,8}; ecfs mount pool.toml mnt -o ro")
        .ok();
    assert_trees_match(&pool);
    opens_without("2/tier", &["1 2", "6 7"]);
}

#[test]
fn a_pool_that_crashed_during_slow_streams_opens_whole() {
    let pool = unpacked("2/crashed");
    let inodes = |target: &str| json(&pool, &format!("check {target}"))["inodes"].as_u64().unwrap();
    let with_orphan = inodes("pool.toml");
    // One durable prefix is in the catalog with its archives unfinished, and repair finishes them.
    assert_eq!(pool.status()["degraded_objects"], 1);
    pool.sh("ecfs repair pool.toml").ok();
    opens_whole(&pool);
    pool.sh("ecfs gc mnt").ok();
    assert_eq!(inodes("mnt"), with_orphan - 1);
    takes_writes(&pool);
    opens_without("2/crashed", &["1 2", "3 4", "5 6"]);
}

#[test]
fn an_encrypted_and_compressed_pool_that_crashed_opens_whole() {
    let pool = unpacked("2/encrypted");
    assert_eq!(pool.status()["encrypted"], true);
    opens_whole_and_takes_writes(&pool);
    opens_without("2/encrypted", &["1"]);
}

#[test]
fn a_pool_that_was_upgraded_from_version_1_opens_whole() {
    let pool = unpacked("2/upgraded");
    opens_whole_and_takes_writes(&pool);
    // This manifest was recorded on a mount of release 0.1.0.
    pool.sh(&format!("'{FORMATS}/describe' mnt/.snapshots/old | diff manifests/old - >&2")).ok();
}

/// The dump was made after a crash, so the pool accepts it only once it has been chosen.
fn choose_database(pool: &Scratch) {
    let chosen =
        pool.sh(&format!("ecfs meta migrate pool.toml '{}' --restore 2>&1", pool.database().url())).ok();
    assert!(chosen.contains("all of it was kept"), "{chosen}");
}

#[test]
fn a_pool_in_postgresql_whose_two_mounts_crashed_opens_whole() {
    let pool = unpacked("2/postgres");
    choose_database(&pool);
    opens_whole_and_takes_writes(&pool);
    eventually("the dead mount's orphan and lock have gone", || {
        pool.database().rows_of('u') + pool.database().rows_of('w') == 0
    });
}

#[test]
fn work_that_a_crash_interrupted_is_finished_or_undone() {
    let pool = unpacked("2/unfinished");
    let pending = || ['j', 'm', 'v'].map(|table| pool.database().rows_of(table));
    assert_eq!(pending(), [3, 1, 1]);
    choose_database(&pool);
    opens_whole(&pool);
    eventually("no work is pending", || pending() == [0; 3]);
    assert_trees_match(&pool);
    pool.sh("test ! -e mnt/reverting/later; grep -q changed mnt/restoring/file").ok();
    pool.sh("ln mnt/dividing/file mnt/link").fails(1, "Invalid cross-device link");
    assert_eq!(json(&pool, "locate mnt/migrating/file")["objects"][0]["policy"], "copies");
    pool.sh("touch mnt/{reverting,restoring,dividing}/new").ok();
    takes_writes(&pool);
}

#[test]
fn a_pool_on_nodes_opens_whole() {
    opens_whole_and_takes_writes(&unpacked_on_nodes("2/nodes").pool);
}

#[test]
fn a_pool_in_buckets_opens_whole() {
    opens_whole_and_takes_writes(&unpacked_in_buckets("2/buckets").pool);
}

/// Drops from a description what a stream does not carry: inode numbers, ctimes, and the birth of the top.
fn portable(description: &str) -> Vec<String> {
    let shorten = |line: &str| {
        let is_top = line.starts_with("b'.' ");
        let words = line.split(' ').filter_map(|word| match word.split_once('=') {
            Some(("inode", _)) => None,
            Some(("born", _)) if is_top => None,
            Some(("times", _)) => word.rsplit_once(',').map(|(before_ctime, _)| before_ctime),
            _ => Some(word),
        });
        words.collect::<Vec<_>>().join(" ")
    };
    description.lines().map(shorten).collect()
}

#[track_caller]
fn assert_received(pool: &Scratch, volume: &str, snapshot: &str) {
    let received = describe(pool, &format!("{volume}/.snapshots/{snapshot}"));
    assert_eq!(portable(&received), portable(&manifest(pool, snapshot)));
}

#[test]
fn stored_streams_are_received_whole() {
    let pool = unpacked("2/streams");
    pool.sh("ecfs create pool.toml disks/{1..3} --mount mnt
             ecfs receive mnt/copy < first.stream; ecfs receive mnt/copy < second.stream")
        .ok();
    pool.remount();
    assert_received(&pool, "mnt/copy", "first");
    assert_received(&pool, "mnt/copy", "second");
    pool.sh("echo new > mnt/copy/new; ecfs check mnt").ok();
}
