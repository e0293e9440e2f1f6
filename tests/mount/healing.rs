//! Scrub, audit and repair, on demand and unasked.

use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};

const FRAMED_BLOCK: usize = 4096 + 8;

impl Scratch {
    /// Runs a command with `--json`, and requires its exit code.
    #[track_caller]
    pub fn report(&self, command: &str, code: i32) -> Value {
        let outcome = self.sh(&format!("ecfs {command} --json"));
        assert_eq!(outcome.code, code, "{}{}", outcome.stdout, outcome.stderr);
        serde_json::from_str(&outcome.stdout).unwrap()
    }

    /// The device and path of each archive of `large`'s first object, by index.
    fn archives(&self) -> Vec<(u64, PathBuf)> {
        let located = self.report("locate --pool pool.toml large", 0);
        let archives = located["objects"][0]["archives"].as_array().unwrap().iter();
        archives
            .map(|archive| (archive["device"].as_u64().unwrap(), archive["path"].as_str().unwrap().into()))
            .collect()
    }

    pub fn set(&self, line: &str) {
        self.sh(&format!("echo '{line}' >> pool.toml")).ok();
    }
}

fn at_rest(devices: usize, scheme: &str) -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!("ecfs create pool.toml disks/{{1..{devices}}} --scheme {scheme} --mount mnt")).ok();
    pool.fill_from_source();
    pool.unmount();
    pool
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

fn flip_block(path: &Path, block: usize) {
    edit(path, |bytes| bytes[block * FRAMED_BLOCK + 17] ^= 1);
}

/// The devices that a report blames, and whether for a lie.
fn blamed(report: &Value) -> Vec<(u64, bool)> {
    let findings = report["findings"].as_array().unwrap().iter();
    let mut blamed: Vec<_> =
        findings.map(|finding| (finding["device"].as_u64().unwrap(), finding["is_lie"] == true)).collect();
    blamed.sort();
    blamed.dedup();
    blamed
}

#[test]
fn scrub_names_the_device_and_mends_any_file_that_is_flipped_zeroed_truncated_emptied_or_swapped() {
    let pool = at_rest(6, "4+2");
    pool.mount();
    /// Changes a file's bytes, given those of another file like it.
    type Damage = fn(&mut Vec<u8>, Vec<u8>);
    let damages: [Damage; 5] = [
        |bytes, _| bytes[20] ^= 4,
        |bytes, _| bytes.fill(0),
        |bytes, _| bytes.truncate(30),
        |bytes, _| bytes.clear(),
        |bytes, other| *bytes = other,
    ];
    for damage in damages {
        let archives = pool.archives();
        let stranger = std::fs::read(pool.path("disks/1/label")).unwrap();
        for kind in ["label", "label.3", "root", "journal", "data", "parity"] {
            let (device, path) = match kind {
                "data" => archives[0].clone(),
                "parity" => archives[5].clone(),
                "journal" => {
                    let path = pool.sh("ls disks/*/journal/* | tail -n 1").ok();
                    (path[6..7].parse::<u64>().unwrap() - 1, pool.path(path.trim()))
                }
                file => (3, pool.path(format!("disks/4/{file}"))),
            };
            let other = if path.extension().is_some_and(|ending| ending == "data") {
                std::fs::read(&archives[1].1).unwrap()
            } else {
                stranger.clone()
            };
            edit(&path, |bytes| damage(bytes, other));
            assert_eq!(blamed(&pool.report("scrub mnt", 0)), [(device, false)], "{kind}");
            assert_eq!(blamed(&pool.report("scrub mnt", 0)), [], "{kind}");
        }
    }
    pool.unmount();
    pool.verify_copy_without(&[1, 2]);
    pool.verify_copy_without(&[5, 6]);
    assert!(pool.number("ls disks/*/quarantine/*.bad | wc -l") >= 2);
}

