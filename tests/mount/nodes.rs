//! A mount over storage nodes, which are real processes on hosts of their own.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::{MIB, eventually};
use crate::network::{CLIENT, Network};

pub const THREE_HOSTS: &str = "ecfs://198.18.0.{1..3}:7300/d{1,2}";

/// A filled and mounted 4+2 pool on three hosts of two devices.
pub fn three_hosts(flags: &str) -> Network {
    let network = Network::with_nodes(3, 2);
    let create = format!("ecfs create pool.toml {THREE_HOSTS} --scheme 4+2 --secret-file secret --mount mnt");
    network.pool.sh(&format!("ecfs key generate key; {create} {flags}")).ok();
    network.pool.fill_from_source();
    network
}

/// Kills a host's node, and compares the unmounted pool with `source`.
#[track_caller]
pub fn verify_without(network: &Network, host: usize) {
    network.kill_node(host);
    network.pool.sh("rm -rf state; ecfs mount pool.toml mnt; diff -r source mnt; ecfs unmount mnt").ok();
}

fn keeps_running_and_heals(fail: impl Fn(&Network), recover: impl Fn(&Network)) {
    let network = three_hosts("");
    let pool = &network.pool;
    pool.sh("ecfs unmount mnt; ecfs mount pool.toml mnt -o cache_size=1MiB; mkdir source/later").ok();
    (0..30).for_each(|number| pool.write_random(&format!("source/later/{number}"), 700_000, number));
    let work = "rsync -a --fsync --bwlimit=6M source/later mnt/ & writer=$!
        while kill -0 $writer 2>&-; do dd if=mnt/large iflag=direct bs=1M status=none | cmp - source/large; done
        wait $writer";
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| pool.sh(work).ok());
        eventually("the copy is under way", || pool.path("mnt/later/1").exists());
        fail(&network);
        worker.join().unwrap();
    });
    pool.verify_against_source();
    eventually("the loss shows", || pool.status()["health"] == "degraded");
    recover(&network);
    pool.wait_until_healthy();
    pool.unmount();
    verify_without(&network, 3);
}

#[test]
fn rsync_and_reads_go_on_when_a_node_is_killed() {
    keeps_running_and_heals(|network| network.kill_node(1), |network| network.start_node(1));
}

#[test]
fn rsync_and_reads_go_on_when_a_node_is_stopped() {
    keeps_running_and_heals(
        |network| network.signal_node(1, Signal::STOP),
        |network| network.signal_node(1, Signal::CONT),
    );
}

#[test]
fn rsync_and_reads_go_on_when_a_host_is_cut_off() {
    keeps_running_and_heals(|network| network.cut_off(1), |network| network.reconnect(1));
}

/// Reads, small synced writes, renames, listings and one large write all go on while `restart` runs.
fn no_call_fails_during(is_shared: bool, restart: impl Fn(&Network)) {
    let network = Network::with_nodes(3, 2);
    let pool = &network.pool;
    let engine = if is_shared { format!("--meta '{}'", pool.database().url()) } else { String::new() };
    pool.sh(&format!(
        "ecfs create pool.toml {THREE_HOSTS} --scheme 4+2 --secret-file secret {engine}
        ecfs mount pool.toml mnt -o cache_size=1MiB; mkdir source"
    ))
    .ok();
    pool.write_random("source/old", 5 << 20, 1);
    pool.sh("cp source/old mnt/; ecfs gc mnt").ok();
    let loops = [
        "dd if=mnt/old iflag=direct bs=1M status=none | cmp - source/old",
        "n=$((n + 1)); echo $n > source/$n; echo $n > mnt/new; sync mnt/new; mv mnt/new mnt/$n; sync mnt",
        "{ ls mnt; stat mnt/old; df mnt; } > listed",
    ];
    let stream = "until [ -e done ]; do head -c 1M /dev/urandom; sleep 0.1; done | tee source/stream |
        dd of=mnt/stream bs=1M iflag=fullblock conv=fsync status=none";
    let scripts = loops.map(|body| format!("n=0; until [ -e done ]; do {body}; sleep 0.1; done"));
    std::thread::scope(|scope| {
        for script in scripts.iter().map(String::as_str).chain([stream]) {
            scope.spawn(move || pool.sh_within(300, script).ok());
        }
        eventually("the writers are under way", || pool.path("source/3").exists());
        restart(&network);
        pool.sh("touch done").ok();
    });
    pool.sh("diff -r source mnt").ok();
    pool.wait_until_healthy();
    pool.unmount();
    verify_without(&network, 3);
}

