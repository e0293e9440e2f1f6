//! Checks the margin that a pool states against what is really durable on the simulated disks.

use std::collections::{BTreeMap, BTreeSet};

use super::disk::Disk;
use super::world::World;
use crate::admin::Reporter;
use crate::archive::{ArchiveName, Mark, ObjectInfo};
use crate::codec::Indexes;
use crate::device::{JOURNAL_DIRECTORY, ROOT_PATH};
use crate::pool::Pool;

/// Requires that the disks have the margin that the pool states. For the `trusted` drives the pool's
/// inventory is believed, as the pool cannot know what was done to them.
pub fn assert_margin_is_real(world: &World, pool: &Pool, trusted: &[usize]) {
    let devices = &pool.parts().objects.devices;
    // This walk comes first, as it may rebuild the index and so find a disk dead.
    let mut objects = Vec::new();
    pool.parts().catalog.each_object(|object| objects.push(*object)).unwrap();
    pool.parts().census.cover_everything().unwrap();
    let stated = Reporter::of(pool).status_without_files().unwrap().margin as isize;
    let online: Vec<(_, usize)> =
        devices.online().map(|(device, slot)| (device, slot.location.parse().unwrap())).collect();
    let machine = world.machine();
    let disks = || {
        online.iter().map(|&(device, drive)| (device, &machine.drives[drive].disk, trusted.contains(&drive)))
    };

    for object in &objects {
        let (mut indexes, places) = (Indexes::default(), devices.inventory.places(object.id));
        for (device, disk, is_trusted) in disks() {
            let there = places.iter().filter(|place| place.device == device).map(|place| place.name);
            let mut real = there.filter(|name| is_trusted || has_archive(disk, object, *name));
            let new = real.find(|name| !indexes.contains(name.index.into()));
            indexes = new.map_or(indexes, |name| indexes.with(name.index.into()));
        }
        let real = object.layout.codec().margin(indexes);
        assert!(stated <= real, "the margin is said to be {stated}, but object {} has {real}", object.id);
    }

    let holders = |has: &dyn Fn(&Disk) -> bool| {
        disks().filter(|(_, disk, is_trusted)| *is_trusted || has(disk)).count() as isize
    };
    let roots = holders(&|disk| disk.durable_length(ROOT_PATH).is_some());
    assert!(stated < roots.max(0), "the margin is said to be {stated}, but there are {roots} root records");
    let names: BTreeSet<_> =
        disks().flat_map(|(_, disk, _)| disk.list(JOURNAL_DIRECTORY).unwrap_or_default()).collect();
    let copies: BTreeMap<_, _> = (names.iter().chain([&String::new()]))
        .map(|name| {
            let path = format!("{JOURNAL_DIRECTORY}/{name}");
            (name.clone(), holders(&|disk| disk.durable_length(&path).is_some_and(|length| length > 0)))
        })
        .collect();
    let max_copies = copies.values().copied().max().unwrap_or(0);
    assert!(
        stated < max_copies,
        "the margin is said to be {stated}, but the journals have {copies:?} copies"
    );
}

fn has_archive(disk: &Disk, object: &ObjectInfo, name: ArchiveName) -> bool {
    [name, name.with_mark(Mark::None)]
        .iter()
        .any(|name| disk.durable_length(&name.path()) == Some(object.archive_bytes() as usize))
}