#[test]
fn scrub_of_a_pool_that_is_not_mounted_names_a_damaged_root_record_and_footer() {
    let pool = at_rest(6, "4+2");
    let (device, path) = pool.archives().into_iter().find(|(device, _)| *device != 0).unwrap();
    edit(&path, |bytes| *bytes.last_mut().unwrap() = 1);
    edit(&pool.path("disks/1/root"), |bytes| bytes[30] ^= 1);
    assert_eq!(blamed(&pool.report("scrub pool.toml", 0)), [(0, false), (device, false)]);
    assert_eq!(blamed(&pool.report("scrub pool.toml", 0)), []);
    assert!(pool.status()["last_scrub"].is_i64());
}

#[test]
fn damage_on_every_device_is_repaired_while_no_stripe_has_lost_more_than_its_parity() {
    let pool = at_rest(6, "4+2");
    pool.sh("cp -a disks intact").ok();
    let archives = pool.archives();
    for (index, (_, path)) in archives.iter().enumerate() {
        flip_block(path, index / 2);
    }
    assert_eq!(blamed(&pool.report("scrub pool.toml", 0)).len(), 6);
    for (_, path) in archives {
        pool.sh(&format!("cmp {path:?} {:?}", path.to_str().unwrap().replace("/disks/", "/intact/"))).ok();
    }
}

#[test]
fn a_blank_device_and_a_flipped_one_are_repaired_and_then_two_more_can_go() {
    let pool = at_rest(6, "4+2");
    let on_second = pool.archives().into_iter().find(|(device, _)| *device == 1).unwrap();
    flip_block(&on_second.1, 3);
    pool.sh("rm -r disks/1/*; ecfs device replace pool.toml 0 disks/1").ok();
    assert_eq!(pool.report("scrub pool.toml", 0)["margin"], 2);
    pool.verify_copy_without(&[3, 4]);
    pool.verify_copy_without(&[5, 6]);
}

#[test]
fn a_damaged_archive_counts_once_against_its_device_whoever_meets_it_first() {
    let pool = at_rest(6, "4+2");
    let archives = pool.archives();
    [0, 5].iter().for_each(|&index| flip_block(&archives[index].1, 2));
    let report = pool.report("scrub pool.toml", 0);
    for index in [0, 5] {
        assert_eq!(report["devices"][archives[index].0 as usize]["reputation"]["audits_failed"], 1);
    }
}

#[test]
fn what_is_beyond_repair_is_named_by_file_and_range_and_nothing_is_rewritten() {
    let pool = Scratch::mounted();
    pool.write_random("source", 3_000_000, 1);
    pool.sh("dd if=source of=mnt/large bs=3M status=none; echo fine > mnt/other; ecfs unmount mnt").ok();
    let archives = pool.archives();
    [1, 4, 5].iter().for_each(|&index| flip_block(&archives[index].1, 2));
    let before = pool.fingerprint("disks -name '*.data' -size +100k");
    let start = (1 << 18) + 2 * 4096;
    let lost = json!([{"path": "/large", "ranges": [[start, start + 4096]]}]);
    assert_eq!(pool.report("scrub pool.toml", 4)["lost_files"], lost);
    assert_eq!(pool.report("status pool.toml", 4)["lost_files"], lost);
    assert!(pool.sh("ecfs repair pool.toml").stdout.contains("/large: bytes 270336-274431"));
    assert_eq!(pool.fingerprint("disks -name '*.data' -size +100k"), before);
    pool.mount();
    pool.sh(&format!(
        "grep -qx fine mnt/other; cmp -n {start} source mnt/large; cmp -i {} source mnt/large",
        start + 4096
    ))
    .ok();
}

#[test]
fn an_audit_names_devices_whose_wrong_bytes_have_valid_checksums() {
    for (devices, scheme, liars) in
        [(6, "4+2", &[1][..]), (14, "10+4", &[0, 12]), (40, "20+20", &[0, 1, 2, 3, 4, 5, 6, 20, 21, 39])]
    {
        let pool = at_rest(devices, scheme);
        let archives = pool.archives();
        assert_eq!(pool.report("audit pool.toml", 0)["inconsistent_stripes"], 0);
        liars.iter().for_each(|&index| pool.forge(&archives[index].1, 10));
        let mut expected: Vec<_> = liars.iter().map(|&index| (archives[index].0, true)).collect();
        expected.sort();
        assert_eq!(blamed(&pool.report("audit pool.toml --stripes 2000", 0)), expected, "{scheme}");
        assert_eq!(blamed(&pool.report("scrub pool.toml", 0)), [], "{scheme}");
        pool.verify_copy_without(&[]);
    }
}

