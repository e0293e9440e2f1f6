//! Pools and drives that are full in ways that the random runs, with their few files, do not reach.
//!
//! No background step runs unless a test calls it, as on a machine that is too busy for them.

use super::observe::assert_consistent;
use super::world::{Drive, Features, OWNER, World};
use crate::admin::DeviceAdmin;
use crate::admin::{Change, NewDevice};
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::device::RESERVE_DIRECTORY;
use crate::fs::{Allocation, AttributeChanges, FsError, InodeId, Kind, NewInode, RenameMode, Writer};
use crate::maintenance::Task;
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

const ROOT: InodeId = InodeId::ROOT;
const BLOCK_BYTES: usize = 16 << 10;
const DRIVE_BYTES: u64 = 8 << 20;
/// Enough long names that their rows are larger than the fixed part of the reserve.
const LONG_NAMES: usize = 2000;

fn world(scheme: &str) -> World {
    let scheme: crate::codec::Scheme = scheme.parse().unwrap();
    let layout = Layout { code: CodeType::RsVand, scheme, segment_size: SegmentSize::DEFAULT };
    let drive_bytes = if scheme.data() == 4 { DRIVE_BYTES } else { 2 * DRIVE_BYTES };
    World::with_pool(1, &vec![drive_bytes; scheme.width()], layout, Features::default(), 0)
}

fn each_drive(world: &World, act: fn(&mut Drive)) {
    world.machine().drives.iter_mut().for_each(act);
}

fn create(pool: &Pool, name: &[u8]) -> Result<InodeId, FsError> {
    Ok(pool.fs().create(ROOT, Some(name), &NewInode::new(Kind::File, 0o600, OWNER))?.0)
}

fn write_block(pool: &Pool, file: InodeId, number: usize, byte: u8) -> Result<(), FsError> {
    pool.fs().write(file, (number * BLOCK_BYTES) as u64, &[byte; BLOCK_BYTES], Writer::default()).map(drop)
}

fn make(pool: &Pool, name: &[u8], blocks: usize) -> InodeId {
    let file = create(pool, name).unwrap();
    (0..blocks).for_each(|number| write_block(pool, file, number, 1).unwrap());
    pool.fs().sync().unwrap();
    file
}

fn long_name(number: usize) -> Vec<u8> {
    format!("{number:0250}").into()
}

/// Does `step` for each number until one is refused, which must be for a full pool. Returns how many were done.
fn until_full(numbers: usize, mut step: impl FnMut(usize) -> Result<(), FsError>) -> usize {
    let is_refused = |number: &usize| match step(*number) {
        Ok(()) => false,
        Err(FsError::NoSpace) => true,
        Err(error) => panic!("step {number}: {error}"),
    };
    (0..numbers).find(is_refused).unwrap_or(numbers)
}

fn fill_with_data(pool: &Pool) {
    let file = create(pool, b"big").unwrap();
    until_full(usize::MAX, |number| write_block(pool, file, number, 1));
    pool.fs().sync().unwrap();
}

fn crash_and_mount(world: &World, pool: Pool) -> Pool {
    world.machine().requests_until_crash = Some(0);
    drop(pool);
    world.machine().requests_until_crash = None;
    let pool = world.open(Access::Write).unwrap();
    pool.parts().gate.check_accepting().unwrap();
    pool
}

fn assert_deleting_makes_room(pool: &Pool) {
    pool.fs().unlink(ROOT, b"big").unwrap();
    make(pool, b"new", 16);
    assert_consistent(pool);
}

#[test]
fn removing_under_a_snapshot_and_gc_leave_the_way_out_of_a_full_pool() {
    for scheme in ["1+1", "4+2"] {
        let world = world(scheme);
        let pool = world.open(Access::Write).unwrap();
        (0..LONG_NAMES).for_each(|number| _ = create(&pool, &long_name(number)).unwrap());
        fill_with_data(&pool);
        pool.take_snapshot("daily").unwrap();
        let mut removed = 0;
        for _ in 0..4 {
            removed += until_full(LONG_NAMES - removed, |number| {
                pool.fs().unlink(ROOT, &long_name(removed + number))
            });
            pool.gc().unwrap();
        }
        assert!(removed > 0);
        let pool = crash_and_mount(&world, pool);
        pool.delete_snapshot("daily").unwrap();
        assert_deleting_makes_room(&pool);
    }
}

