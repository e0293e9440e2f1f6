//! Damage that parity cannot mend costs only the bytes that it touches.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::disk::{File, Node};
use super::snapshots::make;
use super::world::{Features, World};
use crate::admin::{Change, Health, Item, NewDevice};
use crate::admin::{DeviceAdmin, LossReporter, PolicyAdmin};
use crate::archive::{ArchiveName, BLOCK_BYTES, BlockSeed, FRAMED_BLOCK_BYTES, Layout, ObjectInfo};
use crate::codec::CodeType;
use crate::config::NewPolicy;
use crate::fs::{InodeId, Writer};
use crate::heal::{Deferral, RepairPlan, repair};
use crate::maintenance::Task;
use crate::object::{Compression, Place};
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

const FILES: usize = 24;
const FILE_BYTES: usize = 20_000;
/// This block is in the second segment, whatever the scheme.
const BAD_BLOCK: usize = 17;
const ALL_FEATURES: Features = Features { compression: Compression::Zstd, encrypts: true };

/// The lost ranges, each with the number of its file.
type Lost = Vec<(usize, Range<usize>)>;

/// A pool whose files are all in one object.
pub struct Scene {
    pub world: World,
    pub object: ObjectInfo,
    /// The object's archives as first stored, by index. A device's number is its drive's.
    pub archives: Vec<Place>,
    files: Vec<InodeId>,
}

fn layout_of(code: CodeType, scheme: &str) -> Layout {
    let scheme: crate::codec::Scheme = scheme.parse().unwrap();
    Layout {
        code,
        scheme,
        segment_size: (scheme.data() as u64 * 12 * BLOCK_BYTES as u64).try_into().unwrap(),
    }
}

/// The end of each file compresses.
fn contents(file: usize) -> Vec<u8> {
    let mut bytes = vec![file as u8; FILE_BYTES];
    fastrand::Rng::with_seed(file as u64).fill(&mut bytes[..FILE_BYTES * 9 / 10]);
    bytes
}

pub fn heal(pool: &Pool, task: Task) -> u64 {
    pool.heal_now(task, &mut |_| true).unwrap().repaired_objects
}

impl Scene {
    pub fn new(scheme: &str, devices: usize) -> Self {
        Self::with(layout_of(CodeType::RsVand, scheme), devices, Features::default())
    }

    fn with(layout: Layout, devices: usize, features: Features) -> Self {
        let world = World::with_pool(1, &vec![512 << 20; devices], layout, features, 0);
        let pool = world.open(Access::Write).unwrap();
        let write = |number: usize| {
            let id = make(&pool, &number.to_string(), 0);
            pool.fs().write(id, 0, &contents(number), Writer::default()).unwrap();
            id
        };
        let files: Vec<_> = (0..FILES).map(write).collect();
        pool.gc().unwrap();
        let object = pool.parts().reader.objects_of(files[0]).unwrap()[0];
        assert_eq!(pool.parts().reader.objects_of(files[FILES - 1]).unwrap(), [object]);
        let mut archives = pool.parts().objects.devices.inventory.places(object.id);
        archives.sort_by_key(|place| place.name.index);
        pool.close().unwrap();
        Self { world, object, archives, files }
    }

    /// Opens the pool with no index and no health record.
    pub fn open(&self, access: Access) -> Pool {
        self.world.machine().index = File::default();
        self.world.open(access).unwrap()
    }

    pub fn drive_of(&self, index: usize) -> usize {
        self.archives[index].device.0.into()
    }

    pub fn edit<T>(&self, drive: usize, name: ArchiveName, change: impl FnOnce(&mut File) -> T) -> T {
        let disk = &mut self.world.machine().drives[drive].disk;
        let Node::File(number) = disk.names[&name.path()] else { panic!("an archive is a file") };
        change(disk.files.get_mut(&number).unwrap())
    }

    pub fn rot(&self, index: usize, block: usize) {
        let flip = |file: &mut File| file.flipped.push((block * FRAMED_BLOCK_BYTES + 9, 1));
        self.edit(self.drive_of(index), self.archives[index].name, flip);
    }

    /// Changes a block, and gives it the checksum that the format asks for.
    fn forge(&self, pool: &Pool, index: usize, block: usize) {
        let seed = BlockSeed::new(pool.parts().objects.devices.pool, self.object.id, index as u8);
        let position = block * FRAMED_BLOCK_BYTES;
        self.edit(self.drive_of(index), self.archives[index].name, |file| {
            seed.frame(position as u64, &[7; BLOCK_BYTES], |block, checksum| {
                Arc::make_mut(&mut file.visible)[position..][..FRAMED_BLOCK_BYTES]
                    .copy_from_slice(&[block, checksum].concat())
            })
        });
    }

