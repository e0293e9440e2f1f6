//! The code types. Each is a rule for the coefficients that make parity from data, over GF(2^8).
//!
//! Stored objects depend on every one of these coefficients, so none may ever change.

use std::fmt;
use std::str::FromStr;

use reed_solomon_erasure::galois_8::{div, mul};
use serde::{Deserialize, Serialize};

use super::Scheme;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CodeType {
    /// Reed-Solomon from a Vandermonde matrix: fragment `i` is a polynomial's value at `i`.
    RsVand,
    /// Reed-Solomon from a Cauchy matrix.
    RsCauchy,
    /// Each data fragment is in its own pair of parity fragments. Hamming distance 3.
    FlatXor3,
    /// Each data fragment is in its own three parity fragments. Hamming distance 4.
    FlatXor4,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum CodeError {
    #[error("the code types are rs_vand, rs_cauchy, flat_xor_hd_3 and flat_xor_hd_4")]
    UnknownType,
    #[error("{code} cannot have {scheme}: {}", .code.describe_schemes_with(.scheme.data()))]
    Unfit { code: CodeType, scheme: Scheme },
}

/// The product of `x - other` over the data indexes, but for `left_out`.
fn differences(x: usize, data: usize, left_out: usize) -> u8 {
    (0..data).filter(|&other| other != left_out).fold(1, |product, other| mul(product, (x ^ other) as u8))
}

/// Every set of `size` numbers below `count`, as bits, in ascending order.
fn combinations(count: usize, size: usize) -> Vec<u32> {
    if size == 0 {
        return vec![0];
    }
    let with_top = |top| combinations(top, size - 1).into_iter().map(move |rest| rest | 1 << top);
    (0..count).flat_map(with_top).collect()
}

impl CodeType {
    pub const ALL: [Self; 4] = [Self::RsVand, Self::RsCauchy, Self::FlatXor3, Self::FlatXor4];

    pub fn name(self) -> &'static str {
        match self {
            Self::RsVand => "rs_vand",
            Self::RsCauchy => "rs_cauchy",
            Self::FlatXor3 => "flat_xor_hd_3",
            Self::FlatXor4 => "flat_xor_hd_4",
        }
    }

    /// For an XOR code, in how many parity fragments each data fragment is.
    pub(super) fn xor_degree(self) -> Option<usize> {
        match self {
            Self::RsVand | Self::RsCauchy => None,
            Self::FlatXor3 => Some(2),
            Self::FlatXor4 => Some(3),
        }
    }

    /// How many of the scheme's archives can be lost, whichever they are.
    pub fn tolerance(self, scheme: Scheme) -> usize {
        (self.xor_degree().unwrap_or(scheme.parity()) + 1) * scheme.duplication() - 1
    }

    pub fn check(self, scheme: Scheme) -> Result<(), CodeError> {
        if self.fits(scheme.data(), scheme.parity()) {
            Ok(())
        } else {
            Err(CodeError::Unfit { code: self, scheme })
        }
    }

    /// An XOR code needs a combination for each data fragment, and data for each parity fragment.
    fn fits(self, data: usize, parity: usize) -> bool {
        self.xor_degree().is_none_or(|degree| {
            let combinations =
                (0..degree).fold(1, |count, taken| count * parity.saturating_sub(taken) / (taken + 1));
            data <= combinations && parity <= data * degree
        })
    }

    fn describe_schemes_with(self, data: usize) -> String {
        let mut fitting =
            (1..=super::scheme::MAX_FRAGMENTS_OF_A_KIND).filter(|&parity| self.fits(data, parity));
        let fewest = fitting.next().unwrap_or_default();
        format!("it has schemes from {data}+{fewest} to {data}+{}", fitting.next_back().unwrap_or(fewest))
    }

    /// One row for each parity fragment, with one coefficient for each data fragment.
    pub(super) fn parity_rows(self, scheme: Scheme) -> Vec<Vec<u8>> {
        let data = scheme.data();
        let groups = self.xor_degree().map(|degree| xor_groups(scheme, degree)).unwrap_or_default();
        let coefficient = |index: usize, column: usize| match self {
            Self::RsVand => div(differences(index, data, column), differences(column, data, column)),
            Self::RsCauchy => div(1, (index ^ column) as u8),
            Self::FlatXor3 | Self::FlatXor4 => (groups[column] >> (index - data) & 1) as u8,
        };
        (data..scheme.distinct())
            .map(|index| (0..data).map(|column| coefficient(index, column)).collect())
            .collect()
    }

    /// For Reed-Solomon, the factor that turns a fragment into a polynomial's value at its index.
    pub(super) fn scale(self, scheme: Scheme, index: usize) -> u8 {
        if self == Self::RsCauchy { differences(index, scheme.data(), index) } else { 1 }
    }
}

/// For each data fragment, the parity fragments that it is in: the first unused combination whose parity
/// fragments have the least data so far. Even groups keep every repair small.
fn xor_groups(scheme: Scheme, degree: usize) -> Vec<u32> {
    let mut unused = combinations(scheme.parity(), degree);
    let mut groups: Vec<u32> = Vec::new();
    while groups.len() < scheme.data() {
        let load = |position: &usize| {
            groups.iter().map(|group| (group & unused[*position]).count_ones()).sum::<u32>()
        };
        let lightest = (0..unused.len()).min_by_key(load);
        groups.push(lightest.map_or(0, |position| unused.remove(position)));
    }
    groups
}

impl FromStr for CodeType {
    type Err = CodeError;

    /// Case, `_` and `-` do not matter, and neither do the words `flat` and `hd`.
    fn from_str(text: &str) -> Result<Self, CodeError> {
        let essence = |name: &str| {
            name.to_ascii_lowercase().replace(['_', '-'], "").replace("flat", "").replace("hd", "")
        };
        Self::ALL.into_iter().find(|code| essence(code.name()) == essence(text)).ok_or(CodeError::UnknownType)
    }
}

impl fmt::Display for CodeType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