#[test]
fn changes_beside_a_rewrite_of_the_checkpoints_do_not_take_its_room() {
    let pool = world("1+1").open(Access::Write).unwrap();
    let mode = RenameMode::Move { may_replace: false, whiteout: None };
    (0..LONG_NAMES).for_each(|number| _ = create(&pool, &long_name(number)).unwrap());
    fill_with_data(&pool);
    std::thread::scope(|scope| {
        let collector = scope.spawn(|| (0..4).for_each(|_| _ = pool.gc().unwrap()));
        for number in (0..).take_while(|_| !collector.is_finished()) {
            pool.fs()
                .rename((ROOT, &long_name(number)), (ROOT, &long_name(LONG_NAMES + number)), mode)
                .unwrap();
            pool.fs().sync().unwrap();
        }
    });
    assert_deleting_makes_room(&pool);
}

#[test]
fn renames_go_on_in_a_full_pool_until_their_names_no_longer_fit_and_leave_the_way_out() {
    let mode = RenameMode::Move { may_replace: false, whiteout: None };
    for scheme in ["1+1", "4+2"] {
        let world = world(scheme);
        let pool = world.open(Access::Write).unwrap();
        let files = 2 * LONG_NAMES;
        let name = |round: usize, number: usize| format!("{round}-{number}").into_bytes();
        (0..files).for_each(|number| _ = create(&pool, &name(0, number)).unwrap());
        fill_with_data(&pool);
        for (round, number) in (0..2).flat_map(|round| (0..files).map(move |number| (round, number))) {
            pool.fs().rename((ROOT, &name(round, number)), (ROOT, &name(round + 1, number)), mode).unwrap();
        }
        let lengthen = |number| pool.fs().rename((ROOT, &name(2, number)), (ROOT, &long_name(number)), mode);
        assert!(until_full(files, lengthen) < files);
        assert_deleting_makes_room(&crash_and_mount(&world, pool));
    }
}

#[test]
fn a_file_that_fills_nine_tenths_of_the_pool_can_be_overwritten_in_place() {
    let pool = world("4+2").open(Access::Write).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let free_bytes = pool.fs().promised_space(pool.fs().inode(ROOT).unwrap().policy).free_bytes as usize;
    let mut expected = vec![1; free_bytes / 10 * 9 / BLOCK_BYTES];
    let file = make(&pool, b"database", expected.len());
    for round in 0..expected.len() / 2 {
        let number = random.usize(..expected.len());
        expected[number] = random.u8(..);
        write_block(&pool, file, number, expected[number]).unwrap();
        if round % 64 == 0 {
            pool.fs().sync().unwrap();
        }
    }
    for (number, byte) in expected.into_iter().enumerate() {
        assert!(
            pool.fs().read(file, (number * BLOCK_BYTES) as u64, BLOCK_BYTES).unwrap() == [byte; BLOCK_BYTES]
        );
    }
}

fn free_bytes(pool: &Pool) -> u64 {
    pool.fs().room(ROOT, None).unwrap().free_bytes
}

fn reserve(pool: &Pool, file: InodeId, bytes: u64) -> Result<(), FsError> {
    pool.fs().allocate(file, 0, bytes, Allocation::Reserve { keeps_size: true })
}

#[test]
fn reserved_space_is_there_after_a_crash_in_a_pool_that_has_been_filled_in_any_order_of_writes() {
    for (scheme, is_shuffled) in [("1+1", false), ("4+2", false), ("4+2", true)] {
        let world = world(scheme);
        let pool = world.open(Access::Write).unwrap();
        let (file, blocks) =
            (create(&pool, b"promised").unwrap(), free_bytes(&pool) as usize / 2 / BLOCK_BYTES);
        reserve(&pool, file, (blocks * BLOCK_BYTES) as u64).unwrap();
        pool.fs().sync().unwrap();
        let pool = crash_and_mount(&world, pool);
        fill_with_data(&pool);
        let mut numbers = Vec::from_iter(0..blocks);
        if is_shuffled {
            fastrand::Rng::with_seed(1).shuffle(&mut numbers);
        }
        assert!(matches!(write_block(&pool, file, blocks, 1), Err(FsError::NoSpace)));
        for number in numbers {
            write_block(&pool, file, number, 2).unwrap();
            (number % 16 == 0).then(|| pool.fs().sync().unwrap());
        }
        assert_eq!(pool.fs().inode(file).unwrap().reserved, 0);
        assert_deleting_makes_room(&pool);
    }
}

