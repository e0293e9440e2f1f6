//! An upper bound on what an elastic policy risks. Its objects may lie on any disks, so no ring tells which share one.

use super::overlap::Path;
use crate::codec::Scheme;

/// The most that any one disk holds, when the part `full` of `usable_bytes` is stored under at most `widest`.
///
/// A full pool's archives stack up to the size of the largest disk after the first M, or higher if K is the limit.
/// Wide objects are written first, so the stack grows no faster than the data.
pub fn fullest_disk_bytes(disk_bytes: &[u64], widest: Scheme, usable_bytes: u64, full: f64) -> f64 {
    let mut sizes = disk_bytes.to_vec();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let size_at = |rank: usize| sizes.get(rank).map_or(0.0, |bytes| *bytes as f64);
    let height = size_at(widest.parity()).max(usable_bytes as f64 / widest.data() as f64);
    size_at(0).min(height * full)
}

/// One path that stands for every order in which any M+1 of the disks can die, as if they shared all that the
/// fullest one holds.
pub fn any_path(disks: usize, parity: usize) -> Path {
    let weight = (0..=parity).map(|dead| disks.saturating_sub(dead) as f64).product();
    Path { weight, shares: vec![1.0; parity] }
}
