//! Rings keep a partition's fragments apart, follow weights, and move little when devices change.

use std::collections::BTreeSet;

use super::*;

fn devices(specs: &[(u64, &str)]) -> Vec<RingDevice> {
    (0..)
        .zip(specs)
        .map(|(id, &(weight, host))| RingDevice {
            id: DeviceId(id),
            weight,
            region: String::new(),
            zone: String::new(),
            host: host.into(),
            disk: id.to_string(),
        })
        .collect()
}

fn build(devices: &[RingDevice], width: usize) -> Option<Ring> {
    Ring::for_copies(devices, width, 1)
}

fn rows(ring: &Ring) -> impl Iterator<Item = &[DeviceId]> {
    (0..1 << ring.partition_bits).map(|partition| ring.primaries(partition))
}

fn share(ring: &Ring, device: u16) -> f64 {
    ring.table.iter().filter(|id| id.0 == device).count() as f64 / ring.table.len() as f64
}

#[test]
fn no_device_takes_two_fragments_of_a_partition() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..300 {
        let width = random.usize(2..=40);
        let mut all = devices(&vec![(1, ""); width + random.usize(..20)]);
        for device in &mut all {
            device.weight = 1 << random.u32(..50);
            device.region = random.u8(..2).to_string();
            device.zone = random.u8(..3).to_string();
            device.host = random.u8(..4).to_string();
        }
        let ring = build(&all, width).unwrap();
        assert!(ring.has_width(width));
        assert!(rows(&ring).all(|row| row.iter().collect::<BTreeSet<_>>().len() == width));
    }
}

#[test]
fn shares_follow_weights() {
    let weights = [1, 2, 2, 4, 4, 4, 4, 4, 5, 6];
    let ring = build(&devices(&weights.map(|weight| (weight, ""))), 6).unwrap();
    for (device, weight) in (0..).zip(weights) {
        let ratio = share(&ring, device) / (weight as f64 / 36.0);
        assert!((0.97..1.03).contains(&ratio), "device {device} has {ratio} of its share");
    }
}

#[test]
fn hosts_are_kept_apart_before_weights_are_followed() {
    let all = devices(&[(9, "a"), (9, "a"), (9, "a"), (9, "a"), (1, "b"), (1, "b"), (1, "c"), (1, "c")]);
    let ring = build(&all, 6).unwrap();
    assert!(rows(&ring).all(|row| row.iter().filter(|id| all[id.0 as usize].host == "a").count() == 2));
}

#[test]
fn too_few_devices_make_no_ring() {
    assert_eq!(build(&devices(&[(1, ""); 5]), 6), None);
}

#[test]
fn a_handoff_comes_from_the_least_used_host() {
    let all = devices(&[(1, "a"), (1, "a"), (1, "b"), (1000, "a"), (1, "b")]);
    for partition in 0..50 {
        let mut candidates = vec![&all[3], &all[4]];
        handoff_order(partition, &mut candidates);
        assert_eq!(take_farthest(&mut candidates, &[&all[0], &all[1], &all[2]]), Some(&all[4]));
    }
}

#[test]
fn a_new_device_takes_its_share_and_nothing_else_moves() {
    for count in [6, 7, 12, 30] {
        let all = devices(&vec![(1, ""); count + 1]);
        let before = build(&all[..count], 6).unwrap();
        let after = before.rebalanced(&all).unwrap();
        let (ideal, moved) = (
            1.0 / (count + 1) as f64,
            before.table.iter().zip(&after.table).filter(|(old, new)| old != new).count() as f64
                / after.table.len() as f64,
        );
        assert!((0.97..1.03).contains(&(moved / ideal)), "{moved} moved with {count} devices");
        assert_eq!(share(&after, count as u16), moved);
    }
}

#[test]
fn any_series_of_changes_keeps_fragments_apart_and_devices_near_their_share() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut spare = devices(&(0..60).map(|_| (random.u64(2..5), "")).collect::<Vec<_>>());
    let mut members = spare.split_off(50);
    let mut ring = build(&members, 6).unwrap();
    while let Some(new) = spare.pop() {
        if members.len() > 6 && random.bool() {
            members.remove(random.usize(..members.len()));
        } else {
            members.push(new);
        }
        ring = ring.rebalanced(&members).unwrap();
        assert!(rows(&ring).all(|row| row.iter().collect::<BTreeSet<_>>().len() == 6));
        assert!(ring.table.iter().all(|id| members.iter().any(|member| member.id == *id)));
        let fresh = build(&members, 6).unwrap();
        for member in &members {
            let ratio = share(&ring, member.id.0) / share(&fresh, member.id.0);
            assert!((0.9..1.1).contains(&ratio), "a device has {ratio} of its share");
        }
    }
    assert_eq!(ring.rebalanced(&members[..5]), None);
}

