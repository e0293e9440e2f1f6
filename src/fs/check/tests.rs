//! Breaks the rules one at a time in a small pool, and requires that the check names each fault.

use super::*;
use crate::fs::namespace::Transaction;
use crate::fs::namespace::schema::StoredPack;
use crate::fs::namespace::schema::{Entry, Extent, Listed, Origin, Slice, Tally, Usage, Version, Work};
use crate::fs::namespace::snapshot::Snapshot;
use crate::fs::{
    Flags, Inode, InodeId, Kind, Lock, Locker, NewInode, Owner, PolicyChange, Writer, XattrMode,
};
use crate::pool::Pool;
use crate::simulation::Driver;
use crate::simulation::compressing_pool;

const ROOT: InodeId = InodeId::ROOT;
const OUTER: InodeId = InodeId(2);
const INNER: InodeId = InodeId(3);
/// In `INNER`. Its bytes were first in pack 1, and have been compacted into `STORED`.
const FILE: InodeId = InodeId(4);
const SYMLINK: InodeId = InodeId(5);
/// Changed since the snapshot, with bytes that are in `STAGED`.
const EDITED: InodeId = InodeId(6);
const ORPHAN: InodeId = InodeId(7);
const STORED: PackId = 2;
const STAGED: PackId = 3;
const NOWHERE: PolicyId = PolicyId(9);

type Breach = fn(&mut Transaction);

fn make(pool: &Pool, parent: InodeId, name: &str, kind: Kind) -> InodeId {
    let new = NewInode { target: b"far", ..NewInode::new(kind, 0o700, Owner { user: 1, group: 1 }) };
    pool.fs().create(parent, Some(name.as_bytes()), &new).unwrap().0
}

fn write(pool: &Pool, id: InodeId, offset: u64, length: usize) {
    pool.fs().write(id, offset, &vec![7; length], Writer::default()).unwrap();
}

fn sample() -> Pool {
    let pool = compressing_pool();
    make(&pool, ROOT, "outer", Kind::Directory);
    make(&pool, OUTER, "inner", Kind::Directory);
    make(&pool, INNER, "file\n", Kind::File);
    make(&pool, ROOT, "symlink", Kind::Symlink);
    make(&pool, ROOT, "edited", Kind::File);
    assert_eq!(make(&pool, ROOT, "orphan", Kind::File), ORPHAN);
    pool.fs().set_xattr(FILE, b"user.a", b"b", XattrMode::Any, |_| true).unwrap();
    [(FILE, 5000), (EDITED, 3000), (EDITED, 3000)]
        .into_iter()
        .for_each(|(id, bytes)| write(&pool, id, 0, bytes));
    pool.gc().unwrap();
    pool.take_snapshot("old").unwrap();
    write(&pool, EDITED, 1000, 100);
    pool.fs().unlink(ROOT, b"orphan").unwrap();
    pool.fs().sync().unwrap();
    pool
}

fn check(pool: &Pool) -> Checked {
    pool.check(&mut |_| true).unwrap()
}

fn breach(pool: &Pool, breach: impl Fn(&mut Transaction)) {
    let change = |transaction: &mut Transaction| {
        transaction.stop_keeping_books();
        breach(transaction);
        Ok::<_, FsError>(())
    };
    pool.parts().namespace.change(change).unwrap();
}

fn edit<K: KeyPart + ?Sized, V: Row>(t: &mut Transaction, table: Table<K, V>, key: &K, change: fn(&mut V)) {
    let mut row = table.get(t, key).unwrap().unwrap();
    change(&mut row);
    table.put(t, key, &row);
}

fn inode(t: &mut Transaction, id: InodeId, change: fn(&mut Inode)) {
    edit(t, schema::inode(id), &(), change);
}

fn counters(t: &mut Transaction, change: fn(&mut Counters)) {
    edit(t, schema::counters(), &(), change);
}

fn slice(t: &mut Transaction, change: fn(&mut Slice)) {
    edit(t, schema::slices(1), &0, change);
}

fn stored(t: &mut Transaction, change: fn(&mut StoredPack)) {
    edit(t, schema::objects(), &STORED, change);
}

fn name(t: &mut Transaction, directory: InodeId, name: &[u8], inode: InodeId, kind: Kind) {
    schema::entries(directory).put(t, name, &Entry { inode, position: 9 });
    schema::listing(directory).put(t, &9, &Listed { name: name.to_vec().into(), inode, kind });
}

