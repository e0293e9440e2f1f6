//! Erasure coding of equal-length fragments. Pure: no I/O, no clock.

mod locate;
mod scheme;

use reed_solomon_erasure::galois_8::ReedSolomon;
use serde::{Deserialize, Serialize};

pub use locate::{Verdict, locate_errors};
pub use scheme::Scheme;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CodeType {
    /// Systematic Reed-Solomon over GF(2^8), from a Vandermonde matrix.
    RsVand,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot decode: {0}")]
pub struct CodecError(#[from] reed_solomon_erasure::Error);

pub struct Codec(ReedSolomon);

impl Codec {
    pub fn new(code: CodeType, scheme: Scheme) -> Self {
        let CodeType::RsVand = code;
        Self(ReedSolomon::new(scheme.data(), scheme.parity()).expect("every valid scheme fits GF(2^8)"))
    }

    /// Fills `parity` from `data`. All fragments have one length, which is not zero.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.0.encode_sep(data, parity).expect("the caller cut the fragments to the scheme");
    }

    /// Fills in the data fragments that are marked absent. Absent parity is left alone.
    pub fn decode(&self, fragments: &mut [(&mut [u8], bool)]) -> Result<(), CodecError> {
        Ok(self.0.reconstruct_data(fragments)?)
    }
}

/// Whether this processor can run the codec, whose x86 build uses AVX2 and BMI2.
pub fn runs_here() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    pub fn encoded(codec: &Codec, scheme: Scheme, random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        // An odd length takes both the vector loop and its tail.
        let mut fragments = vec![vec![0; 131]; scheme.width()];
        let (data, parity) = fragments.split_at_mut(scheme.data());
        data.iter_mut().for_each(|fragment| random.fill(fragment));
        codec.encode(
            &data.iter().map(Vec::as_slice).collect::<Vec<_>>(),
            &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
        );
        fragments
    }

    fn check_erasure(codec: &Codec, scheme: Scheme, whole: &[Vec<u8>], erased: u64) {
        let present = |index: usize| erased & (1 << index) == 0;
        let mut copy = whole.to_vec();
        (0..copy.len()).filter(|&index| !present(index)).for_each(|index| copy[index].fill(0xee));
        let mut fragments: Vec<_> = copy
            .iter_mut()
            .enumerate()
            .map(|(index, bytes)| (bytes.as_mut_slice(), present(index)))
            .collect();
        let decoded = codec.decode(&mut fragments).is_ok();
        assert_eq!(decoded, erased.count_ones() as usize <= scheme.parity(), "{scheme} without {erased:b}");
        if decoded {
            assert_eq!(copy[..scheme.data()], whole[..scheme.data()], "{scheme} without {erased:b}");
        }
    }

    #[test]
    fn small_schemes_decode_every_erasure_pattern_within_reach_and_no_other() {
        let mut random = fastrand::Rng::with_seed(1);
        let small = (1..=8).flat_map(|data| (1..=4).map(move |parity| (data, parity)));
        for (data, parity) in small.chain([(10, 4), (1, 7), (5, 7)]) {
            let scheme = Scheme::new(data, parity).unwrap();
            let codec = Codec::new(CodeType::RsVand, scheme);
            let whole = encoded(&codec, scheme, &mut random);
            (0..1 << scheme.width()).for_each(|erased| check_erasure(&codec, scheme, &whole, erased));
        }
    }

    #[test]
    fn large_schemes_decode_sampled_erasures_of_all_their_parity() {
        let mut random = fastrand::Rng::with_seed(2);
        for (data, parity) in [(10, 5), (12, 6), (17, 9), (3, 20), (20, 5), (20, 20)] {
            let scheme = Scheme::new(data, parity).unwrap();
            let codec = Codec::new(CodeType::RsVand, scheme);
            let whole = encoded(&codec, scheme, &mut random);
            for _ in 0..2000 {
                let erased = random.choose_multiple(0..scheme.width(), parity);
                check_erasure(&codec, scheme, &whole, erased.iter().map(|index| 1 << index).sum());
            }
        }
    }
}
