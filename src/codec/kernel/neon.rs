//! The AArch64 kernel: a table instruction looks up the product of each half of a byte.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::factor::Factor;
use super::vector::Vector;
use super::{Plan, Routine, products};

// SAFETY: an integer vector is plain bytes.
unsafe impl Vector for uint8x16_t {}

pub fn routine() -> Option<Routine> {
    if !is_aarch64_feature_detected!("neon") {
        return None;
    }
    // SAFETY: the check above found NEON.
    Some(|plan, sources, targets| unsafe { neon(plan, sources, targets) })
}

#[target_feature(enable = "neon")]
fn neon(plan: &Plan, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    let multiply = |bytes, factor: &Factor| {
        let low = vqtbl1q_u8(Vector::load(&factor.low), vandq_u8(bytes, vdupq_n_u8(0x0f)));
        let high = vqtbl1q_u8(Vector::load(&factor.high), vshrq_n_u8::<4>(bytes));
        veorq_u8(low, high)
    };
    products::apply(plan, sources, targets, |left, right| veorq_u8(left, right), multiply);
}