#[test]
fn with_too_many_liars_for_parity_the_objects_checksum_decides_and_no_one_is_blamed_wrongly() {
    let pool = at_rest(6, "4+2");
    let archives = pool.archives();
    [0, 3].iter().for_each(|&index| pool.forge(&archives[index].1, 10));
    let mut expected = vec![(archives[0].0, true), (archives[3].0, true)];
    expected.sort();
    assert_eq!(blamed(&pool.report("audit pool.toml --stripes 2000", 0)), expected);
    pool.verify_copy_without(&[]);

    [0, 1, 4].iter().for_each(|&index| pool.forge(&archives[index].1, 10));
    assert_eq!(blamed(&pool.report("scrub pool.toml", 4)), []);
    pool.mount();
    pool.sh("cat mnt/large").fails(1, "Input/output error");
}

#[test]
fn repair_does_not_spread_a_lie() {
    let pool = at_rest(6, "4+2");
    let archives = pool.archives();
    let right = std::fs::read(&archives[2].1).unwrap();
    pool.forge(&archives[0].1, 1);
    std::fs::remove_file(&archives[2].1).unwrap();
    pool.report("repair pool.toml", 0);
    assert!(std::fs::read(&archives[2].1).unwrap() == right);
    pool.verify_copy_without(&[]);
}

#[test]
fn defragmentation_does_not_spread_a_lie() {
    let pool = at_rest(6, "4+2");
    pool.mount();
    pool.python(
        "
        for name in ['../source/large', 'large']:
            with open(name, 'r+b', 0) as file:
                for block in range(1, 1000, 2):
                    os.pwrite(file.fileno(), bytes(4096), block * 4096)",
    );
    pool.unmount();
    let liar = &pool.archives()[0];
    pool.forge(&liar.1, 64);
    pool.sh("ecfs mount pool.toml mnt --foreground 2> log > /dev/null &").ok();
    eventually("the lie is noticed", || pool.sh("grep -q 'gave wrong bytes' log").code == 0);
    assert_eq!(blamed(&pool.report("scrub mnt", 0)), [(liar.0, true)]);
    pool.remount();
    pool.verify_against_source();
}

#[test]
fn a_poor_device_is_remembered_drained_and_given_no_new_data() {
    let pool = at_rest(7, "4+2");
    let (device, path) = pool.archives()[0].clone();
    pool.forge(&path, 1);
    pool.report("scrub pool.toml", 0);
    let listed = &pool.status()["devices"][device as usize];
    assert_eq!((&listed["state"], &listed["reputation"]["is_poor"]), (&json!("draining"), &json!(true)));
    pool.mount();
    pool.sh("for n in $(seq 10); do head -c 3M source/large > mnt/$n; sync mnt/$n; done; ecfs unmount mnt")
        .ok();
    assert_eq!(pool.number(&format!("find disks/{} -name '*.data' | wc -l", device + 1)), 0);
    assert_eq!(pool.status()["margin"], 2);
}

#[test]
fn the_auditor_runs_unasked_at_its_rate_and_resumes_after_a_restart() {
    let pool = Scratch::mounted();
    pool.write_random("part", 4_200_000, 1);
    pool.sh("for n in 1 2 3 4 5 large; do cp part mnt/$n; sync mnt/$n; done; ecfs unmount mnt").ok();
    let parity = pool.archives()[5].1.clone();
    let right = std::fs::read(&parity).unwrap();
    pool.set("audit_interval = \"1s\"\naudit_rate = \"1MiB\"");
    pool.mount();
    eventually("an audit is under way", || pool.status()["scrubbing"] == true);
    pool.unmount();
    assert_eq!((&pool.status()["scrubbing"], &pool.status()["last_scrub"]), (&json!(true), &Value::Null));

    edit(&parity, |bytes| bytes[9] ^= 1);
    pool.sh("sed -i /^audit_/d pool.toml").ok();
    pool.mount();
    eventually("the parity is mended", || std::fs::read(&parity).unwrap() == right);
    eventually("the audit has ended", || pool.status()["last_scrub"].is_i64());
}