    fn remove(&self, index: usize) {
        self.world.machine().drives[self.drive_of(index)]
            .disk
            .remove(&self.archives[index].name.path())
            .unwrap();
    }

    pub fn unplug(&self, index: usize) {
        self.world.machine().drives[self.drive_of(index)].unplug();
    }

    /// Puts the first or second spare drive in the place of the device with this index.
    pub fn replace(&self, pool: &Pool, index: usize, spare: usize) {
        let location = (self.world.machine().drives.len() - 1 - spare).to_string();
        let (old, new) = (self.drive_of(index).to_string(), NewDevice { location, ..NewDevice::default() });
        DeviceAdmin::of(pool).change(&Change::Replace { old, new }, false, &mut |_| true).unwrap();
    }

    /// Requires that whatever can be read is right, and that no lost range could be shorter.
    #[track_caller]
    pub fn assert_loses_exactly(&self, pool: &Pool, lost: &Lost) {
        for (number, &id) in self.files.iter().enumerate() {
            let (expected, mut start) = (contents(number), 0);
            let ranges = lost.iter().filter(|(file, _)| *file == number).map(|(_, range)| range.clone());
            for range in ranges.chain(std::iter::once(FILE_BYTES..FILE_BYTES)) {
                let read = pool.fs().read(id, start as u64, range.start - start);
                assert!(
                    read.is_ok_and(|bytes| bytes == expected[start..range.start]),
                    "file {number} from {start}"
                );
                for byte in range.clone().step_by(1000).chain(range.clone().last()) {
                    assert!(
                        pool.fs().read(id, byte as u64, 1).is_err(),
                        "byte {byte} of file {number} is served"
                    );
                }
                start = range.end;
            }
        }
    }

    /// The ranges that `status` reports as lost. Reads must agree with them.
    #[track_caller]
    pub fn lost(&self, pool: &Pool) -> Lost {
        let files = pool.status().unwrap().lost_files;
        let ranges = files.iter().flat_map(|file| {
            file.ranges
                .iter()
                .map(|[start, end]| (file.path[1..].parse().unwrap(), *start as usize..*end as usize))
        });
        let lost = ranges.collect();
        self.assert_loses_exactly(pool, &lost);
        lost
    }

    /// Whichever drive dies next, nothing more is lost.
    #[track_caller]
    fn assert_rest_is_redundant(&self, lost: &Lost) {
        let drives = self.world.machine().drives.len();
        for drive in 0..drives {
            let copy =
                Self { world: self.world.copy(), archives: Vec::new(), files: self.files.clone(), ..*self };
            copy.world.machine().drives[drive].unplug();
            copy.assert_loses_exactly(&copy.open(Access::Read), lost);
        }
    }

    fn delete(&self, pool: &Pool, lost: &Lost) {
        for (file, _) in lost.chunk_by(|a, b| a.0 == b.0).map(|ranges| &ranges[0]) {
            pool.fs().unlink(InodeId::ROOT, file.to_string().as_bytes()).unwrap();
        }
        pool.gc().unwrap();
        heal(pool, Task::Repair);
    }
}

fn bytes_in(lost: &Lost) -> usize {
    lost.iter().map(|(_, range)| range.len()).sum()
}

/// Runs the background work for hours, and requires that it stops changing anything.
fn rest(world: &World, pool: &Pool) {
    let run = || {
        for _ in 0..6 {
            world.machine().elapsed += Duration::from_secs(1200);
            pool.watch_step().and(pool.commit_step()).and(pool.tidy_step()).unwrap();
            pool.heal_step().unwrap();
        }
        (pool.parts().namespace.version(), pool.parts().objects.devices.inventory.damage_version())
    };
    let at_rest = run();
    assert_eq!(run(), at_rest, "the background does not come to rest");
}

