//! What the seeded runs do not reach: costs, full pools, and the rarer states.

use std::time::Duration;

use super::shape::Shape;
use crate::fs::namespace::schema::{self, Counters};
use crate::fs::namespace::{ROOT_VOLUME, Schedule};
use crate::fs::{
    Allocation, AttributeChanges, Difference, Divider, FsError, History, InodeId, Kind, NewInode,
    PolicyChange, Receiver, RenameMode, Rollback, Sender, Sending, VolumeDeleter, VolumeError,
    VolumeSettings, VolumeUse, Volumes, Writer, XattrMode,
};
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;
use crate::simulation::observe::assert_consistent;
use crate::simulation::policies;
use crate::simulation::world::{Features, OWNER, World};

const ROOT: InodeId = InodeId::ROOT;
const MOVE: RenameMode = RenameMode::Move { may_replace: true, whiteout: None };

fn pool() -> Pool {
    World::small().open(Access::Write).unwrap()
}

fn try_make(pool: &Pool, directory: InodeId, name: &str, kind: Kind) -> Result<InodeId, FsError> {
    Ok(pool.fs().create(directory, Some(name.as_bytes()), &NewInode::new(kind, 0o700, OWNER))?.0)
}

fn write(pool: &Pool, id: InodeId, offset: u64, length: usize) -> Result<(), FsError> {
    let bytes = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(length));
    pool.fs().write(id, offset, &bytes, Writer::default()).map(drop)
}

fn file(pool: &Pool, directory: InodeId, name: &str, length: usize) -> InodeId {
    let id = try_make(pool, directory, name, Kind::File).unwrap();
    write(pool, id, 0, length).map(|()| id).unwrap()
}

fn volume(pool: &Pool, directory: InodeId, name: &str) -> InodeId {
    let top = try_make(pool, directory, name, Kind::Directory).unwrap();
    Divider::new(pool.parts()).divide(top, &mut |_| true).map(|()| top).unwrap()
}

fn take(pool: &Pool, volume: InodeId, name: &str) -> InodeId {
    pool.snapshots().take(volume.0, name, None).unwrap()
}

fn listed(pool: &Pool, volume: InodeId) -> VolumeUse {
    Volumes::new(pool.parts()).list().unwrap().into_iter().find(|one| one.id == volume.0).unwrap()
}

fn stream(pool: &Pool, volume: InodeId, name: &str, base: Option<&str>) -> Vec<u8> {
    let (sending, mut stream) =
        (Sending { name: name.into(), base: base.map(String::from), start: None }, Vec::new());
    Sender::new(pool.parts()).send(volume.0, &sending, &mut stream).map(|()| stream).unwrap()
}

fn receive(pool: &Pool, top: InodeId, stream: &[u8]) {
    Receiver::new(pool.parts()).receive(top, None, &mut &stream[..], &mut |_| true).unwrap();
}

fn delete(pool: &Pool, volume: InodeId) {
    VolumeDeleter::new(pool.parts()).delete(volume.0, true, &mut |_| true).unwrap();
}

fn stored_bytes(pool: &Pool) -> u64 {
    pool.gc().unwrap();
    let packs = pool.parts().namespace.view(|view| schema::usage().all(view)).unwrap();
    packs.iter().map(|(_, usage)| usage.live_bytes).sum()
}