#[test]
fn an_archive_that_is_deleted_behind_the_daemons_back_comes_back_unasked() {
    let pool = at_rest(6, "4+2");
    let parity = pool.archives()[4].1.clone();
    pool.mount();
    std::fs::remove_file(&parity).unwrap();
    eventually("it is back", || parity.exists());
}

#[test]
fn durable_marks_are_spread_and_stale_archives_reclaimed() {
    let pool = at_rest(6, "4+2");
    let archives = pool.archives();
    let unmarked = |path: &Path| path.to_str().unwrap().replace("#d.data", ".data");
    std::fs::rename(&archives[1].1, unmarked(&archives[1].1)).unwrap();
    std::fs::write(unmarked(&archives[2].1), "half written").unwrap();
    std::fs::write(archives[3].1.with_file_name("1.000000_1#3.data"), "of no object").unwrap();
    assert_eq!(pool.status()["margin"], 1);
    assert_eq!(pool.report("repair pool.toml", 0)["margin"], 2);
    assert_eq!(pool.sh("find disks -name '*.data' ! -name '*#d.data'").ok(), "");
}

#[test]
fn repair_waits_for_the_threshold_of_the_policy() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 3+3 --repair-threshold 1 --mount mnt").ok();
    pool.fill_from_source();
    pool.sh("cp source/large copy; dd if=copy of=mnt/witness bs=1M conv=fsync status=none").ok();
    let witness = pool.report("locate mnt/witness", 0)["objects"][0]["archives"].clone();
    let witness = [0, 1].map(|index| PathBuf::from(witness[index]["path"].as_str().unwrap()));
    pool.unmount();
    let spared = pool.archives()[0].1.clone();
    witness.iter().chain([&spared]).for_each(|path| std::fs::remove_file(path).unwrap());
    pool.mount();
    eventually("the object at the threshold is whole", || witness.iter().all(|path| path.exists()));
    assert!(!spared.exists());
    assert_eq!(pool.report("repair mnt", 0)["margin"], 3);
}

#[test]
fn what_was_written_with_a_device_away_survives_every_pair_after_repair() {
    let pool = Scratch::mounted();
    pool.sh("mv disks/3 away").ok();
    pool.fill_from_source();
    assert_eq!(pool.report("repair mnt", 3)["margin"], 1);
    pool.sh("ecfs unmount mnt; mv away disks/3").ok();
    assert_eq!(pool.status()["margin"], 1);
    assert_eq!(pool.report("repair pool.toml", 0)["margin"], 2);
    (1..=6).for_each(|first| (first + 1..=6).for_each(|second| pool.verify_copy_without(&[first, second])));
}

#[test]
fn gc_deletes_nothing_while_the_metadata_or_a_listing_cannot_be_read() {
    let pool = at_rest(6, "4+2");
    let large = pool.archives();
    let stray = large[0].1.with_file_name("1.000000_1#0#d.data");
    std::fs::write(&stray, "garbage, if the catalog could be read").unwrap();
    pool.sh("cp -a disks intact; rm -r state").ok();
    // The checkpoint is the newest object, and needs two of its six archives.
    pool.sh("newest=$(find disks -name '*.data' -printf '%f\\n' | sort -V | tail -n 1 | cut -d'#' -f1)
             for archive in $(find disks -name \"$newest#[0-4]#*\"); do : > $archive; done")
        .ok();
    let before = pool.fingerprint("disks -name '*.data'");
    pool.sh("ecfs gc pool.toml").fails(1, "checkpoint");
    assert_eq!(pool.fingerprint("disks -name '*.data'"), before);

    // A file where a partition should be makes the listing of that device fail.
    pool.sh(&format!("rm -r disks; mv intact disks; touch disks/{}/objects-0/999999", large[0].0 + 1)).ok();
    let before = pool.fingerprint("disks -name '*.data'");
    pool.sh("ecfs gc pool.toml").fails(1, "cannot be listed");
    pool.sh("rm disks/*/objects-0/999999").ok();
    assert_eq!(pool.fingerprint("disks -name '*.data'"), before);
    pool.sh("ecfs gc pool.toml").ok();
    assert!(!stray.exists());
}

#[test]
fn a_slow_write_completes_with_full_margin_while_repair_and_gc_loop() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.sh("mkdir source").ok();
    pool.write_random("source/large", 4_500_000, 1);
    // The other devices have their archives synced, and the commit waits for this slow one.
    disks[0].set(Fault::SyncsSlowly);
    pool.sh("for command in repair gc; do (while [ ! -e done ]; do ecfs $command mnt >/dev/null; done) & loops+=($!); done
             for n in 1 2 3; do dd if=source/large of=mnt/large bs=1M conv=fsync status=none; done
             touch done; for loop in ${loops[@]}; do wait $loop; done").ok();
    assert_eq!(pool.report("locate mnt/large", 0)["objects"][0]["margin"], 2);
    pool.unmount();
    pool.verify_copy_without(&[2, 3]);
}

#[test]
fn seven_devices_lose_one_under_rsync_and_return_to_margin_two_unasked() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..7} --scheme 4+2").ok();
    pool.set("repair_grace = \"3s\"");
    pool.mount();
    pool.fill_from_source();
    pool.sh("cp -a /usr/include/linux source/; rsync -a --bwlimit=1500 source/ mnt/ & sleep 1; mv disks/4 gone; rm -rf gone; wait $!").ok();
    eventually("the margin is 2", || pool.status()["margin"] == 2);
    pool.unmount();
    pool.verify_copy_without(&[1, 7]);
}