#[test]
fn a_bad_block_in_a_rebuild_costs_only_its_own_bytes() {
    let plain = Features::default();
    // Of the listed archives, the last loses its device and the others rot.
    let cases: [(_, _, _, _, &[usize]); 6] = [
        (CodeType::RsVand, "3+1", 4, plain, &[0, 1]),
        (CodeType::RsVand, "3+1", 4, ALL_FEATURES, &[0, 1]),
        (CodeType::RsCauchy, "4+2", 6, plain, &[1, 5, 4]),
        (CodeType::RsVand, "1+1", 3, plain, &[0, 1]),
        (CodeType::RsVand, "2+1x2", 6, plain, &[0, 3, 1, 4]),
        (CodeType::FlatXor3, "3+3", 6, plain, &[3, 4, 5, 0]),
    ];
    for (code, scheme, devices, features, indexes) in cases {
        println!("{code} {scheme}, encrypted: {}", features.encrypts);
        let scene = Scene::with(layout_of(code, scheme), devices, features);
        let (dead, rotten) = indexes.split_last().unwrap();
        rotten.iter().for_each(|&index| scene.rot(index, BAD_BLOCK));
        scene.unplug(*dead);
        let pool = scene.open(Access::Write);
        scene.replace(&pool, *dead, 0);
        heal(&pool, Task::Scrub);
        let lost = scene.lost(&pool);
        let max_bytes = if features.encrypts { 4 * (32 << 10) } else { 2 * BLOCK_BYTES };
        assert!((BLOCK_BYTES..=max_bytes).contains(&bytes_in(&lost)), "{lost:?}");
        assert_eq!(
            pool.parts().objects.topology().devices.len(),
            devices,
            "the replacement has not finished"
        );
        assert_eq!(heal(&pool, Task::Scrub), 0, "repair does not come to rest");
        pool.close().unwrap();
        scene.assert_rest_is_redundant(&lost);

        assert_eq!(scene.lost(&scene.open(Access::Read)), lost, "the devices alone do not tell of it");
        let pool = scene.open(Access::Write);
        assert_eq!(heal(&pool, Task::Repair), 0, "it is rebuilt again without the health record");
        scene.delete(&pool, &lost);
        assert_eq!(pool.status().unwrap().health, Health::Healthy);
    }
}

#[test]
fn the_background_salvages_an_object_and_then_rests() {
    let scene = Scene::new("3+1", 5);
    scene.rot(0, BAD_BLOCK);
    scene.unplug(1);
    let pool = scene.open(Access::Write);
    rest(&scene.world, &pool);
    let lost = scene.lost(&pool);
    assert_eq!(bytes_in(&lost), 2 * BLOCK_BYTES);
    assert!(RepairPlan::of(&pool.parts().objects, &scene.object, &Deferral::default()).is_none());
    pool.close().unwrap();
    scene.assert_rest_is_redundant(&lost);
}

#[test]
fn lost_bytes_come_back_with_the_device_that_has_them() {
    for is_mounted in [true, false] {
        let scene = Scene::new("3+1", 5);
        scene.rot(0, BAD_BLOCK);
        scene.unplug(1);
        let mut pool = scene.open(Access::Write);
        heal(&pool, Task::Repair);
        pool.gc().unwrap();
        assert_ne!(scene.lost(&pool), []);

        scene.world.machine().drives[scene.drive_of(1)].fault = None;
        if is_mounted {
            pool.parts().objects.devices.rescan();
        } else {
            let record = pool.maintenance().health_record.encode();
            pool.close().unwrap();
            pool = scene.open(Access::Write);
            pool.maintenance().health_record.restore(&record);
        }
        assert_eq!(scene.lost(&pool), []);
        heal(&pool, Task::Repair);
        assert_eq!(pool.status().unwrap().health, Health::Healthy);
        assert!(pool.parts().objects.devices.online_places(scene.object.id).iter().all(Place::is_sound));
        pool.close().unwrap();
        scene.assert_rest_is_redundant(&Vec::new());
    }
}

#[test]
fn an_original_is_kept_beside_its_copy_with_holes_in_case_it_reads_again() {
    let scene = Scene::new("3+1", 4);
    // Block 3 can be mended, so archive 0 is written anew.
    [(0, 3), (0, BAD_BLOCK), (1, BAD_BLOCK)].into_iter().for_each(|(index, block)| scene.rot(index, block));
    let pool = scene.open(Access::Write);
    assert_eq!(heal(&pool, Task::Scrub), 1);
    let lost = scene.lost(&pool);
    pool.close().unwrap();
    scene.assert_rest_is_redundant(&lost);

    scene.edit(scene.drive_of(0), scene.archives[0].name, |file| file.flipped.clear());
    let pool = scene.open(Access::Write);
    heal(&pool, Task::Scrub);
    assert_eq!((scene.lost(&pool), pool.status().unwrap().health), (Vec::new(), Health::Healthy));
}

