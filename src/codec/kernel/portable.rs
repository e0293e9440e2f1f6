//! The kernel for any processor, and for fragments too short to fill a vector step.

use reed_solomon_erasure::galois_8::{mul_slice, mul_slice_xor};

use super::{GROUP_ROWS, Plan, sums};

pub fn apply(plan: &Plan, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    let groups = match plan {
        Plan::Sums(rows) => return sums::apply(rows, sources, targets, |left: u64, right| left ^ right),
        Plan::Products(groups) => groups,
    };
    for (factors, targets) in groups.iter().zip(targets.chunks_mut(GROUP_ROWS)) {
        for (index, (source, column)) in sources.iter().zip(factors.chunks(targets.len())).enumerate() {
            let multiply = if index == 0 { mul_slice } else { mul_slice_xor };
            for (factor, target) in column.iter().zip(targets.iter_mut()) {
                multiply(factor.coefficient, source, target);
            }
        }
    }
}
