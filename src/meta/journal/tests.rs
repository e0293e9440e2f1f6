//! Replay gives a prefix of the batches that were appended, and is silent about a lost one only at the very end.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::meta::tests::{Batch, Disks, batches, cases, changes_of};

const COPIES: usize = 3;
const SECTOR_BYTES: usize = 512;

/// Each position is taken within the bytes that the batches cover.
#[derive(Clone, Debug)]
enum Damage {
    Remove,
    Truncate(Index),
    /// In one batch's record, so never in padding.
    FlipBit {
        batch: Index,
        byte: Index,
        bit: u8,
    },
    ZeroSector(Index),
}

fn damage() -> impl Strategy<Value = Damage> {
    prop_oneof![
        1 => Just(Damage::Remove),
        2 => any::<Index>().prop_map(Damage::Truncate),
        6 => (any::<Index>(), any::<Index>(), 0..8u8)
            .prop_map(|(batch, byte, bit)| Damage::FlipBit { batch, byte, bit }),
        2 => any::<Index>().prop_map(Damage::ZeroSector),
    ]
}

/// A journal on disks, with what each copy held when the last append returned.
struct Appended {
    disks: Disks,
    bytes: Vec<u8>,
    /// Where each batch's record lies in `bytes`.
    records: Vec<Range<usize>>,
}

impl Appended {
    fn new(batches: &[Batch], is_encrypted: bool) -> Self {
        let mut disks = Disks::new("1+2");
        if is_encrypted {
            disks.root.cipher = Cipher::generate();
        }
        let mut journal =
            Journal::new(&disks.root, &disks.objects.journal_places(&disks.root.topology).copies);
        disks.root.journal_devices = journal.devices();
        let mut starts = Vec::new();
        for batch in batches {
            starts.push(journal.length);
            journal = journal.append(&disks.objects.devices, &encode_batch(&[&changes_of([batch])])).unwrap();
        }
        let bytes = std::fs::read(disks.path(DeviceId(0), &path_of(disks.root.version))).unwrap();
        let record = |start: usize| start..start + BATCH.payload(&bytes[start..]).unwrap().1;
        Self { records: starts.into_iter().map(record).collect(), disks, bytes }
    }

    fn damaged(&self, damages: &[Damage]) -> Option<Vec<u8>> {
        let (mut copy, used) = (self.bytes.clone(), self.records.last().unwrap().end);
        for damage in damages {
            match damage {
                Damage::Remove => return None,
                Damage::Truncate(at) => copy.truncate(at.index(used)),
                Damage::FlipBit { batch, byte, bit } => {
                    let record = batch.get(&self.records);
                    let byte = copy.get_mut(record.start + byte.index(record.len()));
                    byte.into_iter().for_each(|byte| *byte ^= 1 << bit);
                }
                Damage::ZeroSector(at) => {
                    let sector = copy.chunks_mut(SECTOR_BYTES).nth(at.index(used) / SECTOR_BYTES);
                    sector.into_iter().for_each(|sector| sector.fill(0));
                }
            }
        }
        Some(copy)
    }

    fn has_intact(&self, copy: &Option<Vec<u8>>, batch: usize) -> bool {
        let record = &self.records[batch];
        copy.as_ref().and_then(|copy| copy.get(record.clone())) == self.bytes.get(record.clone())
    }

    fn replay_from(&self, copies: &[Option<Vec<u8>>]) -> Result<Replay, MetaError> {
        for (device, copy) in self.disks.root.journal_devices.iter().zip(copies) {
            let path = self.disks.path(*device, &path_of(self.disks.root.version));
            match copy {
                Some(bytes) => std::fs::write(path, bytes).unwrap(),
                None => std::fs::remove_file(path).unwrap(),
            }
        }
        replay(&self.disks.objects.devices, &self.disks.root)
    }
}

fn is_sum_of(changes: &Changes, batches: &[Batch]) -> bool {
    let expected = changes_of(batches);
    changes.iter().eq(expected.iter())
}

proptest! {
    #![proptest_config(cases(400))]

    #[test]
    fn replay_gives_each_batch_up_to_the_first_that_no_copy_has_and_reports_a_hole(
        batches in vec(batches(4, 3000), 1..6),
        damages in vec(vec(damage(), 0..5), COPIES),
        is_encrypted: bool,
    ) {
        let journal = Appended::new(&batches, is_encrypted);
        let copies: Vec<_> = damages.iter().map(|damages| journal.damaged(damages)).collect();
        let replay = journal.replay_from(&copies).unwrap();

        let survives = |batch: &usize| copies.iter().any(|copy| journal.has_intact(copy, *batch));
        let prefix = (0..batches.len()).take_while(survives).count();
        prop_assert!(is_sum_of(&replay.changes, &batches[..prefix]));
        // The loss of the last batches from every copy cannot be told from appends that never happened.
        let has_hole = prefix == 0 || (prefix..batches.len()).any(|batch| survives(&batch));
        prop_assert_eq!(replay.is_complete, !has_hole);
        for (device, copy) in journal.disks.root.journal_devices.iter().zip(&copies) {
            let is_whole = !has_hole && (0..prefix).all(|batch| journal.has_intact(copy, batch));
            prop_assert_eq!(replay.whole_copies.contains(device), is_whole);
        }
    }

    #[test]
    fn a_torn_append_is_replayed_whole_or_not_at_all_and_costs_no_acknowledged_batch(
        batches in vec(batches(4, 3000), 2..6),
        lost_sectors in vec(vec(any::<Index>(), 0..4), COPIES),
        is_encrypted: bool,
    ) {
        let (journal, last) = (Appended::new(&batches, is_encrypted), batches.len() - 1);
        let tear = |lost: &Vec<Index>| {
            let mut copy = journal.bytes.clone();
            let mut sectors: Vec<_> = copy[journal.records[last].clone()].chunks_mut(SECTOR_BYTES).collect();
            lost.iter().for_each(|sector| sector.get_mut(&mut sectors).fill(0));
            Some(copy)
        };
        let copies: Vec<_> = lost_sectors.iter().map(tear).collect();
        let replay = journal.replay_from(&copies).unwrap();

        let has_landed = copies.iter().any(|copy| journal.has_intact(copy, last));
        prop_assert!(is_sum_of(&replay.changes, &batches[..last + usize::from(has_landed)]));
        prop_assert!(replay.is_complete && replay.damaged_copies.is_empty());
    }
}
