//! A sector that its disk cannot read is tried only a few times.

use super::bad_blocks::{Scene, heal};
use super::world::Fault;
use crate::admin::Health;
use crate::archive::{BLOCK_BYTES, FRAMED_BLOCK_BYTES};
use crate::maintenance::Task;
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

/// A sector that lies across two blocks.
const SECTOR: usize = 17;

fn break_sector(scene: &Scene, index: usize, sector: usize) {
    scene.edit(scene.drive_of(index), scene.archives[index].name, |file| file.bad_sectors.push(sector));
}

/// The attempts at bad sectors since the last call.
fn attempts(scene: &Scene) -> u64 {
    scene.world.machine().drives.iter_mut().map(|drive| std::mem::take(&mut drive.failed_reads)).sum()
}

fn read_whole(scene: &Scene, pool: &Pool) -> bool {
    pool.parts().objects.forget_cached(&scene.object);
    pool.parts().objects.read(&scene.object, 0..scene.object.length as usize, &mut Vec::new()).is_ok()
}

#[test]
fn a_sector_that_lost_data_needs_is_given_up_and_only_a_scrub_tries_it_again() {
    let scene = Scene::new("3+1", 4);
    break_sector(&scene, 0, SECTOR);
    scene.unplug(1);
    let pool = scene.open(Access::Write);
    scene.replace(&pool, 1, 0);
    heal(&pool, Task::Repair);
    assert_eq!(attempts(&scene), 6);
    let record = pool.maintenance().health_record.encode();
    pool.close().unwrap();

    let pool = scene.open(Access::Write);
    pool.maintenance().health_record.restore(&record);
    let lost = scene.lost(&pool);
    assert_eq!(lost.iter().map(|(_, range)| range.len()).sum::<usize>(), 4 * BLOCK_BYTES);
    heal(&pool, Task::Repair);
    pool.gc().unwrap();
    crate::admin::export(&pool, &[], &mut |_| Ok(())).unwrap();
    assert_eq!(attempts(&scene), 0);
    heal(&pool, Task::Scrub);
    assert_eq!(attempts(&scene), 1);

    scene.edit(scene.drive_of(0), scene.archives[0].name, |file| file.bad_sectors.clear());
    heal(&pool, Task::Scrub);
    assert_eq!((scene.lost(&pool), pool.status().unwrap().health), (Vec::new(), Health::Healthy));
}

#[test]
fn a_sector_that_parity_covers_is_tried_twice_and_forgotten_once_its_archive_is_rewritten() {
    let scene = Scene::new("2+1", 3);
    break_sector(&scene, 0, SECTOR);
    let pool = scene.open(Access::Write);
    assert!((0..5).all(|_| read_whole(&scene, &pool)));
    heal(&pool, Task::Repair);
    assert_eq!(attempts(&scene), 2);
    assert!(pool.parts().objects.devices.bad_sectors().is_empty());
    scene.unplug(1);
    assert!(read_whole(&scene, &pool));
}

#[test]
fn a_bad_sector_at_the_end_of_an_archive_costs_none_of_its_other_blocks() {
    let scene = Scene::new("2+1", 3);
    let last_sector = (scene.object.archive_bytes() as usize - 1) / BLOCK_BYTES;
    break_sector(&scene, 0, last_sector);
    // A bad block makes a read look at the footer.
    scene.rot(0, 2);
    scene.unplug(2);
    let pool = scene.open(Access::Read);
    assert!(!read_whole(&scene, &pool));
    assert!(scene.lost(&pool).iter().map(|(_, range)| range.len()).sum::<usize>() <= 3 * FRAMED_BLOCK_BYTES);
    assert!(attempts(&scene) <= 6);
}

#[test]
fn a_disk_that_fails_every_read_for_a_while_has_no_sector_held_against_it() {
    let scene = Scene::new("2+1", 3);
    scene.unplug(2);
    let pool = scene.open(Access::Read);
    scene.world.machine().drives[scene.drive_of(0)].fault = Some(Fault::Erratic(1));
    assert!(!read_whole(&scene, &pool));
    scene.world.machine().drives[scene.drive_of(0)].fault = None;
    assert!(pool.parts().objects.devices.bad_sectors().is_empty());
    assert_eq!(scene.lost(&pool), []);
}

#[test]
fn a_read_that_needs_a_sector_which_failed_only_in_passing_gets_it() {
    let scene = Scene::new("2+1", 3);
    break_sector(&scene, 0, SECTOR);
    let pool = scene.open(Access::Read);
    assert!(read_whole(&scene, &pool));
    scene.edit(scene.drive_of(0), scene.archives[0].name, |file| file.bad_sectors.clear());
    scene.unplug(2);
    assert!(read_whole(&scene, &pool));
}
