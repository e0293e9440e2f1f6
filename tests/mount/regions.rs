//! Duplicated schemes, with one node for each region.

use crate::harness::{MIB, Scratch};
use crate::network::Network;

/// 4+2x2 on hosts 1 and 2, which are the regions east and west. It is filled, and not mounted.
fn two_regions(hosts: usize) -> Network {
    let network = Network::with_nodes(hosts, 6);
    let regions = ["east"; 6].join(",") + "," + &["west"; 6].join(",");
    let devices = "ecfs://198.18.0.{1,2}:7300/d{1..6}";
    let flags = format!("--scheme 4+2x2 --regions {regions} --secret-file secret --mount mnt");
    network.pool.sh(&format!("ecfs create pool.toml {devices} {flags}")).ok();
    network.pool.fill_from_source();
    network.pool.write_random("source/huge", 40 << 20, 1);
    network.pool.sh("cp source/huge mnt/; ecfs unmount mnt").ok();
    network
}

/// Requires that each host has each fragment of each object once.
#[track_caller]
fn assert_whole_on(network: &Network, hosts: usize) {
    let objects = network.pool.status()["objects"].as_u64().unwrap();
    for host in 1..=hosts {
        let fragments =
            format!("find disks/{host} -name '*#d.data' -printf '%f\\n' | awk -F# '{{ print $1, $2 % 6 }}'");
        assert_eq!(network.pool.number(&format!("{fragments} | wc -l")), 6 * objects);
        assert_eq!(network.pool.number(&format!("{fragments} | sort -u | wc -l")), 6 * objects);
    }
}

/// What a host sends while everything is read. Renewing leases takes a few KB a second.
fn sent_for_a_read(network: &Network, host: usize) -> u64 {
    network.pool.mount();
    let sent = network.sent_by(host, || network.pool.verify_against_source());
    network.pool.unmount();
    sent
}

#[test]
fn a_read_stays_in_its_region_and_takes_only_what_it_lacks_from_another() {
    let network = two_regions(2);
    assert_whole_on(&network, 2);
    assert!(sent_for_a_read(&network, 2) < MIB / 8);
    network.pool.sh("sed -i '1a region = \"west\"' pool.toml").ok();
    assert!(sent_for_a_read(&network, 1) < MIB / 8);

    network.pool.sh("rm disks/2/d{1,2}/label*").ok();
    assert!(sent_for_a_read(&network, 1) < MIB / 8);
    network.pool.sh("rm disks/2/d3/label*; ecfs mount pool.toml mnt -o ro").ok();
    // The other region sends one fragment in four.
    let sent = network.sent_by(1, || network.pool.verify_against_source());
    assert!((10 * MIB..13 * MIB).contains(&sent), "{sent}");
}

#[test]
fn everything_is_read_with_a_region_gone() {
    let network = two_regions(2);
    network.pool.mount();
    network.cut_off(1);
    network.pool.verify_against_source();
    network.reconnect(1);
    network.pool.wait_until_healthy();
    network.pool.sh("echo last | tee source/last > mnt/last; sync mnt/last").ok();
    network.pool.end_daemon(rustix::process::Signal::KILL);
    crate::nodes::verify_without(&network, 1);
}

#[test]
fn repair_rebuilds_in_its_own_region_and_copies_to_another() {
    let network = two_regions(2);
    let pool = &network.pool;
    pool.mount();
    let repair = |host, disk: &str| {
        network.sent_by(host, || drop(pool.sh(&format!("rm -r {disk}/objects-0; ecfs repair mnt")).ok()))
    };
    let across = repair(2, "disks/1/d1");
    assert!(across < MIB, "{across}");
    // The copy reads one archive's worth, where a rebuild would read four.
    let read = repair(1, "disks/2/d1");
    assert!((10 * MIB..13 * MIB).contains(&read), "{read}");
    pool.unmount();
    assert_whole_on(&network, 2);
}

#[test]
fn a_policy_grows_into_a_third_region() {
    let network = two_regions(3);
    let pool = &network.pool;
    pool.mount();
    pool.sh("ecfs policy grow mnt default --duplication 2").fails(1, "only gain copies");
    pool.sh("for d in {1..6}; do ecfs device add mnt ecfs://198.18.0.3:7300/d$d --region north; done").ok();
    pool.sh("ecfs policy add mnt wide --scheme 7+2x2").fails(1, "2 regions of 9 devices");
    pool.sh("ecfs device remove mnt 0").fails(1, "its region too few");
    pool.sh("ecfs policy grow mnt default --duplication 3").ok();
    pool.wait_until_healthy();
    assert_eq!((&pool.status()["scheme"], &pool.status()["margin"]), (&"4+2x3".into(), &8.into()));
    pool.sh("ecfs gc mnt; ecfs unmount mnt").ok();
    assert_whole_on(&network, 3);
    network.kill_node(1);
    crate::nodes::verify_without(&network, 2);
}

#[test]
fn the_metadata_outlasts_a_region_if_any_policy_does() {
    let pool = Scratch::empty();
    let regions = ["east"; 6].join(",") + "," + &["west"; 6].join(",");
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..12}} --scheme 8+4 --regions {regions} --mount mnt
        ecfs policy add mnt both --scheme 2+1x2; ecfs policy set mnt both"
    ))
    .ok();
    pool.fill_from_source();
    pool.unmount();
    pool.verify_copy_without(&[1, 2, 3, 4, 5, 6]);
    pool.verify_copy_without(&[7, 8, 9, 10, 11, 12]);
    pool.sh("rm -r disks/{1,2,7,8}; rm -r state; ecfs mount pool.toml mnt; ls mnt/small/39").ok();
}
