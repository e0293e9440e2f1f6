//! Property tests of extents and slices, against a model that names every byte.

use std::collections::BTreeMap;
use std::ops::Range;

use proptest::prelude::*;

use super::schema::{self, Origin, PackId};
use super::{Inode, InodeId, Kind, Owner, Transaction, extents, slices};
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::ids::PolicyId;
use crate::meta::{self, Direction, Key, MetaError, View, Visitor};

const FILES: [InodeId; 2] = [InodeId(2), InodeId(3)];
/// Small, so that ranges often overlap and touch.
const MAX_OFFSET: u64 = 48;

/// A byte's pack and offset.
type Place = (PackId, u64);

#[derive(Default)]
struct Rows(BTreeMap<Vec<u8>, Vec<u8>>);

impl View for Rows {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        let mut rows = self.0.range(start.to_vec()..end.max(start).to_vec());
        while direction.step(&mut rows).is_some_and(|(key, value)| visit(key, value).is_continue()) {}
        Ok(())
    }
}

impl meta::Transaction for Rows {
    fn put(&mut self, key: Key, value: Vec<u8>) {
        self.0.insert(key.to_vec(), value);
    }

    fn delete(&mut self, key: Key) {
        self.0.remove(&key[..]);
    }
}

impl Rows {
    /// Rows with the counters, two empty files and the packs 1 and 2.
    fn new() -> Self {
        let mut rows = Self::default();
        rows.change(|transaction| {
            schema::counters().put(transaction, &(), &schema::Counters::OF_NEW_POOL);
            let file = Inode::new(Kind::File, 0, Owner { user: 0, group: 0 }, Timestamp::default());
            FILES.iter().for_each(|id| file.save(transaction, *id));
            transaction.add_pack(PolicyId::DEFAULT).and(transaction.add_pack(PolicyId::DEFAULT))
        });
        rows
    }

    fn change<T>(&mut self, body: impl FnOnce(&mut Transaction) -> Result<T, FsError>) -> T {
        Transaction::run(self, &mut Default::default(), (None, None), body).unwrap()
    }

    fn change_file(
        &mut self,
        file: usize,
        body: impl FnOnce(&mut Transaction, &mut Inode) -> Result<(), FsError>,
    ) {
        self.change(|transaction| {
            let mut inode = Inode::load(transaction, FILES[file])?;
            body(transaction, &mut inode).map(|()| inode.save(transaction, FILES[file]))
        });
    }

    /// For each byte in use, by its origin: its references, and where it is now. Requires that the live bytes
    /// of the packs agree with that.
    fn slices(&self) -> BTreeMap<Place, (u64, Place)> {
        let (mut bytes, usage) = (BTreeMap::new(), schema::usage().all(self).unwrap());
        for &(origin, _) in &usage {
            for (start, slice) in schema::slices(origin).all(self).unwrap() {
                for at in 0..slice.length {
                    let earlier = bytes
                        .insert((origin, start + at), (slice.references, (slice.pack, slice.offset + at)));
                    assert_eq!(earlier, None, "two slices overlap");
                }
            }
        }
        for (pack, usage) in usage {
            assert_eq!(usage.live_bytes, bytes.values().filter(|(_, now)| now.0 == pack).count() as u64);
        }
        bytes
    }
}

fn ranges() -> impl Strategy<Value = Range<u64>> {
    (0..MAX_OFFSET, 1..12_u64).prop_map(|(start, length)| start..start + length)
}

fn config() -> ProptestConfig {
    ProptestConfig { cases: 1000, failure_persistence: None, ..ProptestConfig::default() }
}

#[derive(Clone, Debug)]
enum FileChange {
    Write {
        range: Range<u64>,
        pack: PackId,
    },
    /// Punches a hole, in steps of this many extents.
    Punch(Range<u64>, usize),
    /// Sets the size, which may leave extents beyond it, as a crash does.
    Resize(u64),
    Trim,
    /// Clones a range of the other file to this offset.
    Clone(Range<u64>, u64),
}

