//! Priorities among jobs, `ecfs job`, and the log of requests and jobs.

use serde_json::Value;

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};

/// The kind and state of each job, as in "scrub running".
fn jobs(pool: &Scratch) -> Vec<String> {
    let all: Value = serde_json::from_str(&pool.sh("ecfs job list pool.toml --json").ok()).unwrap();
    let describe =
        |job: &Value| format!("{} {}", job["kind"].as_str().unwrap(), job["state"].as_str().unwrap());
    all["jobs"].as_array().unwrap().iter().map(describe).collect()
}

fn await_jobs(pool: &Scratch, expected: &[&str]) {
    eventually(&format!("the jobs are {expected:?}"), || jobs(pool) == expected);
}

/// Runs a command in the background. Its output and then its exit code go to the file `ended`.
fn start(pool: &Scratch, command: &str) {
    pool.sh(&format!("(set +e; {command}; echo \"exit $?\"; mv running ended) > running 2>&1 &")).ok();
}

fn await_end(pool: &Scratch) -> String {
    eventually("the command ends", || pool.path("ended").exists());
    pool.sh("cat ended; rm ended").ok()
}

#[test]
fn a_dead_disk_is_replaced_and_rebuilt_while_a_scrub_is_under_way() {
    let pool = Scratch::empty();
    let disk = FaultyDisk::mount(&pool, 1);
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt; mkdir source").ok();
    pool.write_random("source/large", 300 << 20, 1);
    pool.sh("cp source/large mnt/").ok();
    pool.remount();
    disk.set(Fault::TakesASecond);
    start(&pool, "ecfs scrub mnt");
    await_jobs(&pool, &["scrub running"]);
    // Paused, the scrub cannot end by itself, however quick the machine is.
    pool.sh("ecfs job pause mnt scrub").ok();
    disk.set(Fault::None);
    pool.sh("rm -r disks/3; timeout 100 ecfs device replace mnt 2 disks/new").ok();
    pool.wait_until_healthy();
    await_jobs(&pool, &["scrub paused"]);

    pool.sh("ecfs job resume mnt scrub").ok();
    let output = await_end(&pool);
    assert!(output.contains("Verified 300.") && output.ends_with("exit 0\n"), "{output}");
    pool.unmount();
    pool.verify_copy_without(&[2, 4]);
}

#[test]
fn a_scheduled_scrub_waits_for_a_rebuild_and_stays_paused_or_cancelled_across_a_remount() {
    let pool = Scratch::mounted();
    pool.write_random("mnt/large", 20 << 20, 1);
    pool.unmount();
    pool.set("repair_rate = \"100KiB\"\naudit_interval = \"2s\"\naudit_rate = \"100KiB\"");
    pool.mount();
    let has = |job: &str| jobs(&pool).iter().any(|listed| listed == job);
    eventually("the scrub runs", || has("scrub running"));
    pool.sh("rm -r disks/1/objects-*; ecfs status mnt || true").ok();
    eventually("the scrub waits for the repair", || has("repair running") && has("scrub waiting"));
    pool.sh("ecfs job cancel mnt repair").ok();
    eventually("the scrub goes on", || !has("repair running") && !has("scrub waiting"));

    pool.sh("ecfs job pause mnt scrub; ecfs unmount mnt; sed -i '/_rate/d; /^audit_/d' pool.toml").ok();
    assert_eq!(jobs(&pool), ["scrub paused"]);
    pool.mount();
    pool.wait_until_healthy();
    let status = pool.sh("ecfs status mnt").ok();
    assert!(status.contains("scrub is paused") && status.contains("ecfs job resume"), "{status}");
    pool.sh("ecfs unmount mnt; ecfs job cancel pool.toml scrub; ecfs mount pool.toml mnt").ok();
    assert_eq!(pool.sh("ecfs job list mnt").ok(), "No job is running or paused.\n");
    assert_eq!((&pool.status()["scrubbing"], &pool.status()["last_scrub"]), (&false.into(), &Value::Null));
    pool.sh("ecfs job cancel mnt scrub").fails(1, "no scrub is running");
    pool.sh("ecfs job pause mnt resilver").fails(2, "repair, scrub, audit, migrate, gc, drain");
}