#[test]
fn a_new_device_on_a_full_host_takes_assignments_from_that_host_only() {
    let all = devices(&[(1, "a"), (1, "a"), (1, "b"), (1, "b"), (1, "c"), (1, "c"), (9, "a")]);
    let ring = build(&all[..6], 6).unwrap().rebalanced(&all).unwrap();
    assert!(share(&ring, 6) > 0.1);
    assert!(rows(&ring).all(|row| row.iter().filter(|id| all[id.0 as usize].host == "a").count() == 2));
}

/// Hosts of ten devices, in zones of five hosts.
fn data_centres(regions: usize, devices_in_each: usize) -> Vec<RingDevice> {
    let mut random = fastrand::Rng::with_seed(1);
    let device = |number: usize| RingDevice {
        id: DeviceId(number as u16),
        weight: random.choice([4, 8, 12, 16]).unwrap(),
        region: (number / devices_in_each).to_string(),
        zone: (number / 50).to_string(),
        host: (number / 10).to_string(),
        disk: number.to_string(),
    };
    (0..regions * devices_in_each).map(device).collect()
}

#[track_caller]
fn assert_a_copy_in_each_region(ring: &Ring, all: &[RingDevice], copies: usize) {
    for row in rows(ring) {
        let regions =
            |copy: &[DeviceId]| copy.iter().map(|id| &all[id.0 as usize].region).collect::<BTreeSet<_>>();
        assert!(row.chunks(6).all(|copy| regions(copy).len() == 1));
        assert_eq!((regions(row).len(), row.iter().collect::<BTreeSet<_>>().len()), (copies, 6 * copies));
    }
}

#[test]
fn each_region_keeps_a_copy_through_growth_and_changes_elsewhere() {
    let all = data_centres(3, 8);
    assert_eq!(Ring::for_copies(&all[..13], 6, 2), None);
    let two = Ring::for_copies(&all[..15], 6, 2).unwrap();
    assert_a_copy_in_each_region(&two, &all, 2);
    let larger = two.rebalanced(&all[..21]).unwrap();
    assert_a_copy_in_each_region(&larger, &all, 2);
    assert!(share(&larger, 15) > 0.02 && (0..8).all(|device| share(&larger, device) == share(&two, device)));

    assert_eq!(larger.grown(&all[..21], 6, 3), None);
    let three = larger.grown(&all, 6, 3).unwrap();
    assert_a_copy_in_each_region(&three, &all, 3);
    assert!(rows(&three).zip(rows(&larger)).all(|(new, old)| new.starts_with(old)));
    assert_a_copy_in_each_region(&build(&all[..8], 6).unwrap().grown(&all[..16], 6, 2).unwrap(), &all, 2);
}

/// This test prints the figures that the docs give.
#[test]
fn a_thousand_devices_get_their_share() {
    for (regions, distinct) in [(1, 6), (1, 14), (2, 6)] {
        let (all, started) = (data_centres(regions, 1000 / regions), std::time::Instant::now());
        let ring = Ring::for_copies(&all[..999], distinct, regions).unwrap();
        let built = started.elapsed();
        let worst = all[..999].iter().map(|device| {
            let beside = all[..999].iter().filter(|other| other.region == device.region);
            let ideal =
                device.weight as f64 / beside.map(|other| other.weight as f64).sum::<f64>() / regions as f64;
            (share(&ring, device.id.0) / ideal - 1.0).abs()
        });
        let (worst, started) = (worst.fold(0.0, f64::max), std::time::Instant::now());
        let larger = ring.rebalanced(&all).unwrap();
        let added = started.elapsed();
        let moved = ring.devices().zip(larger.devices()).filter(|(old, new)| old != new).count() as f64;
        let moved = moved / ring.table.len() as f64;
        println!(
            "{distinct}x{regions}: built in {built:?}, off by {worst:.4}; added in {added:?}, moving {moved:.5}"
        );
        assert!(worst < 0.03 && moved < 1.5 * share(&larger, 999));
        assert!(
            rows(&larger)
                .all(|row| row.iter().map(|id| id.0 / 50).collect::<BTreeSet<_>>().len() == row.len())
        );
    }
}
