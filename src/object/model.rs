//! What a policy can store in the room that some devices have, and where its next object is best put. Pure.
//!
//! The objects' archives can be thought of as stacked to one *height*. No device gives more than that height,
//! and parity takes m times it. An elastic policy holds most at the height above which only m devices have room.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::archive::{BLOCK_BYTES, FRAMED_BLOCK_BYTES};
use crate::codec::Scheme;
use crate::ids::DeviceId;
use crate::ring::{DomainCaps, DomainPath, LEVELS, RingDevice};

/// A byte of a reserve that is in use counts against as many bytes of data.
const COST_OF_OVERDRAFT: i128 = 2;
/// The ring's homes are taken while this part of the height could go to them with no loss of space.
const LOOKAHEAD_SHARE: u64 = 16;

/// How a policy spreads an object.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    /// For an elastic policy, its widest scheme.
    pub scheme: Scheme,
    /// `None` for a strict policy.
    pub elastic: Option<DomainCaps>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Holder {
    device: DeviceId,
    path: DomainPath,
    /// Negative once the device's reserve is in use.
    room_bytes: i128,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpaceModel {
    spread: Spread,
    /// Sorted by path.
    holders: Vec<Holder>,
}

fn unframed(bytes: u128) -> u64 {
    u64::try_from(bytes * BLOCK_BYTES as u128 / FRAMED_BLOCK_BYTES as u128).unwrap_or(u64::MAX)
}

/// What each archive takes of an object with this many data fragments.
fn archive_bytes(object_bytes: u64, data: usize) -> i128 {
    i128::from(object_bytes) * FRAMED_BLOCK_BYTES as i128 / (BLOCK_BYTES * data) as i128
}

impl SpaceModel {
    pub fn new<'a>(spread: Spread, rooms: impl IntoIterator<Item = (&'a RingDevice, i128)>) -> Self {
        let holder = |(device, room_bytes): (&RingDevice, _)| Holder {
            device: device.id,
            path: device.domain_path(),
            room_bytes,
        };
        let mut holders: Vec<_> = rooms.into_iter().map(holder).collect();
        holders.sort_by_key(|holder| holder.path);
        Self { spread, holders }
    }

    pub fn spread(&self) -> Spread {
        self.spread
    }

    pub fn with_spread(&self, spread: Spread) -> Self {
        Self { spread, ..self.clone() }
    }

    pub fn without(&self, is_left_out: impl Fn(DeviceId) -> bool) -> Self {
        let holders = self.holders.iter().filter(|holder| !is_left_out(holder.device));
        Self { spread: self.spread, holders: holders.copied().collect() }
    }

    pub fn add_room(&mut self, device: DeviceId, bytes: i128) {
        self.holders
            .iter_mut()
            .filter(|holder| holder.device == device)
            .for_each(|holder| holder.room_bytes += bytes);
    }

    /// Takes the room for an object of this length, or with a negative `sign` gives it back.
    pub fn store(&mut self, devices: &[DeviceId], data: usize, object_bytes: u64, sign: i128) {
        devices.iter().for_each(|device| self.add_room(*device, -sign * archive_bytes(object_bytes, data)));
    }

    /// How many archives such an object can have within the caps: on its `holders`, and on the devices that have
    /// room for one and that `may_take` it.
    pub fn width_in_reach(
        &self,
        (object_bytes, data): (u64, usize),
        holders: &[DeviceId],
        may_take: impl Fn(DeviceId) -> bool,
    ) -> usize {
        let is_in_reach = |one: &&Holder| {
            holders.contains(&one.device)
                || one.room_bytes >= archive_bytes(object_bytes, data) && may_take(one.device)
        };
        let places: Vec<_> = self.holders.iter().filter(is_in_reach).map(|holder| (holder.path, 1)).collect();
        self.spread.elastic.unwrap_or_default().fill(&places, 1) as usize
    }

    fn amounts(&self) -> Vec<(DomainPath, u64)> {
        let amount = |holder: &Holder| holder.room_bytes.clamp(0, u64::MAX.into()) as u64;
        self.holders.iter().map(|holder| (holder.path, amount(holder))).collect()
    }

    /// The height at which most fits, and the framed bytes of data that do.
    fn best_height(&self) -> (u64, u128) {
        let (amounts, Spread { scheme, elastic }) = (self.amounts(), self.spread);
        let Some(caps) = elastic else {
            let height = strict_height(scheme, amounts.into_iter().map(|(_, amount)| amount).collect());
            return (u64::try_from(height).unwrap_or(u64::MAX), height * scheme.data() as u128);
        };
        let data_at = |height: u64| {
            let raw = caps.fill(&amounts, height).min(scheme.width() as u128 * u128::from(height));
            raw as i128 - scheme.parity() as i128 * i128::from(height)
        };
        // The data rises with the height, ever more slowly, and then falls.
        let (mut low, mut high) =
            (0, amounts.iter().fold(0_u64, |sum, (_, amount)| sum.saturating_add(*amount)));
        while low < high {
            let middle = low + (high - low) / 2;
            if data_at(middle + 1) > data_at(middle) { low = middle + 1 } else { high = middle }
        }
        (low, data_at(low) as u128)
    }

    /// The most data that fits.
    pub fn usable_bytes(&self) -> u64 {
        unframed(self.best_height().1)
    }

    /// The room that is left on the devices once `usable_bytes` are stored.
    pub fn stranded_bytes(&self) -> u64 {
        let ((height, data), scheme) = (self.best_height(), self.spread.scheme);
        let used = data + (scheme.width() - scheme.data()) as u128 * u128::from(height);
        let all: u128 = self.amounts().iter().map(|(_, amount)| u128::from(*amount)).sum();
        u64::try_from(all.saturating_sub(used)).unwrap_or(u64::MAX)
    }

    /// Grows with the data that fits, and falls with the reserves that are in use.
    pub fn worth(&self) -> i128 {
        let overdraft: i128 = self.holders.iter().map(|holder| holder.room_bytes.min(0)).sum();
        i128::from(self.usable_bytes()) + COST_OF_OVERDRAFT * overdraft
    }
}