/// A pool whose daemon has most of a minute of moving before it, and has moved some objects already.
fn moving_slowly() -> Scratch {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..5} --scheme 2+2 --mount mnt").ok();
    pool.write_random("part", 4_400_000, 1);
    pool.sh("for n in {1..28}; do cp part mnt/$n; sync mnt/$n; done; ecfs unmount mnt").ok();
    pool.set("repair_rate = \"1MiB\"");
    pool.sh("ecfs mount pool.toml mnt; ecfs device replace mnt 0 disks/new").ok();
    eventually("some archives have moved", || {
        pool.number("find disks/new -name '*.data' -size +1000k | wc -l") >= 2
    });
    pool
}

#[test]
fn an_object_that_loses_its_margin_is_rebuilt_before_a_long_move_goes_on() {
    let pool = moving_slowly();
    pool.sh(r#"object=$(find disks/new -name '*.data' -size +1000k -printf '%f\n' | sed '1!d; s/#.*//')
               find disks/{2..5} -name "$object#*" | sed 2q | xargs rm"#)
        .ok();
    assert_eq!(pool.status()["margin"], 0);
    eventually("the object is rebuilt", || pool.status()["margin"] == 2);
    let left = pool.number("find disks/1 -name '*.data' -size +1000k | wc -l");
    assert!(left >= 4, "the rebuild waited until only {left} archives were left to move");
}

#[test]
fn a_removal_is_paused_and_called_off_and_its_device_stays() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..4} --scheme 2+1 --mount mnt; mkdir source").ok();
    pool.write_random("source/part", 3 << 20, 1);
    pool.sh("for n in {1..12}; do cp source/part source/$n; cp source/$n mnt/; sync mnt/$n; done; cp source/part mnt/").ok();
    pool.unmount();
    pool.set("repair_rate = \"100KiB\"");
    pool.mount();
    start(&pool, "ecfs device remove mnt 0");
    eventually("the drain runs", || jobs(&pool).iter().any(|job| job == "drain running"));
    assert_eq!(pool.status()["jobs"][0]["kind"], "repair");
    pool.sh("ecfs job pause mnt drain").ok();
    await_jobs(&pool, &["drain paused"]);
    pool.sh("ecfs job cancel mnt drain").ok();
    let output = await_end(&pool);
    assert!(output.contains("device 0 stays in the pool") && output.ends_with("exit 1\n"), "{output}");

    pool.sh("ecfs unmount mnt; sed -i /_rate/d pool.toml; ecfs repair pool.toml").ok();
    let status = pool.status();
    assert_eq!((&status["health"], &status["devices"][0]["state"]), (&"healthy".into(), &"online".into()));
    pool.sh("ecfs job cancel pool.toml drain").fails(1, "no device is being drained");
    pool.verify_copy_without(&[2]);
}

#[test]
fn a_resumption_that_cannot_be_saved_takes_effect_and_says_so() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3} --scheme 2+1 --mount mnt; ecfs job pause mnt repair").ok();
    pool.sh("list=$(find state -name paused_jobs); rm \"$list\"; mkdir \"$list\"").ok();
    pool.sh("ecfs job resume mnt repair").fails(1, "only a mount that is running now will heed this");
    await_jobs(&pool, &[]);
}

#[test]
fn a_failed_request_is_logged_with_its_inode_and_process_and_debug_traces_requests_and_jobs() {
    let pool = Scratch::mounted();
    pool.write_random("mnt/lost", 4 << 20, 1);
    let inode = pool.number("stat -c %i mnt/lost");
    pool.unmount();
    pool.sh("find disks/{1..3} -name '*.data' -size +500k -delete").ok();
    start(&pool, "ECFS_LOG=debug ecfs mount pool.toml mnt --foreground");
    eventually("it is mounted", || pool.sh("mountpoint -q mnt").code == 0);
    // The kernel reads ahead on no process's behalf, unless the page cache is bypassed.
    let reader = pool.number("dd if=mnt/lost of=/dev/null iflag=direct bs=4k 2>&- & echo $!; ! wait $!");
    pool.sh("mkdir mnt/new; ecfs gc mnt; ecfs unmount mnt").ok();
    let log = await_end(&pool);
    let failure = format!("error: read of inode {inode} by process {reader} (\"dd\") failed: ");
    for expected in [&failure, "debug: mkdir of inode 1 by process ", "(gc, Command) starts"] {
        assert!(log.contains(expected), "{expected:?} is not in:\n{log}");
    }
}