fn file_changes() -> impl Strategy<Value = FileChange> {
    prop_oneof![
        5 => (ranges(), 1..=2_u64).prop_map(|(range, pack)| FileChange::Write { range, pack }),
        1 => (ranges(), 1..4_usize).prop_map(|(range, limit)| FileChange::Punch(range, limit)),
        1 => (0..MAX_OFFSET).prop_map(FileChange::Resize),
        1 => Just(FileChange::Trim),
        2 => (ranges(), 0..MAX_OFFSET).prop_map(|(range, offset)| FileChange::Clone(range, offset)),
    ]
}

/// For each byte of each file, its origin, or `None` in a hole.
#[derive(Default)]
struct Files {
    bytes: [Vec<Option<Place>>; 2],
    pack_lengths: BTreeMap<PackId, u64>,
}

impl Files {
    fn put(&mut self, file: usize, offset: u64, new: Vec<Option<Place>>) {
        let (bytes, range) = (&mut self.bytes[file], offset as usize..offset as usize + new.len());
        bytes.resize(bytes.len().max(range.end), None);
        bytes[range].copy_from_slice(&new);
    }

    fn apply(&mut self, rows: &mut Rows, file: usize, change: FileChange) {
        let id = FILES[file];
        match change {
            FileChange::Write { range, pack } => {
                let end = self.pack_lengths.entry(pack).or_default();
                let origin = Origin { pack, offset: std::mem::replace(end, *end + range.end - range.start) };
                let written = (origin.offset..*end).map(|offset| Some((pack, offset))).collect();
                self.put(file, range.start, written);
                rows.change_file(file, |t, inode| extents::overwrite(t, id, inode, &range, origin).map(drop));
            }
            FileChange::Punch(mut range, limit) => {
                self.bytes[file]
                    .iter_mut()
                    .take(range.end as usize)
                    .skip(range.start as usize)
                    .for_each(|byte| *byte = None);
                while !range.is_empty() {
                    rows.change_file(file, |t, inode| {
                        extents::punch(t, id, inode, range.clone(), limit).map(|left| range = left)
                    });
                }
            }
            FileChange::Resize(size) => {
                self.bytes[file].resize(size as usize, None);
                rows.change_file(file, |t, inode| extents::resize(t, id, inode, size));
            }
            FileChange::Trim => {
                rows.change_file(file, |t, inode| extents::trim_step(t, id, inode, u64::MAX, 2).map(drop))
            }
            FileChange::Clone(range, offset) => {
                let Some(copied) = self.bytes[1 - file].get(range.start as usize..range.end as usize) else {
                    return;
                };
                self.put(file, offset, copied.to_vec());
                rows.change_file(file, |t, inode| {
                    let shared = extents::within(t, FILES[1 - file], &range)?;
                    extents::replace_with_shared(t, (id, inode), offset, &range, shared)
                });
            }
        }
    }

    fn assert_same_as(&self, rows: &Rows) {
        let mut references = BTreeMap::<Place, u64>::new();
        for (id, expected) in FILES.into_iter().zip(&self.bytes) {
            let (inode, mut found) = (Inode::load(rows, id).unwrap(), BTreeMap::new());
            for (start, extent) in schema::extents(id).all(rows).unwrap() {
                for at in 0..extent.length {
                    let origin = (extent.origin.pack, extent.origin.offset + at);
                    assert_eq!(found.insert(start + at, origin), None, "two extents overlap");
                    *references.entry(origin).or_default() += 1;
                }
            }
            assert_eq!(&(0..inode.size).map(|at| found.get(&at).copied()).collect::<Vec<_>>(), expected);
            assert_eq!(inode.allocated, found.len() as u64);
            assert!(inode.is_untrimmed || found.range(inode.size..).next().is_none(), "extents have leaked");
            assert_eq!(schema::untrimmed().get(rows, &id.0).unwrap().is_some(), inode.is_untrimmed);
        }
        let counted: BTreeMap<_, _> =
            rows.slices().into_iter().map(|(origin, (count, _))| (origin, count)).collect();
        assert_eq!(counted, references);
    }
}

