//! `ecfs check` names what is wrong with the metadata, and nothing else.

use serde_json::Value;

use crate::harness::Scratch;

/// Checks `target` again and again while files and snapshots change on `mnt`.
fn finds_nothing_beside_work(pool: &Scratch, target: &str, rounds: usize) {
    pool.fill_from_source();
    let checks = pool.number(&format!(
        "work() {{
             for round in {{1..{rounds}}}; do
                 rsync -a source/ mnt/$round; ecfs snapshot create mnt $round; cp mnt/large mnt/$round/clone
                 mv mnt/$round/small mnt/moved; truncate -s 999 mnt/$round/large; rm -r mnt/moved
                 ((round % 2)) || {{ rm -r mnt/$round; ecfs snapshot delete mnt $round; ecfs gc mnt; }}
             done
         }}
         (trap 'touch finished' EXIT; work >&2) & worker=$!
         until [[ -e finished ]]; do ecfs check {target} >&2; echo; done | wc -l; wait $worker"
    ));
    assert!(checks > 1);
}

#[test]
fn a_busy_mount_has_no_fault() {
    finds_nothing_beside_work(&Scratch::mounted(), "mnt", 6);
}

#[test]
fn a_busy_shared_pool_has_no_fault_and_keeps_its_leader() {
    let pool = Scratch::mounted_twice("");
    finds_nothing_beside_work(&pool, "other", 2);
    pool.sh("ecfs check other").ok();
    let mounts = pool.status()["mounts"].as_array().unwrap().clone();
    assert!(mounts.iter().any(|mount| mount["this"] == true && mount["keeper"] == true), "{mounts:?}");
}

#[test]
fn a_check_changes_no_device_after_a_crash_or_with_devices_gone() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("echo staged > mnt/last; sync mnt/last").ok();
    pool.end_daemon(rustix::process::Signal::KILL);
    let contents = || pool.fingerprint("disks") + &pool.sh("find disks -type f | sort | xargs md5sum").ok();
    for loss in ["true", "rm -r state disks/{2,5}"] {
        pool.sh(loss).ok();
        let (before, report) = (contents(), pool.sh("ecfs check pool.toml").ok());
        assert!(report.starts_with("consistent: no fault") && report.contains("44 inodes"), "{report}");
        assert_eq!(contents(), before);
    }
    pool.sh("ecfs mount pool.toml mnt -o ro; ecfs check mnt").ok();
    pool.sh("ecfs check source").fails(1, "not an ecfs mount point");
}

#[test]
fn faults_are_listed_with_what_to_do() {
    let (pool, name) = (Scratch::empty(), r"$'a\e[2J\n'");
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..3}} --meta '{}' --mount mnt; touch mnt/{name}{{1..120}}; ecfs unmount mnt",
        pool.database().url()
    ))
    .ok();
    // The root's entries by name.
    pool.database().sh(
        r#"psql -c "DELETE FROM $(schema).entries WHERE encode(key, 'hex') LIKE '69000000000000000103%'""#,
    );

    let text = pool.sh("ecfs check pool.toml");
    assert_eq!(text.code, 1, "{}", text.stderr);
    for words in ["120 faults", r#"inode 1 lists "a\u{1b}[2J\n1", but"#, "and 20 more", "ecfs extract"] {
        assert!(text.stdout.contains(words), "no {words} in {}", text.stdout);
    }
    let json = pool.sh("ecfs check pool.toml --json");
    let report: Value = serde_json::from_str(&json.stdout).unwrap();
    assert_eq!((json.code, report["faults"].as_array().unwrap().len()), (1, 100));
    assert!(report["fault_count"] == 120 && report["faults"][0]["rule"] == "entries", "{report}");
}