#[test]
fn a_device_with_a_damaged_archive_drains_and_a_crash_in_that_loses_no_more() {
    let before = Scene::new("2+1", 4);
    [0, 1].into_iter().for_each(|index| before.rot(index, BAD_BLOCK));
    let pool = before.open(Access::Write);
    assert!(
        pool.parts().objects.read(&before.object, 0..before.object.length as usize, &mut Vec::new()).is_err()
    );
    let lost = before.lost(&pool);
    pool.close().unwrap();
    let remove = Change::Remove { old: before.drive_of(0).to_string() };
    let has_left = (1..2000).step_by(7).any(|requests| {
        let scene =
            Scene { world: before.world.copy(), archives: Vec::new(), files: before.files.clone(), ..before };
        let pool = scene.open(Access::Write);
        scene.world.machine().requests_until_crash = Some(requests);
        let outcome = DeviceAdmin::of(&pool).change(&remove, false, &mut |_| true);
        drop(pool);
        scene.world.machine().cut_power();
        scene.world.machine().requests_until_crash = None;
        scene.assert_loses_exactly(&scene.open(Access::Read), &lost);
        outcome.inspect(|_| scene.assert_rest_is_redundant(&lost)).is_ok()
    });
    assert!(has_left);
}

#[test]
fn a_salvage_does_not_spread_a_lie() {
    // A liar that is otherwise whole is given away by its hash. If it has a hole, only parity can tell.
    for has_hole in [false, true] {
        let scene = Scene::new("2+2", 4);
        let pool = scene.open(Access::Write);
        scene.forge(&pool, 0, 2);
        [1, 2, if has_hole { 0 } else { 3 }].into_iter().for_each(|index| scene.rot(index, BAD_BLOCK));
        scene.rot(3, 30);
        let _ = pool.parts().objects.read(&scene.object, 0..scene.object.length as usize, &mut Vec::new());
        pool.fs().unlink(InodeId::ROOT, b"23").unwrap();
        scene.replace(&pool, 0, 0);
        heal(&pool, Task::Scrub);
        pool.gc().unwrap();
        pool.close().unwrap();
        scene.unplug(0);
        let pool = scene.open(Access::Read);
        assert!(
            pool.fs().read(scene.files[0], 0, FILE_BYTES).unwrap() == contents(0),
            "with a hole: {has_hole}"
        );
    }
}

#[test]
fn compaction_frees_a_pack_whose_lost_bytes_nothing_uses() {
    for features in [Features::default(), ALL_FEATURES] {
        let scene = Scene::with(layout_of(CodeType::RsVand, "2+1"), 3, features);
        [0, 2].into_iter().for_each(|index| scene.rot(index, 0));
        let pool = scene.open(Access::Write);
        // No read has met the damage yet.
        scene.delete(&pool, &vec![(0, 0..0), (1, 0..0)]);
        assert_eq!(pool.status().unwrap().health, Health::Healthy);
        assert_eq!(pool.parts().objects.devices.inventory.places(scene.object.id), []);
        assert!(
            (2..FILES)
                .all(|file| pool.fs().read(scene.files[file], 0, FILE_BYTES).unwrap() == contents(file))
        );
    }
}

#[test]
fn a_migration_moves_all_but_the_lost_bytes_and_finishes() {
    for (scheme, features) in [("1+3", Features::default()), ("3+1", ALL_FEATURES)] {
        let scene = Scene::with(layout_of(CodeType::RsVand, "2+2"), 4, features);
        [0, 2, 3].into_iter().for_each(|index| scene.rot(index, BAD_BLOCK));
        let pool = scene.open(Access::Write);
        let (name, layout) = ("other".into(), layout_of(CodeType::RsVand, scheme));
        let (compression, repair_threshold, devices) = (None, None, Vec::new());
        PolicyAdmin::of(&pool)
            .add(&NewPolicy {
                name,
                layout,
                compression,
                repair_threshold,
                devices,
                is_elastic: false,
                is_deprecated: false,
            })
            .unwrap();
        PolicyAdmin::of(&pool)
            .set(&crate::admin::FileName::Inode(InodeId::ROOT.0), "other", true, false, &mut |_| true)
            .unwrap();
        let lost = scene.lost(&pool);
        assert_ne!(lost, []);
        pool.close().unwrap();

        // Nothing that can be read needs the old object any more.
        (0..scene.archives.len()).for_each(|index| scene.remove(index));
        assert_eq!(scene.lost(&scene.open(Access::Read)), lost);
    }
}

