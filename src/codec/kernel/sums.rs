//! The pass for a matrix of zeros and ones. Each target reads only the sources that it adds up.

use super::vector::Vector;

/// Vectors in one step. They are written out, since a debug build would keep a loop's sums in memory.
const STEP_VECTORS: usize = 4;

/// Always inlined, so that it is compiled with the instructions of the kernel that calls it.
#[inline(always)]
pub fn apply<V: Vector>(
    rows: &[Vec<usize>],
    sources: &[&[u8]],
    targets: &mut [&mut [u8]],
    add: impl Fn(V, V) -> V,
) {
    for (row, target) in rows.iter().zip(targets) {
        match row[..] {
            [] => target.fill(0),
            [only] => target.copy_from_slice(sources[only]),
            _ => add_up(row, sources, target, &add),
        }
    }
}

#[inline(always)]
fn add_up<V: Vector>(row: &[usize], sources: &[&[u8]], target: &mut [u8], add: &impl Fn(V, V) -> V) {
    let step_bytes = STEP_VECTORS * V::BYTES;
    let Some(last_step) = target.len().checked_sub(step_bytes) else {
        for (position, byte) in target.iter_mut().enumerate() {
            *byte = row.iter().fold(0, |sum, &column| sum ^ sources[column][position]);
        }
        return;
    };
    for step in 0..target.len().div_ceil(step_bytes) {
        // The last step overlaps the one before, and writes the same bytes again.
        let start = last_step.min(step * step_bytes);
        let mut sums = [V::zero(); STEP_VECTORS];
        for &column in row {
            let bytes = &sources[column][start..start + step_bytes];
            sums[0] = add(sums[0], V::load(bytes));
            sums[1] = add(sums[1], V::load(&bytes[V::BYTES..]));
            sums[2] = add(sums[2], V::load(&bytes[2 * V::BYTES..]));
            sums[3] = add(sums[3], V::load(&bytes[3 * V::BYTES..]));
        }
        let bytes = &mut target[start..start + step_bytes];
        sums[0].store(bytes);
        sums[1].store(&mut bytes[V::BYTES..]);
        sums[2].store(&mut bytes[2 * V::BYTES..]);
        sums[3].store(&mut bytes[3 * V::BYTES..]);
    }
}