/// Restarts all nodes, then a majority, and then each in turn with no time for the mount to catch up.
fn restart_nodes(network: &Network) {
    for (hosts, seconds) in [(&[1, 2, 3][..], 3), (&[1, 2], 3), (&[1], 0), (&[2], 0), (&[3], 0)] {
        hosts.iter().for_each(|&host| network.kill_node(host));
        std::thread::sleep(Duration::from_secs(seconds));
        hosts.iter().for_each(|&host| network.start_node(host));
        std::thread::sleep(Duration::from_secs(seconds));
    }
}

#[test]
fn calls_wait_for_nodes_that_restart() {
    no_call_fails_during(false, restart_nodes);
}

#[test]
fn calls_on_a_shared_pool_wait_for_nodes_that_restart() {
    no_call_fails_during(true, restart_nodes);
}

#[test]
fn only_nodes_that_are_needed_are_waited_for_and_not_for_ever() {
    let network = three_hosts("");
    let seconds_for = |script: &str| {
        let started = Instant::now();
        (network.pool.sh(script).code, started.elapsed().as_secs())
    };
    network.kill_node(1);
    let spared = seconds_for("cp source/large mnt/copy; sync mnt/copy; cmp source/large mnt/large");
    assert!(matches!(spared, (0, ..20)), "{spared:?}");
    network.kill_node(2);
    let needed = seconds_for("echo text > mnt/late; sync mnt/late");
    assert!(matches!(needed, (1, 30..60)), "{needed:?}");
    let afterwards = seconds_for("touch mnt/later");
    assert!(matches!(afterwards, (1, ..10)), "{afterwards:?}");
    (1..=2).for_each(|host| network.start_node(host));
    eventually("writes work again", || network.pool.sh("touch mnt/later; sync mnt").code == 0);
}

#[test]
fn what_was_synced_outlasts_the_mount_and_a_host_together() {
    let network = three_hosts("");
    network.pool.sh("for n in {1..50}; do echo $n | tee -a source/log >> mnt/log; sync mnt/log; done").ok();
    network.pool.end_daemon(Signal::KILL);
    verify_without(&network, 2);
}

#[test]
fn a_writer_that_was_cut_off_changes_nothing_after_another_has_taken_over() {
    let network = Network::new(4);
    let pool = &network.pool;
    pool.sh("mkdir -p other disks/{1..3}/d{1,2}").ok();
    (1..=3).for_each(|host| network.start_node(host));
    pool.sh(&format!("ecfs create pool.toml {THREE_HOSTS} --scheme 4+2 --secret-file secret --mount mnt"))
        .ok();
    pool.fill_from_source();
    let as_other = |script: &str| {
        network.enter(4);
        let outcome =
            pool.sh(&format!("export ECFS_STATE_DIR=$PWD/other-state; cp pool.toml other.toml; {script}"));
        network.enter(CLIENT);
        outcome
    };
    as_other("ecfs mount other.toml other").fails(1, "in use");

    // The first writer comes back with unsynced changes, which would free a file that the second has kept.
    network.cut_off(CLIENT);
    pool.sh("rm mnt/large; echo stale > mnt/stale").ok();
    as_other("ecfs mount other.toml other; echo new | tee source/new > other/new; ecfs unmount other").ok();
    let before = pool.fingerprint("disks -type f");
    network.reconnect(CLIENT);
    assert_ne!(pool.sh("sync mnt/stale").code, 0);
    eventually("it knows why", || pool.status()["devices"].to_string().matches("later writer").count() == 6);
    assert_ne!(pool.sh("ecfs gc mnt").code, 0);
    assert_eq!(pool.fingerprint("disks -type f"), before);
    as_other("ecfs mount other.toml other; diff -r source other; ecfs scrub other; ecfs unmount other").ok();
}