#[test]
fn a_rebuild_that_is_killed_resumes_where_it_was() {
    let pool = Scratch::mounted();
    pool.sh("mkdir source").ok();
    pool.write_random("part", 4_200_000, 1);
    pool.sh("for n in $(seq 8); do cp part source/$n; cp part mnt/$n; sync mnt/$n; done; ecfs unmount mnt")
        .ok();
    let rebuilt = "disks/2 -name '*.data' -size +1000k ! -path '*/staging/*'";
    // There are eight, unless a commit in the middle of a `cp` has cut a file in two.
    let all = pool.fingerprint(rebuilt).lines().count();
    pool.set("repair_rate = \"4MiB\"");
    pool.sh("rm -r disks/2; ecfs mount pool.toml mnt; ecfs device replace mnt 1 disks/2").ok();
    eventually("some archives are rebuilt", || pool.fingerprint(rebuilt).lines().count() >= 2);
    pool.end_daemon(Signal::KILL);
    let halfway = pool.fingerprint(rebuilt);
    assert!(halfway.lines().count() < all);
    pool.sh("sed -i /^repair_rate/d pool.toml; ecfs unmount mnt; ecfs repair pool.toml").ok();
    let finished = pool.fingerprint(rebuilt);
    assert!(finished.lines().count() == all && halfway.lines().all(|archive| finished.contains(archive)));
    pool.verify_copy_without(&[1, 3]);
}

#[test]
fn a_long_command_shows_progress_rate_and_time_left_on_a_terminal_only() {
    let pool = at_rest(6, "4+2");
    pool.set("repair_rate = \"4MiB\"");
    let remove = || std::fs::remove_file(&pool.archives()[0].1).unwrap();
    remove();
    let screen = pool.sh("TERM=xterm script -qec 'stty cols 100; ecfs repair pool.toml' /dev/null").ok();
    assert!(["repairing", "MiB of", "MiB/s", " left"].iter().all(|words| screen.contains(words)), "{screen}");
    remove();
    assert_eq!(pool.sh("ecfs repair pool.toml").stderr, "");
}

#[test]
fn a_known_lie_is_not_read_after_a_restart() {
    let pool = at_rest(3, "2+1");
    let archives = pool.archives();
    pool.forge(&archives[2].1, 10);
    // On a read-only mount the audit finds the lie, and nothing mends it.
    pool.sh("ecfs mount pool.toml mnt -o ro").ok();
    assert_eq!(blamed(&pool.report("scrub mnt", 3)), [(archives[2].0, true)]);
    pool.unmount();
    flip_block(&archives[0].1, 1);
    pool.sh("ecfs mount pool.toml mnt -o ro; cat mnt/large").fails(1, "Input/output error");
}
