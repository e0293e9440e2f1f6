//! How many archives of one object a failure domain may have.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::RingDevice;

/// Region, zone, host and disk.
pub const LEVELS: usize = 4;
/// The level of disks. The levels before it are region, zone and host.
pub const DISK_LEVEL: usize = LEVELS - 1;

/// A device's failure domains as numbers, widest first. Sorting by it puts each domain's devices together.
pub type DomainPath = [u64; LEVELS];

/// The most archives in one domain, for each level at which an object is to outlast the loss of a domain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DomainCaps([Option<usize>; LEVELS]);

impl RingDevice {
    pub fn domain_path(&self) -> DomainPath {
        let mut above = 0;
        self.domains().map(|name| {
            above = XxHash3_64::oneshot_with_seed(above, name.as_bytes());
            above
        })
    }
}

fn one_on_each<'a>(devices: impl IntoIterator<Item = &'a RingDevice>) -> Vec<(DomainPath, u64)> {
    let mut amounts: Vec<_> = devices.into_iter().map(|device| (device.domain_path(), 1)).collect();
    amounts.sort_unstable();
    amounts
}

impl DomainCaps {
    /// The caps that `width` archives keep to when they lie as far apart as `devices` allow. A level has none
    /// if one of its domains must take more than `parity`.
    pub fn of<'a>(devices: impl IntoIterator<Item = &'a RingDevice>, width: usize, parity: usize) -> Self {
        let (amounts, mut caps) = (one_on_each(devices), Self::default());
        let width = width.min(amounts.len()).max(parity + 1) as u128;
        for level in 0..LEVELS {
            caps.0[level] = (1..=parity).find(|&cap| {
                let mut tried = caps;
                tried.0[level] = Some(cap);
                tried.fill(&amounts, 1) >= width
            });
        }
        caps
    }

    /// Caps of `parity` at each level, the widest first, at which they still allow `width` archives.
    pub fn loosest<'a>(
        devices: impl IntoIterator<Item = &'a RingDevice>,
        width: usize,
        parity: usize,
    ) -> Self {
        let (amounts, mut caps) = (one_on_each(devices), Self::default());
        for level in 0..LEVELS {
            caps.0[level] = Some(parity);
            caps.0[level] = caps.0[level].filter(|_| caps.fill(&amounts, 1) >= width as u128);
        }
        caps
    }

    pub fn at(self, level: usize) -> Option<usize> {
        self.0[level]
    }

    /// How many of `devices` can have an archive of one object.
    pub fn widest<'a>(self, devices: impl IntoIterator<Item = &'a RingDevice>) -> usize {
        self.fill(&one_on_each(devices), 1) as usize
    }

    /// Whether an object with archives at `taken` may have another at `path`.
    pub fn admit(self, taken: impl Iterator<Item = DomainPath> + Clone, path: DomainPath) -> bool {
        (0..LEVELS).all(|level| {
            self.0[level]
                .is_none_or(|cap| taken.clone().filter(|other| other[level] == path[level]).count() < cap)
        })
    }

    /// How much of each device's amount can be used by archives that have `height` bytes for each index.
    /// `amounts` are sorted by path.
    pub fn fill(self, amounts: &[(DomainPath, u64)], height: u64) -> u128 {
        self.fill_from(0, amounts, height, &mut |_, _| ())
    }

    /// Like `fill`, and tells `visit` the part of each domain that has a cap.
    pub fn visit_fill(self, amounts: &[(DomainPath, u64)], height: u64, mut visit: impl FnMut(u64, u128)) {
        self.fill_from(0, amounts, height, &mut visit);
    }

    fn fill_from(
        self,
        level: usize,
        amounts: &[(DomainPath, u64)],
        height: u64,
        visit: &mut impl FnMut(u64, u128),
    ) -> u128 {
        let Some((level, cap)) = (level..LEVELS).find_map(|level| Some((level, self.0[level]?))) else {
            return amounts.iter().map(|(_, amount)| u128::from(height.min(*amount))).sum();
        };
        let mut sum = 0;
        for domain in amounts.chunk_by(|a, b| a.0[level] == b.0[level]) {
            let used = self.fill_from(level + 1, domain, height, visit).min(cap as u128 * u128::from(height));
            visit(domain[0].0[level], used);
            sum += used;
        }
        sum
    }
}