#[test]
fn a_host_that_was_taken_over_is_told_so_and_how_to_go_on() {
    let network = Network::new(4);
    let pool = &network.pool;
    pool.sh("mkdir -p other disks/{1..3}/d{1,2}").ok();
    (1..=3).for_each(|host| network.start_node(host));
    pool.sh(&format!(
        "ecfs create pool.toml {THREE_HOSTS} --scheme 4+2 --secret-file secret; cp pool.toml other.toml
        ecfs mount pool.toml mnt --foreground > log 2>&1 &
        until mountpoint -q mnt; do sleep 0.1; done; echo kept > mnt/kept; ecfs gc mnt"
    ))
    .ok();
    network.cut_off(CLIENT);
    pool.sh("echo stale > mnt/stale").ok();
    network.enter(4);
    pool.sh("ECFS_STATE_DIR=$PWD/other-state ecfs mount other.toml other").ok();
    network.enter(CLIENT);
    network.reconnect(CLIENT);

    // The other host still holds the devices.
    eventually("it knows", || pool.status()["taken_over"] == true);
    assert_ne!(pool.sh("sync mnt/stale").code, 0);
    let (status, refusal) = (pool.sh("ecfs status mnt").stdout, pool.sh("ecfs unmount mnt").stderr);
    eventually("the log says so", || pool.sh("grep 'has taken the pool over' log").code == 0);
    for told in [status, refusal, pool.sh("ecfs gc mnt").stderr] {
        let has_all =
            ["has taken the pool over", "not synced", "umount -i"].map(|words| told.contains(words));
        assert!(has_all == [true; 3] && !told.contains("Bring") && !told.contains("replace"), "{told}");
    }
    pool.sh(pool.status()["next_steps"][0]["command"].as_str().unwrap()).ok();
    pool.sh("ECFS_STATE_DIR=$PWD/other-state ecfs unmount other; ecfs mount pool.toml mnt").ok();
    assert_eq!(pool.sh("ls mnt; cat mnt/kept").ok(), "kept\nkept\n");
}

#[test]
fn a_wrong_secret_or_none_gets_nothing() {
    let network = three_hosts("");
    let pool = &network.pool;
    pool.unmount();
    let before = pool.fingerprint("disks");
    pool.sh("ecfs node secret wrong; sed 's|/secret|/wrong|' pool.toml > wrong.toml; echo short > short")
        .ok();
    pool.sh("ecfs mount wrong.toml mnt").fails(1, "its node has another secret");
    pool.sh(&format!("ecfs import new.toml {THREE_HOSTS} --secret-file wrong")).fails(1, "another secret");
    pool.sh(&format!("ecfs import new.toml {THREE_HOSTS}")).fails(1, "--secret-file");
    pool.sh("ecfs node serve --listen 127.0.0.1:1 --secret-file short disks/9").fails(1, "ecfs node secret");
    pool.sh("ecfs node serve --listen 127.0.0.1:1 disks/9").fails(2, "--secret-file");
    let call = r#"{"epoch":0,"operation":{"list":{"path":""}}}"#;
    let heard = pool.sh(&format!(
        r"exec 3<> /dev/tcp/198.18.0.1/7300
        printf 'POST /v1/devices/d1 HTTP/1.1\r\necfs-call: %s\r\n\r\n' '{call}' >&3 || true; cat <&3 || true"
    ));
    assert!(heard.stdout.len() < 10, "{}", heard.stdout);
    assert_eq!(pool.fingerprint("disks"), before);
}

#[test]
fn a_scrub_stays_on_the_nodes_and_an_audit_does_not() {
    let network = three_hosts("");
    let pool = &network.pool;
    pool.write_random("source/huge", 40 << 20, 1);
    pool.sh("cp source/huge mnt/; ecfs gc mnt").ok();
    assert!(network.sent_by(1, || drop(pool.sh("ecfs scrub mnt").ok())) < MIB / 2);
    assert!(network.sent_by(1, || drop(pool.sh("ecfs audit mnt --stripes 500").ok())) > 2 * MIB);

    pool.sh(
        "dd if=/dev/zero of=$(ls -S disks/2/d1/objects-0/*/* | sed 1q) bs=9 seek=9999 count=1 conv=notrunc",
    )
    .ok();
    let report = pool.sh("ecfs scrub mnt").ok();
    assert!(report.contains("device 2: objects-0/") && report.contains("moved 1 object."), "{report}");
    pool.unmount();
    verify_without(&network, 1);
}

/// A mounted 4+2 pool on three hosts, of which the first is reached through a proxy that brings `trouble`.
fn with_troubled_host(trouble: &str) -> Network {
    let network = Network::with_nodes(3, 2);
    network.start_proxy(7301, &format!("198.18.0.1:7300 {trouble}"));
    let devices = "ecfs://{127.0.0.1:7301,198.18.0.{2,3}:7300}/d{1,2}";
    network
        .pool
        .sh(&format!("ecfs create pool.toml {devices} --scheme 4+2 --secret-file secret --mount mnt"))
        .ok();
    network
}