#[derive(Clone, Debug)]
enum SliceChange {
    Add {
        length: u64,
        may_join: bool,
    },
    Share(Range<u64>),
    Release(Range<u64>),
    /// Moves whatever of the range is in this pack to the other pack.
    Relocate(Range<u64>, PackId),
}

fn slice_changes() -> impl Strategy<Value = SliceChange> {
    prop_oneof![
        (1..16_u64, any::<bool>()).prop_map(|(length, may_join)| SliceChange::Add { length, may_join }),
        ranges().prop_map(SliceChange::Share),
        ranges().prop_map(SliceChange::Release),
        (ranges(), 1..=2_u64).prop_map(|(range, from)| SliceChange::Relocate(range, from)),
    ]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn extents_give_each_byte_its_origin_and_hold_exactly_their_slices(
        changes in prop::collection::vec((0..2_usize, file_changes()), 1..40),
    ) {
        let (mut rows, mut model) = (Rows::new(), Files::default());
        for (file, change) in changes {
            model.apply(&mut rows, file, change);
            model.assert_same_as(&rows);
        }
    }

    #[test]
    fn slices_follow_each_byte_through_sharing_releasing_and_moving(
        changes in prop::collection::vec(slice_changes(), 1..40),
    ) {
        let (mut rows, mut model, mut added) = (Rows::new(), BTreeMap::new(), 0);
        for (step, change) in (1..).zip(changes) {
            apply_to_slices(&mut rows, &mut model, &mut added, step, change);
            prop_assert_eq!(&rows.slices(), &model);
        }
    }
}

/// All bytes have their origin in pack 1. A move goes to the other pack, beyond anything that is there.
fn apply_to_slices(
    rows: &mut Rows,
    model: &mut BTreeMap<Place, (u64, Place)>,
    added: &mut u64,
    step: u64,
    change: SliceChange,
) {
    let at = |offset| Origin { pack: 1, offset };
    match change {
        SliceChange::Add { length, may_join } => {
            // Only bytes that are still where they were written can be followed on from.
            let last = (1, added.wrapping_sub(1));
            let follows_on = may_join && model.get(&last).is_some_and(|(_, now)| now.0 != 1 || *now == last);
            rows.change(|t| slices::add(t, at(*added), length, follows_on));
            model.extend((*added..*added + length).map(|offset| ((1, offset), (1, (1, offset)))));
            *added += length;
        }
        SliceChange::Share(ref range) | SliceChange::Release(ref range) => {
            let is_sharing = matches!(change, SliceChange::Share(_));
            let edit = if is_sharing { slices::share } else { slices::release };
            let run = |rows: &mut Rows| {
                Transaction::run(rows, &mut Default::default(), (None, None), |t| {
                    edit(t, at(range.start), range.end - range.start)
                })
            };
            if range.clone().any(|offset| !model.contains_key(&(1, offset))) {
                return assert!(
                    run(&mut Rows(rows.0.clone())).is_err(),
                    "bytes that no slice holds were counted"
                );
            }
            run(rows).unwrap();
            for (_, (references, _)) in model.range_mut((1, range.start)..(1, range.end)) {
                *references = if is_sharing { *references + 1 } else { *references - 1 };
            }
            model.retain(|_, (references, _)| *references > 0);
        }
        SliceChange::Relocate(range, from) => {
            let to = Origin { pack: 3 - from, offset: 1000 * step };
            rows.change(|t| slices::relocate(t, at(range.start), range.end - range.start, from, to));
            for ((_, offset), (_, now)) in model.range_mut((1, range.start)..(1, range.end)) {
                *now = if now.0 == from { (to.pack, to.offset + offset - range.start) } else { *now };
            }
        }
    }
}