fn versions(id: InodeId, rest: &[u8]) -> Table<u64, Version> {
    schema::versions(&[&schema::keys_of(id).start[..], rest].concat())
}

fn first_extent_versions() -> Table<u64, Version> {
    versions(EDITED, &[5, 0, 0, 0, 0, 0, 0, 0, 0])
}

#[track_caller]
fn assert_each_is_named(breaches: &[(Rule, &str, Breach)]) {
    for (rule, words, change) in breaches {
        let pool = sample();
        breach(&pool, change);
        let faults = check(&pool).faults;
        let is_named = faults.iter().any(|fault| fault.rule == *rule && fault.what.contains(words));
        assert!(is_named, "no {rule}: {words:?} in {faults:#?}");
    }
}

#[test]
fn a_sound_pool_has_no_fault_and_is_not_changed() {
    let pool = sample();
    let (version, checked) = (pool.parts().namespace.version(), check(&pool));
    assert!(checked.faults.is_empty(), "{checked:#?}");
    assert_eq!(
        (checked.inodes, checked.snapshots, checked.packs, pool.parts().namespace.version()),
        (7, 1, 2, version)
    );
}

#[test]
fn each_fault_in_the_tree_is_named() {
    assert_each_is_named(&[
        (Rule::Rows, r#""z\n" cannot"#, |t| t.set(b"z\n"[..].into(), Some(vec![1]))),
        (Rule::Rows, "cannot be decoded", |t| inode(t, FILE, |inode| inode.size = u64::MAX)),
        (Rule::Counters, "are missing", |t| schema::counters().delete(t, &())),
        (Rule::Counters, "inodes is 8, but there are 7", |t| counters(t, |all| all.inodes += 1)),
        (Rule::Counters, "inode 7 has a number", |t| counters(t, |all| all.next_inode -= 1)),
        (Rule::Inodes, "inode 4 has rows, but no", |t| schema::inode(FILE).delete(t, &())),
        (Rule::Inodes, "its type, Symlink", |t| schema::symlink_target(SYMLINK).delete(t, &())),
        (Rule::Inodes, "its type, Fifo", |t| inode(t, FILE, |inode| inode.kind = Kind::Fifo)),
        (Rule::Inodes, "its type, File", |t| name(t, FILE, b"x", SYMLINK, Kind::Symlink)),
        (Rule::Inodes, "4 as its size", |t| inode(t, SYMLINK, |inode| inode.size += 1)),
        (Rule::Entries, r#""file\n", but a lookup"#, |t| schema::entries(INNER).delete(t, b"file\n")),
        (Rule::Entries, "1 names, but lists 0", |t| schema::listing(INNER).delete(t, &1)),
        (Rule::Entries, "number of entries", |t| inode(t, INNER, |inode| inode.size += 1)),
        (Rule::Entries, "at a position", |t| inode(t, INNER, |inode| inode.last_position = 0)),
        (Rule::Entries, "reserved", |t| name(t, ROOT, b".snapshots", FILE, Kind::File)),
        (Rule::Entries, "inode 99 is missing", |t| name(t, INNER, b"x", InodeId(99), Kind::File)),
        (Rule::Entries, "of another type", |t| inode(t, FILE, |inode| inode.kind = Kind::Fifo)),
        (Rule::Links, "inode 4 has a link count that is 1 too high", |t| inode(t, FILE, |one| one.links = 2)),
        (Rule::Links, "3 has a link count that is 1 too low", |t| {
            name(t, OUTER, b"x", INNER, Kind::Directory)
        }),
        (Rule::Links, "2 as its link count", |t| inode(t, OUTER, |inode| inode.links = 2)),
        (Rule::Links, "whose parent is inode 1", |t| inode(t, INNER, |inode| inode.parent = ROOT)),
        (Rule::Links, "which has no links", |t| name(t, INNER, b"x", ORPHAN, Kind::File)),
        (Rule::Reachability, "2 is its own ancestor", |t| inode(t, OUTER, |inode| inode.parent = INNER)),
        (Rule::Reachability, "is not empty", |t| inode(t, INNER, |inode| inode.links = 0)),
        (Rule::Reachability, "top directory", |t| schema::inode(InodeId::SNAPSHOTS).delete(t, &())),
        (Rule::Orphans, "not listed for deletion", |t| schema::orphans().delete(t, &ORPHAN.0)),
        (Rule::Orphans, "4 is listed for deletion", |t| schema::orphans().put(t, &FILE.0, &0)),
        (Rule::Orphans, "never was", |t| schema::orphans().put(t, &ORPHAN.0, &2)),
        (Rule::Orphans, "is no orphan", |t| schema::releases().put(t, &(FILE.0, 1), &())),
        (Rule::Xattrs, "xattr names", |t| schema::xattrs(FILE).delete(t, b"user.a")),
        (Rule::Xattrs, "ACL", |t| {
            schema::xattrs(FILE).put(t, crate::fs::namespace::acl::ACCESS, &vec![2].into())
        }),
        (Rule::Policies, "inode 4 has policy 9", |t| inode(t, FILE, |inode| inode.policy = NOWHERE)),
        (Rule::Policies, "is being given", |t| {
            inode(t, OUTER, |inode| inode.policy = NOWHERE);
            let change = PolicyChange { policy: NOWHERE, migrates: true, overrides: false };
            schema::policy_changes().put(t, &OUTER.0, &change)
        }),
        (Rule::Locks, "nothing locked", |t| {
            let lock = Lock {
                locker: Locker { owner: 1, handle: 1 },
                pid: 1,
                first: 2,
                last: 1,
                is_exclusive: true,
            };
            schema::locks().put(t, &FILE.0, &vec![(1, lock)])
        }),
    ]);
}

#[test]
fn each_fault_on_the_way_to_a_files_bytes_is_named() {
    assert_each_is_named(&[
        (Rule::Extents, "allocated bytes", |t| inode(t, FILE, |inode| inode.allocated -= 1)),
        (Rule::Extents, "reserved bytes", |t| inode(t, FILE, |inode| inode.reserved += 1)),
        (Rule::Extents, "not of a hole", |t| {
            schema::reservations(FILE).put(t, &7, &schema::Reservation { length: 1 })
        }),
        (Rule::Quotas, "reserved bytes that is 1 too high", |t| {
            schema::reserved_totals().put(t, &(), &schema::ReservedTotals([(PolicyId::DEFAULT, 1)].into()))
        }),
        (Rule::Inodes, "not listed as such", |t| inode(t, FILE, |inode| inode.flags = Flags::IMMUTABLE)),
        (Rule::Inodes, "is neither", |t| schema::protected().put(t, &FILE.0, &())),
        (Rule::Extents, "beyond its size", |t| inode(t, FILE, |inode| inode.size -= 1)),
        (Rule::Extents, "overlap at 1000", |t| edit(t, schema::extents(EDITED), &0, |one| one.length += 1)),
        (Rule::Extents, "not listed for trimming", |t| inode(t, FILE, |inode| inode.is_untrimmed = true)),
        (Rule::Extents, "4 is listed for trimming", |t| schema::untrimmed().put(t, &FILE.0, &())),
        (Rule::Extents, "defragmenting", |t| schema::scattered().put(t, &99, &())),
        (Rule::References, "at 0 that is 1 too high", |t| slice(t, |slice| slice.references += 1)),
        (Rule::References, "no references", |t| slice(t, |slice| slice.references = 0)),
        (Rule::References, "at 0 that is 1 too low", |t| schema::slices(1).delete(t, &0)),
        (Rule::References, "pack 77", |t| {
            schema::extents(FILE).put(t, &0, &Extent { length: 5000, origin: Origin { pack: 77, offset: 0 } })
        }),
        (Rule::Slices, "overlap at 8000", |t| slice(t, |slice| slice.length = 8001)),
        (Rule::Slices, "2 slices in its bytes at 5000", |t| slice(t, |slice| slice.offset += 1)),
        (Rule::Slices, "has 8000 bytes, but a slice", |t| slice(t, |slice| slice.offset = 4000)),
        (Rule::Slices, "has 100 bytes, but a slice", |t| {
            edit(t, schema::slices(STAGED), &0, |one| one.offset = 1)
        }),
        (Rule::Slices, "as a guest", |t| schema::guests(STORED).delete(t, &1)),
        (Rule::Counters, "pack 3 has a number", |t| counters(t, |all| all.next_pack -= 1)),
        (Rule::Packs, "never was", |t| schema::guests(STORED).put(t, &99, &())),
        (Rule::Packs, "live bytes that is 1 too low", |t| {
            edit(t, schema::usage(), &STORED, |one| one.live_bytes -= 1)
        }),
        (Rule::Packs, "no count of live bytes", |t| schema::usage().delete(t, &STORED)),
        (Rule::Packs, "neither stored", |t| schema::objects().delete(t, &STORED)),
        (Rule::Packs, "lacks the lengths", |t| schema::piece_lengths().delete(t, &STORED)),
        (Rule::Packs, "is not compressed", |t| stored(t, |stored| stored.is_compressed = false)),
        (Rule::Packs, "in an object of", |t| stored(t, |stored| stored.object.length += 1)),
        (Rule::Packs, "staged bytes at 100", |t| schema::staged().put(t, &(STAGED, 101), &vec![1].into())),
        (Rule::Packs, "stored and staged", |t| schema::staged().put(t, &(STORED, 0), &vec![1].into())),
        (Rule::Packs, "has a prefix too", |t| {
            let stored = schema::objects().get(t, &STORED).unwrap().unwrap();
            schema::prefixes().put(t, &STORED, &stored)
        }),
        (Rule::Packs, "holds 2 packs", |t| {
            let stored = schema::objects().get(t, &STORED).unwrap().unwrap();
            schema::objects().put(t, &1, &stored)
        }),
        (Rule::Policies, "pack 2 has policy 9", |t| stored(t, |stored| stored.object.policy = NOWHERE)),
        (Rule::Policies, "pack 3 has policy 9", |t| {
            schema::usage().put(t, &STAGED, &Usage { policy: NOWHERE, live_bytes: 100 })
        }),
    ]);
}

#[test]
fn each_fault_in_a_snapshot_is_named() {
    assert_each_is_named(&[
        (Rule::Counters, "snapshots is 0, but there are 1", |t| counters(t, |all| all.snapshots = 0)),
        (Rule::Counters, "swept", |t| counters(t, |all| all.swept_snapshots = 1)),
        (Rule::Counters, "\"old\" has numbers", |t| {
            edit(t, schema::snapshots(), &1, |one| one.next_inode = 99)
        }),
        (Rule::Snapshots, "no such snapshot", |t| schema::snapshots().delete(t, &1)),
        (Rule::Snapshots, "no sweep will drop", |t| {
            schema::snapshots().delete(t, &1);
            schema::snapshots_of(ROOT.0).delete(t, &1);
        }),
        (Rule::Snapshots, "not in the directory", |t| {
            edit(t, schema::snapshots(), &1, |snapshot: &mut Snapshot| snapshot.name.push('!'))
        }),
        (Rule::Snapshots, "never were", |t| edit(t, first_extent_versions(), &1, |one| one.after = 1)),
        (Rule::Snapshots, "two versions", |t| {
            first_extent_versions().put(t, &2, &Version { after: 0, value: None, volume: None })
        }),
        (Rule::Rows, "cannot be decoded", |t| {
            edit(t, first_extent_versions(), &1, |one| one.value = Some(vec![1].into()))
        }),
        (Rule::References, "1 too high", |t| first_extent_versions().delete(t, &1)),
        (Rule::Extents, "inode 6 of snapshot \"old\"", |t| first_extent_versions().delete(t, &1)),
        (Rule::Links, "of snapshot \"old\" lists \"orphan\"", |t| versions(ORPHAN, &[0]).delete(t, &1)),
    ]);
}

#[test]
fn each_fault_in_a_volume_is_named() {
    fn tally(t: &mut Transaction, change: fn(&mut Tally)) {
        edit(t, schema::tallies(), &ROOT.0, change);
    }
    fn first_change() -> Vec<u8> {
        schema::change_key(1, &schema::inode(ROOT).key(&()))
    }
    assert_each_is_named(&[
        (Rule::Quotas, "volume 1 has a count of bytes that is 1 too high", |t| {
            tally(t, |one| one.account.bytes += 1)
        }),
        (Rule::Quotas, "volume 1 has a count of files that is 1 too low", |t| {
            tally(t, |one| one.account.files -= 1)
        }),
        (Rule::Quotas, "user 1 in volume 1 has a count of bytes", |t| schema::accounts(ROOT.0).delete(t, &1)),
        (Rule::Volumes, "held bytes that is 100 too low", |t| tally(t, |one| one.held_bytes = 0)),
        (Rule::References, "from volume 1 that is 1 too high", |t| {
            slice(t, |one| one.version_references = vec![(1, 1)])
        }),
        (Rule::Volumes, "frozen otherwise", |t| tally(t, |one| one.freeze = Some(Freeze::Brief))),
        (Rule::Volumes, "holds up hard links", |t| tally(t, |one| one.is_dividing = true)),
        (Rule::Volumes, "has no tally", |t| schema::tallies().delete(t, &ROOT.0)),
        (Rule::Volumes, "volume 9 has rows", |t| schema::tallies().put(t, &9, &Tally::EMPTY)),
        (Rule::Volumes, "is in volume 9, which does not", |t| inode(t, FILE, |one| one.volume = 9)),
        (Rule::Volumes, "which is in volume 2", |t| inode(t, OUTER, |one| one.volume = 2)),
        (Rule::Volumes, "whether it exists", |t| {
            edit(t, schema::volumes(), &ROOT.0, |one| one.is_deleted = true)
        }),
        (Rule::Volumes, "not been given out", |t| edit(t, schema::volumes(), &ROOT.0, |one| one.placed = 9)),
        (Rule::Volumes, "not among those of its volume", |t| schema::snapshots_of(ROOT.0).delete(t, &1)),
        (Rule::Volumes, "a snapshot that it does not have", |t| schema::snapshots_of(ROOT.0).put(t, &2, &8)),
        (Rule::Volumes, "that no volume lists", |t| schema::changes(ROOT.0).delete(t, &first_change())),
        (Rule::Volumes, "there is no version", |t| versions(ROOT, &[0]).delete(t, &1)),
        (Rule::Volumes, "no snapshot to show", |t| {
            let rewriting = Transition::Rewriting { frozen: vec![ROOT.0], shown: 9, work: Work::Reverting };
            schema::transitions().put(t, &ROOT.0, &rewriting)
        }),
        (Rule::Entries, "is said to have a name in inode 3", |t| inode(t, FILE, |one| one.position += 1)),
        (Rule::Entries, "is said to have a name in inode 2", |t| {
            schema::further_names(FILE).put(t, &(2, 1), &())
        }),
        (Rule::Xattrs, "length of xattr values", |t| inode(t, FILE, |one| one.xattr_value_bytes += 1)),
    ]);
}

#[test]
fn faults_beyond_the_bounds_of_memory_are_all_counted() {
    let pool = sample();
    let files: Vec<_> = (0..500).map(|number| make(&pool, ROOT, &number.to_string(), Kind::File)).collect();
    files
        .iter()
        .chain(&files)
        .for_each(|&file| write(&pool, file, pool.fs().inode(file).unwrap().size + 1, 10));
    files.iter().step_by(2).for_each(|&file| write(&pool, file, 3, 2));
    assert_eq!(check(&pool).fault_count, 0);

    breach(&pool, |t| files.iter().for_each(|&file| inode(t, file, |inode| inode.links += 1)));
    let checked = check(&pool);
    assert_eq!((checked.fault_count, checked.faults.len()), (500, 100));
}

#[test]
fn changes_go_on_during_a_check_and_are_not_seen() {
    let pool = sample();
    write(&pool, FILE, 9000, 100);
    let rows = check(&pool).rows;
    let checked = pool.check(&mut |_| {
        pool.fs()
            .unlink(ROOT, b"edited")
            .and(pool.fs().unlink(INNER, b"file\n"))
            .and(pool.delete_snapshot("old"))
            .unwrap();
        pool.gc().is_ok()
    });
    assert_eq!(checked.map(|checked| (checked.rows, checked.fault_count)).unwrap(), (rows, 0));
    assert_eq!(check(&pool).packs, 0);
}

#[test]
fn a_row_of_a_later_release_is_no_fault() {
    let pool = sample();
    breach(&pool, |t| t.set(b"k"[..].into(), Some(vec![2])));
    assert!(matches!(pool.check(&mut |_| true), Err(FsError::Format(FormatError::UnknownVersion { .. }))));
}

/// The pools in `tests/formats` have every other kind of row.
#[test]
fn the_rows_of_unfinished_work_keep_their_bytes() {
    let pool = sample();
    breach(&pool, |t| {
        t.set(b"v\0\0\0\0\0\0\0\x04"[..].into(), Some(vec![1]));
        t.set(b"m\0\0\0\0\0\0\0\x02"[..].into(), Some(vec![1, 9, 1, 0]));
    });
    let change = PolicyChange { policy: NOWHERE, migrates: true, overrides: false };
    assert_eq!(pool.maintenance().migrator.changes().unfinished().unwrap(), [(OUTER, change)]);
    assert_eq!(pool.parts().namespace.view(|view| schema::untrimmed().all(view)).unwrap(), [(FILE.0, ())]);
}