#[test]
fn a_reservation_that_does_not_fit_changes_nothing_and_each_way_of_ending_one_gives_its_space_back() {
    let pool = world("4+2").open(Access::Write).unwrap();
    let (fs, empty) = (pool.fs(), free_bytes(&pool));
    let (bytes, [file, other]) = (empty / 3 * 2, [b"a", b"b"].map(|name| create(&pool, name).unwrap()));
    let endings: [&dyn Fn() -> Result<(), FsError>; 3] = [
        &|| fs.allocate(file, 0, bytes, Allocation::Punch),
        &|| fs.set_attributes(file, &AttributeChanges { size: Some(0), ..Default::default() }).map(drop),
        &|| fs.unlink(ROOT, b"a").and_then(|()| fs.sync()),
    ];
    for end in endings {
        // The holes leave more reservations than one transaction takes.
        reserve(&pool, file, bytes).unwrap();
        (0..20).for_each(|number| fs.allocate(file, number * 100, 1, Allocation::Punch).unwrap());
        assert!(free_bytes(&pool) <= empty - bytes);
        assert!(matches!(reserve(&pool, other, bytes), Err(FsError::NoSpace)));
        assert_eq!(fs.inode(other).unwrap().reserved, 0);
        end().unwrap();
        assert!(free_bytes(&pool) > empty / 100 * 98);
        assert_consistent(&pool);
    }
}

#[test]
fn the_space_of_deleted_files_shows_after_a_sync_before_anything_has_been_freed_and_can_be_written() {
    let pool = world("4+2").open(Access::Write).unwrap();
    let (empty, name) = (free_bytes(&pool), |number: usize| number.to_string().into_bytes());
    let files = empty as usize / 10 * 8 / BLOCK_BYTES;
    (0..files).for_each(|number| write_block(&pool, create(&pool, &name(number)).unwrap(), 0, 1).unwrap());
    pool.fs().sync().unwrap();
    let before = free_bytes(&pool);
    (0..files).step_by(2).for_each(|number| pool.fs().unlink(ROOT, &name(number)).unwrap());
    pool.fs().sync().unwrap();
    let (after, deleted) = (free_bytes(&pool), (files / 2 * BLOCK_BYTES) as u64);
    // On drives so small, the journal of the deletions takes several percent.
    assert!((deleted / 10 * 9..=deleted).contains(&(after - before)), "{before} {after} {deleted}");
    pool.gc().unwrap();
    assert!(
        (after..after / 10 * 11).contains(&free_bytes(&pool)),
        "the space was counted twice, or not at all"
    );
    make(&pool, b"new", after as usize / 100 * 95 / BLOCK_BYTES);
}

#[test]
fn everything_can_be_deleted_from_drives_that_another_program_fills_again_and_again() {
    for scheme in ["1+1", "4+2"] {
        let world = world(scheme);
        let pool = world.open(Access::Write).unwrap();
        (0..LONG_NAMES).for_each(|number| _ = create(&pool, &long_name(number)).unwrap());
        make(&pool, b"big", 200);
        pool.take_snapshot("daily").unwrap();
        (0..LONG_NAMES / 4).for_each(|number| pool.fs().unlink(ROOT, &long_name(number)).unwrap());
        pool.close().unwrap();
        drop(pool);

        each_drive(&world, Drive::fill);
        let pool = world.open(Access::Write).unwrap();
        assert!(
            until_full(LONG_NAMES, |number| create(&pool, &long_name(LONG_NAMES + number)).map(drop))
                < LONG_NAMES
        );
        pool.gc().unwrap();
        pool.delete_snapshot("daily").unwrap();
        (LONG_NAMES / 4..LONG_NAMES).for_each(|number| pool.fs().unlink(ROOT, &long_name(number)).unwrap());
        pool.gc().unwrap();
        pool.watch_step().unwrap();
        each_drive(&world, Drive::fill);
        assert_deleting_makes_room(&crash_and_mount(&world, pool));
    }
}

