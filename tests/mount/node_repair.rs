//! What nodes repair among themselves.

use crate::harness::eventually;
use crate::network::Network;
use crate::nodes::{three_hosts, verify_without};

fn archives_in(network: &Network, directory: &str) -> String {
    // A partition may go during the walk.
    network.pool.sh(&format!("{{ find {directory} -path '*/objects-*.data' || true; }} | sort")).ok()
}

/// The file names of the archives, sorted, wherever they lie.
fn archive_names(network: &Network, directory: &str) -> Vec<String> {
    let paths = archives_in(network, directory);
    let mut names: Vec<_> =
        paths.lines().filter_map(|path| Some(path.rsplit_once('/')?.1.to_string())).collect();
    names.sort();
    names
}

/// Leaves many objects, and the pool unmounted.
fn add_objects(network: &Network) {
    let script =
        "for n in {1..8}; do head -c 4300000 /dev/urandom | tee source/$n > mnt/$n; ecfs locate mnt/$n; done";
    network.pool.sh(&format!("{script}; ecfs unmount mnt")).ok();
}

#[test]
fn a_wiped_node_is_rebuilt_by_its_neighbours_with_nothing_mounted_and_no_key() {
    let network = three_hosts("--key-file key");
    add_objects(&network);
    let before = archives_in(&network, "disks");
    network.kill_node(1);
    network.pool.sh("mv key hidden; cp -a disks/1 kept; rm -r disks/1/*/objects-0").ok();
    network.start_node(1);
    eventually("every archive is back", || archives_in(&network, "disks") == before);
    network
        .pool
        .sh("for d in d1 d2; do diff -r kept/$d/objects-0 disks/1/$d/objects-0; done; mv hidden key")
        .ok();
    verify_without(&network, 2);
}

#[test]
fn blank_disks_are_filled_only_once_they_have_been_given_to_the_pool() {
    let network = three_hosts("");
    add_objects(&network);
    let count = archives_in(&network, "disks/1").lines().count();
    network.kill_node(1);
    network.pool.sh("rm -r disks/1/*/*").ok();
    network.start_node(1);
    assert_eq!(network.pool.sh("sleep 4; find disks/1 -mindepth 2").ok(), "");
    network
        .pool
        .sh("for d in ecfs://198.18.0.1:7300/d{1,2}; do ecfs device replace pool.toml $d $d; done")
        .ok();
    eventually("both are filled", || {
        let all = archives_in(&network, "disks").lines().count();
        all >= 3 * count && archives_in(&network, "disks/1").lines().count() * 3 == all
    });
    network.pool.sh("ecfs status pool.toml --json | grep '\"degraded_objects\": 0' || test $? = 3").ok();
    network.pool.sh("ecfs repair pool.toml").ok();
    verify_without(&network, 2);
}

#[test]
fn archives_on_handoffs_are_sent_home() {
    let network = Network::with_nodes(4, 1);
    let pool = &network.pool;
    pool.sh("mkdir source; ecfs create pool.toml ecfs://198.18.0.{1..4}:7300/d1 --scheme 2+1 --secret-file secret").ok();
    network.kill_node(1);
    pool.mount();
    add_objects(&network);
    // A checkpoint is 1+3, and so wider than its ring. With a node away it was stored without its fourth archive.
    let stored = archive_names(&network, "disks/{2..4}");
    let is_checkpoint =
        |name: &str| pool.sh(&format!("find disks -name '{name}' -size -1000k")).ok().lines().count() > 0;
    let fourth: Vec<_> = stored
        .iter()
        .filter(|name| name.contains("#0#") && is_checkpoint(name))
        .map(|name| name.replace("#0#", "#3#"))
        .collect();
    assert!(!fourth.is_empty());
    let mut expected = [archive_names(&network, "disks"), fourth].concat();
    expected.sort();
    network.start_node(1);
    eventually("nothing moves any more", || {
        let before = archives_in(&network, "disks");
        before.contains("disks/1/")
            && pool.sh("sleep 4").code == 0
            && before == archives_in(&network, "disks")
    });
    assert_eq!(archive_names(&network, "disks"), expected);
    assert!(pool.sh("ecfs repair pool.toml").ok().contains("moved 0 objects"));
    verify_without(&network, 2);
}

#[test]
fn a_checkpoints_archive_that_has_no_home_is_rebuilt() {
    let network = Network::with_nodes(4, 1);
    let pool = &network.pool;
    pool.sh("ecfs create pool.toml ecfs://198.18.0.{1..4}:7300/d1 --scheme 2+1 --secret-file secret").ok();
    let before = archives_in(&network, "disks");
    assert!(before.contains("#3#"));
    pool.sh("find disks -name '*#3#d.data' -delete").ok();
    eventually("every archive is back", || archives_in(&network, "disks") == before);
    assert!(pool.sh("ecfs repair pool.toml").ok().contains("moved 0 objects"));
}