#[test]
fn reads_go_around_a_node_that_is_slow() {
    let network = with_troubled_host("delay");
    network.pool.write_random("file", 100 << 20, 1);
    network.pool.sh("cp file mnt/; ecfs unmount mnt; ecfs mount pool.toml mnt; touch trouble").ok();
    let reads = "
        import random
        ours, theirs = os.open('file', os.O_RDONLY), os.open('../file', os.O_RDONLY)
        os.posix_fadvise(ours, 0, 0, os.POSIX_FADV_RANDOM)
        for page in random.sample(range(25600), 2000):
            assert os.pread(ours, 4096, page * 4096) == os.pread(theirs, 4096, page * 4096)";
    // The slow node's fair share of these reads would be 2.7 MB.
    let sent = network.sent_by(1, || drop(network.pool.python(reads)));
    assert!(sent < MIB, "{sent}");
    network.pool.sh("rm trouble").ok();
}

#[test]
fn a_request_whose_answer_is_lost_is_repeated() {
    let network = with_troubled_host("break");
    network.pool.sh("touch trouble").ok();
    network.pool.fill_from_source();
    network
        .pool
        .sh("for n in {1..200}; do echo $n | tee -a source/log >> mnt/log; sync mnt/log; done; ecfs gc mnt")
        .ok();
    eventually("answers were lost", || network.pool.number("cat troubled | wc -l") >= 5);
    network.pool.sh("rm trouble").ok();
    network.pool.wait_until_healthy();
    assert!(!network.pool.sh("ecfs scrub mnt; ecfs unmount mnt").ok().contains("damaged"));
    verify_without(&network, 2);
}

#[test]
fn a_local_pool_moves_to_nodes_and_its_file_can_be_written_again() {
    let network = Network::with_nodes(2, 2);
    let pool = &network.pool;
    pool.sh("ecfs create pool.toml local/{1..3} --mount mnt").ok();
    pool.fill_from_source();
    pool.sh("ecfs device add mnt ecfs://198.18.0.1:7300/d1").fails(1, "--secret-file");
    pool.sh("ecfs device add mnt ecfs://198.18.0.1:7300/d9 --secret-file secret")
        .fails(1, "serves only d1, d2");
    pool.sh("ecfs device replace mnt local/1 ecfs://198.18.0.1:7300/d1 --secret-file secret; ecfs repair mnt
        ecfs device replace mnt local/2 ecfs://198.18.0.2:7300/d1; ecfs device add mnt ecfs://198.18.0.2:7300/d2
        ecfs device remove mnt ecfs://198.18.0.2:7300/d1")
        .ok();
    assert_eq!(pool.sh("find local/{1,2} disks/2/d1 -mindepth 1").ok(), "");
    pool.sh("ecfs device add mnt ecfs://198.18.0.1:7300/d1").fails(1, "same");
    assert_eq!(pool.status()["devices"][2]["host"], "198.18.0.2");
    pool.sh("ecfs unmount mnt; ecfs mount pool.toml mnt; rm pool.toml
        ecfs import pool.toml local/3 ecfs://198.18.0.{1:7300/d1,2:7300/d2} --secret-file secret; ecfs unmount mnt")
        .ok();
    verify_without(&network, 1);
}

#[test]
fn a_pool_that_cannot_be_made_leaves_the_nodes_blank() {
    let network = Network::with_nodes(2, 1);
    let pool = &network.pool;
    let create = |file: &str, rest: &str| {
        pool.sh(&format!("ecfs create {file} ecfs://198.18.0.1:7300/d1 {rest} --secret-file secret"))
    };
    create("pool.toml", "ecfs://198.18.0.2:7301/d1").fails(1, "cannot be reached");
    create("pool.toml", "ecfs://198.18.0.2/d1").fails(1, "ecfs://HOST:PORT/NAME");
    create("/proc/pool.toml", "ecfs://198.18.0.2:7300/d1").fails(1, "/proc/pool.toml");
    assert_eq!(pool.sh("find disks -mindepth 3").ok(), "");
    let serve = |directories: &str| {
        pool.sh(&format!("ecfs node serve --listen 127.0.0.1:0 --secret-file secret {directories}"))
    };
    serve("disks/{1,2}/d1").fails(1, "the same name");
    serve("disks/1/d1").fails(1, "in use");
}