#[test]
fn data_that_was_accepted_is_stored_though_another_program_fills_the_drives_first() {
    let world = world("4+2");
    let pool = world.open(Access::Write).unwrap();
    make(&pool, b"big", 200);
    let file = create(&pool, b"accepted").unwrap();
    (0..100).for_each(|number| write_block(&pool, file, number, 7).unwrap());
    each_drive(&world, Drive::fill);
    pool.fs().sync().unwrap();
    let pool = crash_and_mount(&world, pool);
    assert!(pool.fs().read(file, 0, usize::MAX >> 1).unwrap() == vec![7; 100 * BLOCK_BYTES]);
    assert_deleting_makes_room(&pool);
}

#[test]
fn a_device_can_be_added_when_no_drive_has_a_byte_free() {
    let world = world("2+1");
    let pool = world.open(Access::Write).unwrap();
    make(&pool, b"big", 400);
    world.machine().drives[..3].iter_mut().for_each(Drive::fill);
    let join = Change::Add(NewDevice { location: "3".into(), ..NewDevice::default() });
    DeviceAdmin::of(&pool).change(&join, false, &mut |_| true).unwrap();
    pool.heal_now(Task::Repair, &mut |_| true).unwrap();
    make(&crash_and_mount(&world, pool), b"new", 16);
}

#[test]
fn deleting_data_that_cannot_be_stored_ends_the_stall_that_it_caused() {
    let world = world("4+2");
    let pool = world.open(Access::Write).unwrap();
    make(&pool, b"big", 200);
    let file = create(&pool, b"accepted").unwrap();
    (0..100).for_each(|number| write_block(&pool, file, number, 7).unwrap());
    for drive in &mut world.machine().drives[..6] {
        let lots = drive.disk.list(RESERVE_DIRECTORY).unwrap();
        lots.iter().for_each(|lot| drive.disk.remove(&format!("{RESERVE_DIRECTORY}/{lot}")).unwrap());
        drive.fill();
        drive.capacity_bytes += 64 << 10;
    }
    assert!(pool.fs().sync().unwrap_err().is_lack_of_space());
    assert!(create(&pool, b"refused").unwrap_err().is_lack_of_space());

    pool.fs().unlink(ROOT, b"accepted").unwrap();
    pool.fs().unlink(ROOT, b"big").unwrap();
    pool.gc().unwrap();
    let pool = crash_and_mount(&world, pool);
    assert!(pool.fs().list(ROOT, 0, usize::MAX).unwrap().is_empty());
    assert_consistent(&pool);
}

#[test]
fn one_full_drive_stops_data_but_not_renames() {
    let world = world("4+2");
    let pool = world.open(Access::Write).unwrap();
    let mode = RenameMode::Move { may_replace: false, whiteout: None };
    create(&pool, &long_name(0)).unwrap();
    world.machine().drives[2].fill();
    pool.watch_step().unwrap();
    assert!(matches!(create(&pool, b"refused"), Err(FsError::NoSpace)));
    (0..1000).for_each(|number| {
        pool.fs().rename((ROOT, &long_name(number)), (ROOT, &long_name(number + 1)), mode).unwrap()
    });
    pool.fs().sync().unwrap();
}

#[test]
fn lots_that_another_mount_has_removed_are_not_counted_as_free_twice() {
    use crate::device::{Connector, Device, Reserving};
    const WANTED_BYTES: u64 = 1 << 20;
    let world = World::small();
    let [one, other] = [(); 2].map(|()| Reserving::wrap(world.connect("0").unwrap()));
    let free_bytes = |device: &dyn Device| device.space().unwrap().free_bytes;
    for device in [&one, &other] {
        device.keep_reserve(2 * WANTED_BYTES).unwrap();
    }
    assert_eq!(free_bytes(&*one), free_bytes(&*other));
    other.keep_reserve(WANTED_BYTES / 2).unwrap();
    assert_eq!(free_bytes(&*one), free_bytes(&*Reserving::wrap(world.connect("0").unwrap())));
}