#[test]
fn repair_by_nodes_loses_nothing_beside_mounts_that_repair_and_free() {
    let network = three_hosts("");
    add_objects(&network);
    network
        .pool
        .sh("for n in {1..6}; do
            rm -r disks/1/*/objects-0; sleep 1.$((RANDOM % 10))
            ecfs mount pool.toml mnt; rm {mnt,source}/$n
            ecfs gc mnt & ecfs repair mnt; wait $!; diff -r source mnt; ecfs unmount mnt
        done")
        .ok();
    let objects = network.pool.status()["objects"].as_u64().unwrap();
    network.pool.sh("sleep 3; ecfs scrub pool.toml").ok();
    assert_eq!(archives_in(&network, "disks").lines().count() as u64, 6 * objects);
    verify_without(&network, 3);
}

#[test]
fn nodes_follow_the_pool_file_to_a_new_address() {
    let network = three_hosts("");
    add_objects(&network);
    network.kill_node(1);
    network.start_server(
        7300,
        "ecfs node serve --listen 0.0.0.0:7300 --secret-file secret --repair-interval 1h disks/1/*",
    );
    network.pool.sh("sed -i s/198.18.0.1:/198.18.0.100:/ pool.toml; ecfs repair pool.toml").ok();
    let before = archives_in(&network, "disks");
    network.pool.sh("rm -r disks/1/*/objects-0").ok();
    eventually("every archive is back", || archives_in(&network, "disks") == before);
}

#[test]
fn nodes_rebuild_all_but_a_bad_block_and_then_rest() {
    let network = Network::with_nodes(3, 1);
    let pool = &network.pool;
    pool.write_random("source", 3_000_000, 1);
    pool.sh("ecfs create pool.toml ecfs://198.18.0.{1..3}:7300/d1 --scheme 2+1 --secret-file secret --mount mnt
             dd if=source of=mnt/large bs=3M status=none; ecfs unmount mnt
             printf damage | dd of=$(find disks/2 -name '*.data' -size +1000k) seek=9 bs=1 conv=notrunc status=none
             rm $(find disks/1 -name '*.data' -size +1000k)")
        .ok();
    let rebuilt = "disks/1 -path '*/objects-*.data' -size +1000k";
    eventually("the archive is back", || !pool.fingerprint(rebuilt).is_empty());
    let before = pool.fingerprint(rebuilt);
    pool.sh("sleep 3").ok();
    assert_eq!(pool.fingerprint(rebuilt), before);
    network.kill_node(2);
    pool.sh("ecfs mount pool.toml mnt -o ro; cmp -i 1M source mnt/large").ok();
    pool.sh("cat mnt/large").fails(1, "Input/output error");
}

#[test]
fn an_elastic_pool_on_unequal_disks_gets_its_narrow_objects_back_and_then_rests() {
    let network = Network::new(4);
    let pool = &network.pool;
    for (host, size) in (1..).zip([8, 16, 96, 96]) {
        pool.sh(&format!(
            "mkdir -p disks/{host}; mount -t tmpfs -o size={size}M tmpfs disks/{host}; mkdir disks/{host}/d1"
        ))
        .ok();
        network.start_node(host);
    }
    pool.sh(
        "mkdir source; ecfs create pool.toml ecfs://198.18.0.{1..4}:7300/d1 --secret-file secret --mount mnt",
    )
    .ok();
    pool.sh(
        "for n in {1..10}; do head -c 4300000 /dev/urandom | tee source/$n > mnt/$n; ecfs locate mnt/$n; done
             ecfs unmount mnt",
    )
    .ok();
    let count = |disk| archive_names(&network, disk).len();
    assert!(count("disks/1") < count("disks/4"), "no object is narrow");
    let (names, others) =
        (archive_names(&network, "disks"), pool.fingerprint("disks/{1..3} -path '*/objects-*.data'"));
    pool.sh("mv disks/4/d1/objects-0 lost").ok();
    eventually("every archive is back", || archive_names(&network, "disks") == names);
    let rested = pool.fingerprint("disks -path '*/objects-*.data'");
    pool.sh("sleep 3").ok();
    assert_eq!(pool.fingerprint("disks -path '*/objects-*.data'"), rested);
    assert!(others.lines().all(|line| rested.contains(line)), "a sound archive was moved");
    verify_without(&network, 3);
}
