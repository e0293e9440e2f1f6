//! The inventory against a plain map, and its races with listings.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::archive::{Layout, Mark, SegmentSize};
use crate::codec::CodeType;
use crate::ids::PolicyId;

const PARTITIONS: u64 = 3;

fn name(object: u64, index: u8) -> ArchiveName {
    let (partition, object) = ((object % PARTITIONS) as u32, ObjectId { epoch: 1, microseconds: object });
    ArchiveName { policy: PolicyId(0), partition, object, index, mark: Mark::InName }
}

fn class(object: u64) -> Class {
    let layout =
        Layout { code: CodeType::RsVand, scheme: "2+1".parse().unwrap(), segment_size: SegmentSize::DEFAULT };
    Class { partition: (PolicyId(0), name(object, 0).partition), layout, is_own: false }
}

#[test]
fn the_inventory_agrees_with_a_plain_map_through_changes_listings_and_the_catalog() {
    for seed in 0..50 {
        let (inventory, mut random) = (Inventory::default(), fastrand::Rng::with_seed(seed));
        let (mut archives, mut catalog) = (BTreeSet::<(DeviceId, ArchiveName)>::new(), BTreeSet::new());
        for _ in 0..400 {
            let (object, device) = (random.u64(1..30), DeviceId(random.u16(..3)));
            let archive = name(object, random.u8(..3));
            match random.u8(..7) {
                0 | 1 => (inventory.add(device, archive), _ = archives.insert((device, archive))).0,
                2 => (inventory.remove(device, archive), _ = archives.remove(&(device, archive))).0,
                3 => {
                    inventory.enter(&[((archive.object, object), class(object))]);
                    catalog.insert(object);
                }
                4 => (inventory.release(archive.object), _ = catalog.remove(&object)).0,
                5 => inventory.mark_unreadable(archive.object),
                _ => {
                    let is_listed = |(holder, other): &(DeviceId, ArchiveName)| {
                        (*holder, other.partition) == (device, archive.partition)
                    };
                    archives.retain(|held| !is_listed(held) || random.bool());
                    archives.insert((device, archive));
                    let listed =
                        Vec::from_iter(archives.iter().filter(|held| is_listed(held)).map(|held| held.1));
                    inventory.begin_listing().found(device, class(object).partition, &listed);
                }
            }
        }
        let places = |object| inventory.places(name(object, 0).object);
        let found = (1..30).flat_map(places).map(|place| (place.device, place.name));
        assert_eq!(BTreeSet::from_iter(found), archives);
        let uncatalogued =
            archives.iter().map(|(_, name)| name.object).filter(|id| !catalog.contains(&id.microseconds));
        assert_eq!(inventory.uncatalogued(&(0..3).map(DeviceId).collect(), 99), uncatalogued.collect());

        let (cohorts, mut rows) = (inventory.cohorts(), BTreeMap::new());
        let spots =
            |places: Vec<Place>| Vec::from_iter(places.iter().map(|place| (place.device, place.name.index)));
        for cohort in &cohorts {
            let members = inventory.rows_of(&[cohort]).concat();
            assert_eq!(members.len() as u64, cohort.count);
            assert!(members.into_iter().all(|row| rows.insert(row, spots(cohort.places())).is_none()));
        }
        assert_eq!(rows, catalog.iter().map(|object| (*object, spots(places(*object)))).collect());
    }
}

#[test]
fn a_listing_neither_brings_back_nor_takes_away_what_has_changed_since_it_began() {
    let (inventory, device, [removed, added]) =
        (Inventory::default(), DeviceId(0), [3, 6].map(|id| name(id, 0)));
    inventory.add(device, removed);
    let begun = inventory.begin_listing();
    inventory.remove(device, removed);
    inventory.add(device, added);
    begun.found(device, class(3).partition, &[removed]);
    assert_eq!([removed, added].map(|name| inventory.places(name.object).len()), [0, 1]);
    assert_eq!(inventory.losses(), 0);
}

#[test]
fn a_remembered_flaw_waits_for_the_listing_of_its_archive() {
    let (before, after, device, archive) =
        (Inventory::default(), Inventory::default(), DeviceId(0), name(3, 0));
    before.add(device, archive);
    before.set_condition(device, archive, Condition::False);
    after.restore(before.flaws());
    assert!(after.flaws() == before.flaws());
    assert_eq!(after.awaited_condition(device, archive), Condition::False);
    after.begin_listing().found(device, class(3).partition, &[archive]);
    assert_eq!(after.places(archive.object), before.places(archive.object));
}