#[test]
fn every_file_of_an_object_with_no_archive_is_listed() {
    let scene = Scene::new("2+1", 3);
    (0..scene.archives.len()).for_each(|index| scene.remove(index));
    let pool = scene.open(Access::Write);
    assert_eq!(scene.lost(&pool), (0..FILES).map(|file| (file, 0..FILE_BYTES)).collect::<Lost>());
    assert_eq!(
        LossReporter::of(&pool).find_losses(&mut |_| true).unwrap().0,
        pool.status().unwrap().lost_files
    );
    rest(&scene.world, &pool);
}

#[test]
fn what_is_left_of_an_object_that_lacks_archives_gets_redundant_once_the_loss_is_accepted() {
    let scene = Scene::new("2+1", 5);
    scene.remove(2);
    scene.unplug(0);
    let pool = scene.open(Access::Write);
    let new = NewDevice { location: "5".into(), ..NewDevice::default() };
    DeviceAdmin::of(&pool)
        .change(&Change::ReplaceLost { old: scene.drive_of(0).to_string(), new }, false, &mut |_| true)
        .unwrap();
    assert_eq!(pool.parts().objects.topology().devices.len(), 5);
    heal(&pool, Task::Repair);
    let lost = scene.lost(&pool);
    assert_eq!(bytes_in(&lost), FILES * FILE_BYTES / 2);
    rest(&scene.world, &pool);
    pool.close().unwrap();
    scene.assert_rest_is_redundant(&lost);
}

#[test]
fn a_salvage_gives_whole_files_first_and_asks_the_disks_no_more_than_a_healthy_export() {
    let scene = Scene::new("2+1", 5);
    let salvage = || {
        let (pool, mut items) = (scene.open(Access::Read), Vec::new());
        let requests = scene.world.machine().requests;
        crate::admin::salvage(&pool, &[], &mut |item| {
            items.push(item);
            Ok(())
        })
        .unwrap();
        let requests = scene.world.machine().requests - requests;
        (items, requests, scene.lost(&pool))
    };
    let (_, healthy_requests, _) = salvage();
    [0, 2].into_iter().for_each(|index| scene.remove(index));
    let (items, requests, lost) = salvage();
    assert!(requests <= healthy_requests + FILES as u64, "{requests} against {healthy_requests}");

    let number = |path: &std::ffi::OsString| path.to_str().unwrap().parse::<usize>().ok();
    let (mut order, mut listed) = (Vec::new(), Lost::new());
    for item in &items {
        match item {
            Item::Begin { path, .. } => order.extend(number(path)),
            Item::Data { offset, bytes } => {
                assert!(contents(order[order.len() - 1])[*offset as usize..].starts_with(bytes))
            }
            Item::Lost { path, ranges } => listed.extend(
                ranges.iter().map(|range| (number(path).unwrap(), range.start as usize..range.end as usize)),
            ),
            _ => {}
        }
    }
    let is_damaged: Vec<_> =
        order.iter().map(|file| lost.iter().any(|(damaged, _)| damaged == file)).collect();
    assert!(is_damaged.is_sorted() && !is_damaged[0] && order.len() == FILES, "{is_damaged:?}");
    assert_eq!(listed, lost);
}

#[test]
fn a_surplus_archive_stays_until_the_kept_one_has_been_read_back() {
    for is_lie in [false, true] {
        let scene = Scene::new("2+1", 4);
        let Place { name, .. } = scene.archives[0];
        let other = (0..4).find(|drive| (0..3).all(|index| scene.drive_of(index) != *drive)).unwrap();
        let bytes = scene.edit(scene.drive_of(0), name, |file| file.visible.clone());
        let pool = scene.open(Access::Write);
        let (store, slot) = (
            &pool.parts().objects,
            pool.parts().objects.devices.slot_of(crate::ids::DeviceId(other as u16)).unwrap(),
        );
        crate::object::Round::write_one(&store.devices, slot, move |connection| {
            connection.create(&name.path())?.append(0, &bytes)
        })
        .unwrap();
        store.devices.rescan();
        // Nothing has read the archive at home since it went bad.
        if is_lie {
            scene.forge(&pool, 0, 2)
        } else {
            scene.rot(0, 2)
        }

        let job = RepairPlan::of(store, &scene.object, &Deferral::default()).unwrap();
        assert!(job.rebuilds.is_empty() && job.reverts.is_empty() && job.surplus.len() == 1);
        let outcome = repair(store, &job, &mut |_| true);
        assert!(
            scene.world.machine().drives[other].disk.file(&name.path()).is_ok(),
            "the only good copy is gone"
        );
        assert!(outcome.is_err());
    }
}