/// Choosing an elastic object's devices. Its scheme has a data fragment for each device beyond m.
impl SpaceModel {
    /// As many devices as have room for their archive of an object of this length. They are the `homes` if
    /// that costs no space, so that the objects of a partition lie alike.
    pub fn choose(&self, object_bytes: u64, homes: &[DeviceId]) -> Option<Vec<DeviceId>> {
        let (caps, (height, _)) = (self.spread.elastic?, self.best_height());
        let picked = self.widths().find_map(|(width, data)| {
            let needed = archive_bytes(object_bytes, data).max(1);
            let picked = self.pick(caps, width, height, |holder| holder.room_bytes >= needed);
            Some(picked).filter(|picked| picked.len() == width)
        })?;
        let is_choice = picked.len() == homes.len() && picked.len() < self.holders.len();
        if is_choice && self.costs_nothing(caps, homes, object_bytes, height) {
            return Some(homes.to_vec());
        }
        Some(picked.iter().map(|holder| holder.device).collect())
    }

    /// For an object that must be stored although there is no room: the devices that it overfills least.
    /// `None` if there are too few for m.
    pub fn choose_regardless(&self, object_bytes: u64) -> Option<Vec<DeviceId>> {
        [self.spread.elastic?, DomainCaps::default()].into_iter().find_map(|caps| {
            let roomiest = self.pick(caps, self.spread.scheme.width(), 0, |_| true);
            let left = |&(width, data): &(usize, usize)| {
                (roomiest[width - 1].room_bytes - archive_bytes(object_bytes, data), width)
            };
            let (width, _) = self.widths().filter(|(width, _)| *width <= roomiest.len()).max_by_key(left)?;
            Some(roomiest[..width].iter().map(|holder| holder.device).collect())
        })
    }

    /// Each width with its count of data fragments, the widest first.
    fn widths(&self) -> impl Iterator<Item = (usize, usize)> {
        let scheme = self.spread.scheme;
        (1..=scheme.data()).rev().map(move |data| (data + scheme.parity(), data))
    }

    /// Up to `width` devices. The domains and devices that have most to fill come first.
    fn pick(
        &self,
        caps: DomainCaps,
        width: usize,
        height: u64,
        fits: impl Fn(&Holder) -> bool,
    ) -> Vec<&Holder> {
        let mut to_fill = BTreeMap::new();
        caps.visit_fill(&self.amounts(), height, |domain, bytes| _ = to_fill.insert(domain, bytes as i128));
        let (mut left, mut picked) =
            (Vec::from_iter(self.holders.iter().filter(|holder| fits(holder))), Vec::<&Holder>::new());
        while picked.len() < width {
            left.retain(|holder| caps.admit(picked.iter().map(|taken| taken.path), holder.path));
            let need = |holder: &Holder| -> ([i128; LEVELS], i128) {
                (holder.path.map(|domain| to_fill.get(&domain).copied().unwrap_or(0)), holder.room_bytes)
            };
            let Some(best) = (0..left.len()).max_by_key(|&position| need(left[position])) else { break };
            for domain in left[best].path {
                to_fill.entry(domain).and_modify(|bytes| *bytes -= i128::from(height));
            }
            picked.push(left.remove(best));
        }
        picked
    }

    fn costs_nothing(&self, caps: DomainCaps, homes: &[DeviceId], object_bytes: u64, height: u64) -> bool {
        let data = self.spread.scheme.data();
        let needed = archive_bytes(object_bytes, data).max(1);
        if self
            .pick(caps, homes.len(), height, |one| homes.contains(&one.device) && one.room_bytes >= needed)
            .len()
            < homes.len()
        {
            return false;
        }
        let step = needed.max((height / LOOKAHEAD_SHARE).into());
        let mut after = self.clone();
        homes.iter().for_each(|home| after.add_room(*home, -step));
        let lost = self.best_height().1 as i128 - after.best_height().1 as i128;
        // Heights are whole bytes, so each figure may be off by one for each archive.
        (lost - step * data as i128).abs() <= 2 * homes.len() as i128
    }
}

/// The height at which every object can have all its archives, each on another device.
fn strict_height(scheme: Scheme, mut rooms: Vec<u64>) -> u128 {
    rooms.sort_unstable();
    let width = scheme.width().min(rooms.len());
    // Leaving out the largest devices, the others must hold the remaining fragments.
    let heights = (0..width).map(|left_out| {
        let bytes: u128 = rooms[..rooms.len() - left_out].iter().map(|&bytes| u128::from(bytes)).sum();
        bytes / (width - left_out) as u128
    });
    heights.min().unwrap_or(0)
}

#[cfg(test)]
mod tests;
