//! Plays a migration's moves on the model of the new policy's space. Pure.
//!
//! A migration leaves room for writes. It may use that room only if it ends with as much room as it began
//! with, since a move to a leaner policy is a way out of a full pool.

use crate::ids::DeviceId;
use crate::object::SpaceModel;

/// The part of a policy's usable size that is left for writes.
const SHARE_FOR_WRITES: u64 = 32;
const MAX_BYTES_FOR_WRITES: u64 = 512 << 20;
/// Moves are played in about so many steps, as each has the model solved anew.
const STEPS: u64 = 4096;

pub fn bytes_for_writes(usable_bytes: u64) -> u64 {
    (usable_bytes / SHARE_FOR_WRITES).min(MAX_BYTES_FOR_WRITES)
}

/// So many bytes of a stored object, whose room comes back.
pub struct Freed {
    pub devices: Vec<DeviceId>,
    pub data_fragments: usize,
    pub bytes: u64,
}

/// What is taken out of one pack.
pub struct Move {
    pub plain_bytes: u64,
    /// The copy's length as an object.
    pub copy_bytes: u64,
    pub freed: Option<Freed>,
}

#[derive(Debug, PartialEq)]
pub struct Outcome {
    /// The plain bytes that are moved before the room runs out.
    pub fitting_bytes: u64,
    /// How much more room would let all of it fit.
    pub short_bytes: u64,
    pub free_bytes_after: u64,
}

impl Freed {
    pub fn give_back(&self, model: &mut SpaceModel) {
        model.store(&self.devices, self.data_fragments, self.bytes, -1);
    }
}

/// `owed_bytes` of the model's room are spoken for. `moves` have `all_bytes` plain bytes together.
pub fn rehearse(
    mut model: SpaceModel,
    owed_bytes: u64,
    for_writes: u64,
    all_bytes: u64,
    mut moves: impl Iterator<Item = Move>,
) -> Outcome {
    let mut left = i128::from(model.usable_bytes()) - i128::from(owed_bytes);
    // The slack is for rounding, where the copies take just what their originals did.
    let floor = (left - i128::from(for_writes / 8)).clamp(0, for_writes.into());
    // A strict policy's copies are only summed, as `df` takes them to be placed as well as can be.
    let mut unplaced = i128::from(owed_bytes);
    let (mut short, mut done_bytes, mut first_lack) = (0, 0_u64, None);
    while let Some(first) = moves.next() {
        // A copy needs its room while its original is still there.
        let lack_beside = i128::from(first.copy_bytes) - left;
        let (mut plain_bytes, mut copy_bytes, mut next) = (0_u64, 0_u64, Some(first));
        while let Some(one) = next {
            one.freed.inspect(|freed| freed.give_back(&mut model));
            plain_bytes = plain_bytes.saturating_add(one.plain_bytes);
            copy_bytes = copy_bytes.saturating_add(one.copy_bytes);
            next = if plain_bytes < all_bytes / STEPS { moves.next() } else { None };
        }
        match model.choose(copy_bytes, &[]) {
            Some(devices) => {
                model.store(&devices, devices.len() - model.spread().scheme.parity(), copy_bytes, 1)
            }
            None => unplaced += i128::from(copy_bytes),
        }
        left = i128::from(model.usable_bytes()) - unplaced;
        short = short.max(lack_beside).max(-left);
        if short > 0 || left < floor {
            first_lack.get_or_insert(done_bytes);
        }
        done_bytes = done_bytes.saturating_add(plain_bytes);
    }
    let clamped = |bytes: i128| bytes.clamp(0, u64::MAX.into()) as u64;
    let fits = short == 0 && left >= floor;
    let short_bytes = if fits { 0 } else { clamped(short.max(i128::from(for_writes) - left)) };
    Outcome {
        fitting_bytes: first_lack.filter(|_| !fits).unwrap_or(done_bytes),
        short_bytes,
        free_bytes_after: clamped(left),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Spread;
    use crate::ring::{DomainCaps, RingDevice};

    const MIB: u64 = 1 << 20;
    const FOR_WRITES: u64 = 8 * MIB;

    fn strict(scheme: &str) -> Spread {
        Spread { scheme: scheme.parse().unwrap(), elastic: None }
    }

    /// Moves so many packs of 1 MiB. Each frees an object with this many data fragments on these devices.
    fn play(spread: Spread, rooms: &[u64], packs: u64, freed: Option<(&[u16], usize)>) -> Outcome {
        let device = |id: u16| {
            let [region, zone, host] = Default::default();
            RingDevice { id: DeviceId(id), weight: 1, region, zone, host, disk: id.to_string() }
        };
        let devices = Vec::from_iter((0..rooms.len() as u16).map(device));
        let model = SpaceModel::new(spread, devices.iter().zip(rooms.iter().map(|room| (room * MIB).into())));
        let one = |_| Move {
            plain_bytes: MIB,
            copy_bytes: MIB,
            freed: freed.map(|(devices, data_fragments)| Freed {
                devices: devices.iter().copied().map(DeviceId).collect(),
                data_fragments,
                bytes: MIB,
            }),
        };
        rehearse(model, 0, FOR_WRITES, packs * MIB, (0..packs).map(one))
    }

    #[test]
    fn copies_fit_only_as_far_as_they_leave_room_for_writes() {
        let outcome = |packs| play(strict("2+1"), &[20; 3], packs, None);
        assert_eq!((outcome(31).fitting_bytes, outcome(31).short_bytes), (31 * MIB, 0));
        assert_eq!((outcome(50).fitting_bytes, outcome(50).short_bytes / MIB), (31 * MIB, 18));
    }

    #[test]
    fn a_move_that_costs_no_room_needs_only_that_for_one_pack() {
        let short =
            |scheme, room| play(strict(scheme), &[room; 3], 10_000, Some((&[0, 1, 2], 2))).short_bytes;
        assert_eq!(short("2+1", 1), 0);
        assert!(short("2+1", 0) > 0 && short("1+2", 100) > 0);
    }

    #[test]
    fn room_that_comes_back_on_large_devices_is_of_use_only_to_an_elastic_policy() {
        let short = |spread| play(spread, &[5, 50, 50, 50], 100, Some((&[1, 2, 3], 2))).short_bytes;
        assert!(short(strict("3+1")) > 80 * MIB);
        assert_eq!(short(Spread { elastic: Some(DomainCaps::default()), ..strict("3+1") }), 0);
    }
}