#[test]
fn a_quota_counts_what_files_have_and_stops_only_growth() {
    let pool = pool();
    let (top, fs) = (volume(&pool, ROOT, "v"), pool.fs());
    let (inner, id) = (volume(&pool, top, "inner"), file(&pool, top, "a", 6000));
    file(&pool, inner, "counts for itself", 50_000);
    let limit = |user, max_bytes| {
        let settings = VolumeSettings { user, max_bytes: Some(max_bytes), ..Default::default() };
        Volumes::new(pool.parts()).set(top.0, &settings).unwrap()
    };
    let is_refused = |outcome: Result<(), FsError>| matches!(outcome, Err(FsError::QuotaExceeded));
    limit(None, Some(10_000));
    write(&pool, id, 1 << 30, 4000).unwrap();
    assert!(is_refused(write(&pool, id, 6000, 1)));
    assert!(is_refused(fs.clone_range((id, 0), (id, 20_000), 1).map(drop)));
    assert!(is_refused(fs.allocate(id, 0, 20_000, Allocation::Reserve { keeps_size: false })));
    assert!(is_refused(fs.set_xattr(id, b"user.hoard", &[0; 5000], XattrMode::Any, |_| true)));
    fs.set_xattr(id, b"user.note", &[0; 100], XattrMode::Any, |_| true).unwrap();
    let room = fs.room(id, None).unwrap();
    assert_eq!((room.total_bytes, room.free_bytes), (10_000, 0));

    limit(None, Some(1));
    write(&pool, id, 0, 6000).unwrap();
    fs.set_attributes(id, &AttributeChanges { size: Some(3000), ..Default::default() }).unwrap();
    limit(None, None);
    limit(Some(77), Some(2999));
    let give_away =
        || fs.set_attributes(id, &AttributeChanges { user: Some(77), ..Default::default() }).map(drop);
    assert!(is_refused(give_away()));
    limit(Some(77), Some(4000));
    give_away().unwrap();
    assert_eq!(fs.room(top, Some(77)).unwrap().free_bytes, 1000);
    assert_eq!(
        listed(&pool, top).users.iter().map(|(user, one)| (*user, one.bytes)).collect::<Vec<_>>(),
        [(77, 3000)]
    );
    assert_consistent(&pool);
}

#[test]
fn a_volume_and_a_range_of_its_snapshots_hold_exactly_what_deleting_them_frees() {
    let pool = pool();
    let (top, snapshots) = (volume(&pool, ROOT, "v"), pool.snapshots());
    let id = file(&pool, top, "a", 10_000);
    for (name, overwritten) in [("first", 100), ("second", 0), ("third", 2000)] {
        take(&pool, top, name);
        write(&pool, id, 0, overwritten).unwrap();
    }
    assert_eq!((listed(&pool, top).held_bytes, listed(&pool, ROOT).held_bytes), (2100, 0));
    let frees = |first, last| snapshots.preview_deletion(top.0, first, last).unwrap().1;
    assert_eq!(
        [frees("first", "first"), frees("second", "third"), frees("first", "third")],
        [100, 100, 2100]
    );

    snapshots.hold(top.0, "third", "backup").unwrap();
    assert!(matches!(
        snapshots.delete(top.0, "first", "third"),
        Err(FsError::Volume(VolumeError::Held { .. }))
    ));
    snapshots.release(top.0, "third", "backup").unwrap();
    assert_eq!(snapshots.delete(top.0, "second", "third").unwrap(), ["second", "third"]);
    assert_eq!((stored_bytes(&pool), listed(&pool, top).held_bytes), (12_000, 2000));
}

#[test]
fn a_volume_that_is_left_out_of_the_pools_snapshots_is_freed_at_once() {
    let pool = pool();
    let top = volume(&pool, ROOT, "downloads");
    file(&pool, top, "film", 50_000);
    let settings = VolumeSettings { is_in_pool_snapshots: Some(false), ..Default::default() };
    Volumes::new(pool.parts()).set(top.0, &settings).unwrap();
    take(&pool, ROOT, "all");
    pool.fs().unlink(top, b"film").unwrap();
    assert_eq!(stored_bytes(&pool), 0);
}

#[test]
fn a_schedule_is_one_volumes_and_passes_over_what_is_held() {
    let world = World::small();
    let pool = world.open(Access::Write).unwrap();
    let top = volume(&pool, ROOT, "v");
    pool.snapshots().set_schedule(top.0, Schedule { weekly: 1, yearly: 1, ..Schedule::default() }).unwrap();
    for week in 0..3 {
        file(&pool, top, &week.to_string(), 1);
        world.machine().elapsed += Duration::from_secs(7 * 24 * 3600);
        pool.tidy_step().unwrap();
        pool.snapshots().hold(top.0, "weekly-1970-01-19", "keep").unwrap();
    }
    let names =
        |volume| Vec::from_iter(pool.snapshots().all(volume).unwrap().into_iter().map(|(_, one)| one.name));
    assert_eq!(names(top.0), ["weekly-1970-01-19", "yearly-1970", "weekly-1970-02-02"]);
    assert_eq!(names(ROOT_VOLUME), [""; 0]);
}

