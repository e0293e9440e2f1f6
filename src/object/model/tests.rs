//! The space model promises what placement then really stores.

use super::*;

const UNIT: i128 = 1000 * FRAMED_BLOCK_BYTES as i128;
const UNIT_OF_DATA: u64 = 1000 * BLOCK_BYTES as u64;

/// Each device is its size in units, and its host.
fn model(scheme: Scheme, is_elastic: bool, sizes: &[(i128, usize)]) -> SpaceModel {
    let device = |(id, (_, host)): (u16, &(i128, usize))| RingDevice {
        id: DeviceId(id),
        weight: 1,
        region: String::new(),
        zone: String::new(),
        host: host.to_string(),
        disk: id.to_string(),
    };
    let devices: Vec<_> = (0..).zip(sizes).map(device).collect();
    let elastic = is_elastic.then(|| DomainCaps::of(&devices, scheme.width(), scheme.parity()));
    SpaceModel::new(Spread { scheme, elastic }, devices.iter().zip(sizes.iter().map(|(size, _)| size * UNIT)))
}

fn units(scheme: &str, is_elastic: bool, sizes: &[i128]) -> u64 {
    let sizes: Vec<_> = sizes.iter().map(|size| (*size, 0)).collect();
    model(scheme.parse().unwrap(), is_elastic, &sizes).usable_bytes().div_ceil(UNIT_OF_DATA)
}

#[test]
fn under_a_strict_scheme_one_large_device_adds_no_more_than_the_others_can_match() {
    assert_eq!(units("4+2", false, &[10; 6]), 40);
    assert_eq!(units("4+2", false, &[10, 10, 10, 10, 10, 900]), 40);
    assert_eq!(units("4+2", false, &[10, 10, 10, 10, 10, 0]), 0);
    assert_eq!(units("4+2", false, &[10, 10, 10, 10, 10, 10, 900]), 48);
    assert_eq!(units("4+2", false, &[4, 8, 8, 16, 16, 16, 32, 32]), 68);
}

#[test]
fn an_elastic_policy_holds_what_all_but_the_largest_devices_do() {
    assert_eq!(units("4+2", true, &[2, 4, 4, 8, 12, 18]), 18);
    assert_eq!(units("4+2", true, &[10, 10, 10, 10, 10, 0]), 30);
    assert_eq!(units("4+2", true, &[0, 0, 0, 0, 10, 900]), 0);
    assert_eq!(units("2+1", true, &[1, 5, 100]), 6);
    assert_eq!(units("2+2", true, &[10; 6]), 30);
}

#[test]
fn a_host_holds_no_more_than_the_others_can_outlast() {
    let hosts = [(10, 0), (10, 0), (10, 1), (10, 1), (90, 2), (90, 2)];
    assert_eq!(model("4+2".parse().unwrap(), true, &hosts).usable_bytes() / UNIT_OF_DATA, 40);
    let hosts = [(1, 0), (1, 0), (90, 1), (90, 1), (50, 2), (1, 2)];
    assert_eq!(model("4+2".parse().unwrap(), true, &hosts).usable_bytes() / UNIT_OF_DATA, 53);
}

#[test]
fn choosing_object_by_object_stores_what_was_promised_on_any_mix_and_keeps_domains_apart() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (count, parity, hosts) = (random.usize(4..20), random.usize(1..4), random.usize(1..7));
        let sizes: Vec<_> =
            (0..count).map(|_| (random.i128(1..8) << random.u8(..4), random.usize(..hosts))).collect();
        let data = if random.bool() { count - parity } else { random.usize(1..=count - parity) };
        let mut model = model(Scheme::new(data, parity).unwrap(), true, &sizes);
        let (promised, caps) = (model.usable_bytes(), model.spread.elastic.unwrap());
        let (object_bytes, mut stored) = (promised / 1000, 0);
        loop {
            let homes = random.choose_multiple((0..count as u16).map(DeviceId), data + parity);
            let Some(chosen) = model.choose(object_bytes, &homes) else { break };
            for host in 0..hosts {
                let there = chosen.iter().filter(|device| sizes[usize::from(device.0)].1 == host).count();
                assert!(caps.at(2).is_none_or(|cap| there <= cap), "seed {seed}");
            }
            model.store(&chosen, chosen.len() - parity, object_bytes, 1);
            stored += object_bytes;
        }
        assert!(model.holders.iter().all(|holder| holder.room_bytes >= 0), "seed {seed}");
        assert!(
            (promised / 100 * 98..=promised + promised / 1000).contains(&stored),
            "seed {seed}: {stored} of {promised}"
        );
    }
}

#[test]
fn an_object_that_has_no_room_overfills_the_devices_as_little_as_it_can() {
    let width = |sizes: [i128; 6]| {
        let model = model("4+2".parse().unwrap(), true, &sizes.map(|size| (size, 0)));
        assert_eq!(model.choose(4 * UNIT_OF_DATA, &[]), None);
        model.choose_regardless(4 * UNIT_OF_DATA).unwrap().len()
    };
    assert_eq!(width([0; 6]), 6);
    assert_eq!(width([-9, 0, 0, 0, 50, 50]), 5);
}
