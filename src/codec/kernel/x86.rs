//! The x86-64 kernels. Each is handed out only after the processor has shown its features.
//!
//! GFNI multiplies by a bit matrix in one instruction. Without it, a byte shuffle looks up the
//! product of each half of a byte; the compiler splits a vector once for all the rows.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::factor::Factor;
use super::vector::Vector;
use super::{Kernel, Plan, Routine, products};

// SAFETY: an integer vector is plain bytes.
unsafe impl Vector for __m128i {}
// SAFETY: an integer vector is plain bytes.
unsafe impl Vector for __m256i {}
// SAFETY: an integer vector is plain bytes.
unsafe impl Vector for __m512i {}

pub fn routine(kernel: Kernel) -> Option<Routine> {
    let has_gfni = is_x86_feature_detected!("gfni");
    let has_avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    match kernel {
        Kernel::GfniAvx512 if has_gfni && has_avx512 => {
            // SAFETY: the guard found GFNI, AVX-512F and AVX-512BW.
            Some(|plan, sources, targets| unsafe { gfni_avx512(plan, sources, targets) })
        }
        Kernel::GfniAvx2 if has_gfni && is_x86_feature_detected!("avx2") => {
            // SAFETY: the guard found GFNI and AVX2.
            Some(|plan, sources, targets| unsafe { gfni_avx2(plan, sources, targets) })
        }
        Kernel::Avx2 if is_x86_feature_detected!("avx2") => {
            // SAFETY: the guard found AVX2.
            Some(|plan, sources, targets| unsafe { avx2(plan, sources, targets) })
        }
        Kernel::Ssse3 if is_x86_feature_detected!("ssse3") => {
            // SAFETY: the guard found SSSE3.
            Some(|plan, sources, targets| unsafe { ssse3(plan, sources, targets) })
        }
        _ => None,
    }
}

#[target_feature(enable = "gfni,avx512f,avx512bw")]
fn gfni_avx512(plan: &Plan, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    let multiply = |bytes, factor: &Factor| {
        _mm512_gf2p8affine_epi64_epi8::<0>(bytes, _mm512_set1_epi64(factor.bit_matrix.cast_signed()))
    };
    products::apply(plan, sources, targets, |left, right| _mm512_xor_si512(left, right), multiply);
}

#[target_feature(enable = "gfni,avx2")]
fn gfni_avx2(plan: &Plan, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    let multiply = |bytes, factor: &Factor| {
        _mm256_gf2p8affine_epi64_epi8::<0>(bytes, _mm256_set1_epi64x(factor.bit_matrix.cast_signed()))
    };
    products::apply(plan, sources, targets, |left, right| _mm256_xor_si256(left, right), multiply);
}

#[target_feature(enable = "avx2")]
fn avx2(plan: &Plan, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    let look_up = |table: &[u8; 16], bytes| {
        let halves = _mm256_and_si256(bytes, _mm256_set1_epi8(0x0f));
        _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(Vector::load(table)), halves)
    };
    let multiply = |bytes, factor: &Factor| {
        _mm256_xor_si256(look_up(&factor.low, bytes), look_up(&factor.high, _mm256_srli_epi16::<4>(bytes)))
    };
    products::apply(plan, sources, targets, |left, right| _mm256_xor_si256(left, right), multiply);
}

#[target_feature(enable = "ssse3")]
fn ssse3(plan: &Plan, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    let look_up = |table: &[u8; 16], bytes| {
        _mm_shuffle_epi8(Vector::load(table), _mm_and_si128(bytes, _mm_set1_epi8(0x0f)))
    };
    let multiply = |bytes, factor: &Factor| {
        _mm_xor_si128(look_up(&factor.low, bytes), look_up(&factor.high, _mm_srli_epi16::<4>(bytes)))
    };
    products::apply(plan, sources, targets, |left, right| _mm_xor_si128(left, right), multiply);
}