#[test]
fn a_diff_names_each_change_once_and_a_renamed_directory_costs_a_stream_next_to_nothing() {
    let pool = pool();
    let (top, fs) = (volume(&pool, ROOT, "v"), pool.fs());
    let directory = try_make(&pool, top, "d", Kind::Directory).unwrap();
    let files = Vec::from_iter((0..100).map(|number| file(&pool, directory, &number.to_string(), 1000)));
    fs.link(files[1], top, b"link").unwrap();
    take(&pool, top, "old");
    fs.rename((top, b"d"), (top, b"e"), MOVE).unwrap();
    take(&pool, top, "renamed");
    assert!(stream(&pool, top, "renamed", Some("old")).len() < 300);

    write(&pool, files[1], 0, 1).unwrap();
    fs.unlink(directory, b"2").unwrap();
    file(&pool, directory, "saved", 10);
    fs.rename((directory, b"saved"), (directory, b"3"), MOVE).unwrap();
    file(&pool, try_make(&pool, top, "new", Kind::Directory).unwrap(), "file", 0);
    file(&pool, top, "came and went", 1);
    fs.unlink(top, b"came and went").unwrap();
    let path = |text: &str| text.as_bytes().to_vec();
    let expected = [
        Difference::Renamed { from: path("d"), to: path("e") },
        Difference::Removed(path("d/2")),
        Difference::Removed(path("d/3")),
        Difference::Modified(path("e/1")),
        Difference::Added(path("e/3")),
        Difference::Modified(path("link")),
        Difference::Added(path("new")),
        Difference::Added(path("new/file")),
    ];
    let history = History::new(pool.parts());
    assert_eq!(history.diff(top.0, "old", None).unwrap(), expected);
    assert!(history.diff(top.0, "renamed", None).unwrap().contains(&Difference::Modified(path("e/3"))));
}

#[test]
fn data_that_files_share_is_sent_once_and_shared_in_the_copy_and_in_a_clone() {
    let (source, copy) = (pool(), pool());
    let (top, other) = (volume(&source, ROOT, "v"), try_make(&copy, ROOT, "copy", Kind::Directory).unwrap());
    let clone_of =
        |id, name| source.fs().clone_range((id, 100), (file(&source, top, name, 0), 0), 30_000).unwrap();
    let (first, unshared) = (file(&source, top, "first", 40_000), file(&source, top, "unshared", 40_000));
    clone_of(first, "second");
    take(&source, top, "a");
    clone_of(unshared, "third");
    take(&source, top, "b");
    let streams = [stream(&source, top, "a", None), stream(&source, top, "b", Some("a"))];
    assert!(streams[0].len() < 82_000 && streams[1].len() < 500);
    streams.iter().for_each(|stream| receive(&copy, other, stream));
    assert!(Shape::of(&copy, other).without_numbers() == Shape::of(&source, top).without_numbers());
    assert_eq!(stored_bytes(&copy), 80_000);

    let (rollback, clone) = (Rollback::new(source.parts()), volume(&source, ROOT, "clone"));
    rollback.fill_clone(&rollback.source(top.0, "b", &[]).unwrap().1, clone.0, &mut |_| true).unwrap();
    assert_eq!((stored_bytes(&source), listed(&source, clone).account.bytes), (80_000, 140_000));
}

