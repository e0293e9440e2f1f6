//! The pass for any matrix: each source byte is read once for a group of rows, whose sums stay in
//! registers until each target byte is written, once.
//!
//! All of it is always inlined, so that it is compiled with the instructions of the calling kernel.

use std::ops::Range;

use super::factor::Factor;
use super::vector::Vector;
use super::{GROUP_ROWS, Plan, portable, sums};

/// Vectors in one step, written out in `pass`. They share the loads of each factor.
const STEP_VECTORS: usize = 2;

/// Each group of rows does this much in turn, so that the next finds the sources in the cache.
const BLOCK_BYTES: usize = 8 << 10;

/// Runs a plan on one kernel's arithmetic. `multiply` gives a vector times a factor.
#[inline(always)]
pub fn apply<V: Vector>(
    plan: &Plan,
    sources: &[&[u8]],
    targets: &mut [&mut [u8]],
    add: impl Fn(V, V) -> V,
    multiply: impl Fn(V, &Factor) -> V,
) {
    let groups = match plan {
        Plan::Sums(rows) => return sums::apply(rows, sources, targets, add),
        Plan::Products(groups) => groups,
    };
    let length = targets[0].len();
    if length < STEP_VECTORS * V::BYTES {
        return portable::apply(plan, sources, targets);
    }
    for start in (0..length).step_by(BLOCK_BYTES) {
        for (factors, targets) in groups.iter().zip(targets.chunks_mut(GROUP_ROWS)) {
            let block = start..length.min(start + BLOCK_BYTES);
            match targets.len() {
                1 => pass::<V, 1>(factors, sources, targets, block, &add, &multiply),
                2 => pass::<V, 2>(factors, sources, targets, block, &add, &multiply),
                3 => pass::<V, 3>(factors, sources, targets, block, &add, &multiply),
                _ => pass::<V, GROUP_ROWS>(factors, sources, targets, block, &add, &multiply),
            }
        }
    }
}

#[inline(always)]
fn pass<V: Vector, const ROWS: usize>(
    factors: &[Factor],
    sources: &[&[u8]],
    targets: &mut [&mut [u8]],
    block: Range<usize>,
    add: &impl Fn(V, V) -> V,
    multiply: &impl Fn(V, &Factor) -> V,
) {
    let step_bytes = STEP_VECTORS * V::BYTES;
    let (columns, _) = factors.as_chunks::<ROWS>();
    let mut next = block.start;
    while next < block.end {
        // The last step overlaps the one before, and writes the same bytes again.
        let end = block.end.min(next + step_bytes);
        let start = end - step_bytes;
        let mut sums = [[V::zero(); STEP_VECTORS]; ROWS];
        for (source, column) in sources.iter().zip(columns) {
            let bytes = &source[start..end];
            let (first, second) = (V::load(bytes), V::load(&bytes[V::BYTES..]));
            for row in 0..ROWS {
                sums[row][0] = add(sums[row][0], multiply(first, &column[row]));
                sums[row][1] = add(sums[row][1], multiply(second, &column[row]));
            }
        }
        for row in 0..ROWS {
            let bytes = &mut targets[row][start..end];
            sums[row][0].store(bytes);
            sums[row][1].store(&mut bytes[V::BYTES..]);
        }
        next = end;
    }
}