#[test]
fn a_copy_takes_streams_around_a_volume_that_was_put_in_it() {
    let (source, copy) = (pool(), pool());
    let (top, other) = (volume(&source, ROOT, "v"), try_make(&copy, ROOT, "copy", Kind::Directory).unwrap());
    let inner = volume(&source, top, "inner");
    file(&source, inner, "file", 10);
    [(top, "a"), (inner, "a")].into_iter().for_each(|(volume, name)| _ = take(&source, volume, name));
    receive(&copy, other, &stream(&source, top, "a", None));
    receive(&copy, copy.fs().lookup(other, b"inner").unwrap().0, &stream(&source, inner, "a", None));
    file(&source, top, "later", 10);
    take(&source, top, "b");
    receive(&copy, other, &stream(&source, top, "b", Some("a")));
    assert!(Shape::of(&copy, other).without_numbers() == Shape::of(&source, top).without_numbers());

    // The owner renames the volume on both sides, and then deletes it on both.
    for (pool, directory) in [(&source, top), (&copy, other)] {
        pool.fs().rename((directory, b"inner"), (directory, b"moved"), MOVE).unwrap();
    }
    take(&source, top, "c");
    receive(&copy, other, &stream(&source, top, "c", Some("b")));
    assert!(Shape::of(&copy, other).0.keys().eq(["", "/later", "/moved", "/moved/file"]));
    delete(&source, inner);
    take(&source, top, "d");
    receive(&copy, other, &stream(&source, top, "d", Some("c")));
    delete(&copy, copy.fs().lookup(other, b"moved").unwrap().0);
    take(&source, top, "e");
    receive(&copy, other, &stream(&source, top, "e", Some("d")));
    assert!(Shape::of(&copy, other).0.keys().eq(["", "/later"]));
}

#[test]
fn a_file_that_comes_back_from_a_deleted_volume_reaches_the_copy_as_it_is() {
    let (source, copy) = (pool(), pool());
    let (top, other) = (volume(&source, ROOT, "v"), try_make(&copy, ROOT, "copy", Kind::Directory).unwrap());
    let directory = try_make(&source, top, "d", Kind::Directory).unwrap();
    let id = file(&source, directory, "f", 8);
    take(&source, top, "a");
    write(&source, id, 0, 8).unwrap();
    take(&source, top, "b");
    receive(&copy, other, &stream(&source, top, "b", None));
    // On the copy too, the files come back under other numbers.
    for (pool, top, name) in [(&source, top, "a"), (&copy, other, "b")] {
        let directory = pool.fs().lookup(top, b"d").unwrap().0;
        Divider::new(pool.parts()).divide(directory, &mut |_| true).unwrap();
        delete(pool, directory);
        Rollback::new(pool.parts()).roll_back(top.0, name, &[], &mut |_| true).unwrap();
    }
    take(&source, top, "c");
    receive(&copy, other, &stream(&source, top, "c", Some("b")));
    assert!(Shape::of(&copy, other).without_numbers() == Shape::of(&source, top).without_numbers());
}

#[test]
fn a_half_received_volume_keeps_no_other_directory_from_its_new_policy() {
    let (source, copy) = (pool(), policies::pool(Features::default()).1);
    file(&source, ROOT, "a", 50_000);
    take(&source, ROOT, "a");
    let (whole, top) = (stream(&source, ROOT, "a", None), volume(&copy, ROOT, "copy"));
    Receiver::new(copy.parts()).receive(top, None, &mut &whole[..40_000], &mut |_| true).unwrap_err();
    let later = file(&copy, ROOT, "later", 1);
    let policy = policies::WEAK;
    let (changes, change) =
        (copy.maintenance().migrator.changes(), PolicyChange { policy, migrates: false, overrides: false });
    changes.begin(ROOT, change).unwrap();
    assert!(matches!(changes.finish(ROOT, change, &mut |_, _| true), Err(FsError::Receiving)));
    assert_eq!(copy.fs().inode(later).unwrap().policy, policy);
    receive(&copy, top, &whole);
    copy.migrate_step().unwrap();
    assert_eq!(copy.fs().lookup(top, b"a").unwrap().1.policy, policy);
}

#[test]
fn a_full_pool_rolls_back_whole_or_by_path_and_can_still_be_emptied() {
    for paths in [Vec::new(), vec![b"d".to_vec()]] {
        let pool = pool();
        let (top, fs) = (volume(&pool, ROOT, "v"), pool.fs());
        let directory = try_make(&pool, top, "d", Kind::Directory).unwrap();
        let files = Vec::from_iter((0..600).map(|number| file(&pool, directory, &number.to_string(), 3000)));
        let good = Shape::of(&pool, take(&pool, top, "good"));
        files[..300].iter().for_each(|id| write(&pool, *id, 0, 3000).unwrap());
        (300..400).for_each(|number| fs.unlink(directory, number.to_string().as_bytes()).unwrap());
        take(&pool, top, "bad");
        let filler = file(&pool, ROOT, "filler", 0);
        for length in [200_000, 4000] {
            while write(&pool, filler, fs.inode(filler).unwrap().size, length).is_ok() {}
        }
        assert!(matches!(
            (0..).try_for_each(|number| try_make(&pool, ROOT, &number.to_string(), Kind::File).map(drop)),
            Err(FsError::NoSpace)
        ));

        let done = Rollback::new(pool.parts()).roll_back(top.0, "good", &paths, &mut |_| true).unwrap();
        assert!(done.kept_as.is_some());
        fs.sync().unwrap();
        assert!(Shape::of(&pool, top) == good);
        fs.unlink(ROOT, b"filler").and_then(|()| pool.gc()).unwrap();
        file(&pool, top, "room again", 100_000);
        assert_consistent(&pool);
    }
}

#[test]
fn snapshots_go_on_when_their_numbers_have_passed_the_last_slot() {
    let pool = pool();
    let id = file(&pool, ROOT, "a", 1);
    let first = take(&pool, ROOT, "first");
    let skip = |transaction: &mut crate::fs::namespace::Transaction| {
        let counters = Counters { next_snapshot: (1 << 21) - 1, ..Counters::load(transaction)? };
        schema::counters().put(transaction, &(), &counters);
        Ok(())
    };
    pool.parts().namespace.change(skip).unwrap();
    let tops =
        [2, 3].map(|size| write(&pool, id, 0, size).map(|()| take(&pool, ROOT, &size.to_string())).unwrap());
    write(&pool, id, 0, 4).and_then(|()| pool.gc()).unwrap();
    let sizes = [first, tops[0], tops[1]].map(|top| pool.fs().lookup(top, b"a").unwrap().1.size);
    assert!(sizes == [1, 2, 3] && tops[1] < tops[0]);
    assert_consistent(&pool);
}

#[test]
fn a_pool_that_is_not_upgraded_gets_no_row_that_the_first_release_would_not_know() {
    let world = World::small();
    world.turn_features_off();
    let pool = world.open(Access::Write).unwrap();
    let (directory, id) = (try_make(&pool, ROOT, "d", Kind::Directory).unwrap(), file(&pool, ROOT, "a", 100));
    take(&pool, ROOT, "old");
    pool.fs().link(id, directory, b"b").and(pool.fs().rename((ROOT, b"a"), (directory, b"c"), MOVE)).unwrap();
    write(&pool, id, 0, 10).and(pool.fs().set_xattr(id, b"user.a", b"b", XattrMode::Any, |_| true)).unwrap();
    let refusals = [
        Divider::new(pool.parts()).divide(directory, &mut |_| true),
        pool.snapshots().hold(ROOT_VOLUME, "old", "keep"),
        pool.snapshots().set_schedule(ROOT_VOLUME, Schedule { weekly: 1, ..Schedule::default() }),
        Rollback::new(pool.parts()).roll_back(ROOT_VOLUME, "old", &[], &mut |_| true).map(drop),
    ];
    assert!(
        refusals.iter().all(|one| matches!(one, Err(FsError::Volume(VolumeError::NeedsUpgrade)))),
        "{refusals:?}"
    );
    pool.parts().namespace.view(|view| {
        let inode = crate::fs::Inode::load(view, id).unwrap();
        assert_eq!((inode.parent.0, inode.position, inode.xattr_value_bytes), (0, 0, 0));
        assert!(
            schema::further_names(id).all(view).unwrap().is_empty()
                && schema::accounts(1).all(view).unwrap().is_empty()
        );
        assert!(
            schema::all_versions().all(view).unwrap().iter().all(|(_, version)| version.volume.is_none())
        );
        assert!(schema::snapshots().get(view, &1).unwrap().unwrap().next_pack.is_none());
    });

    crate::admin::upgrade(&pool, false, &mut |_| true).unwrap();
    let root = listed(&pool, ROOT);
    assert_eq!((root.account.files, root.account.bytes, root.held_bytes), (2, 100, 10));
    assert_consistent(&pool);
}
