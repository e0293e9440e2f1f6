//! A matrix times fragments over GF(2^8), with the vector instructions that this processor has.
//!
//! Every kernel gives the same bytes. A `Matrix` exists only for a kernel that runs here, so the
//! build needs no more than the baseline of its architecture.

mod factor;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod products;
mod sums;
#[cfg(test)]
mod tests;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use factor::Factor;

/// The rows that one pass computes. Their running sums must fit in sixteen registers.
const GROUP_ROWS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kernel {
    GfniAvx512,
    GfniAvx2,
    Avx2,
    Ssse3,
    Neon,
    Portable,
}

impl Kernel {
    const BEST_FIRST: [Self; 6] =
        [Self::GfniAvx512, Self::GfniAvx2, Self::Avx2, Self::Ssse3, Self::Neon, Self::Portable];

    pub fn best() -> Self {
        Self::BEST_FIRST.into_iter().find(|kernel| kernel.runs_here()).unwrap_or(Self::Portable)
    }

    /// The kernels that this processor can run: the best first, and the portable one last.
    pub fn available() -> Vec<Self> {
        Self::BEST_FIRST.into_iter().filter(|kernel| kernel.runs_here()).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::GfniAvx512 => "gfni-avx512",
            Self::GfniAvx2 => "gfni-avx2",
            Self::Avx2 => "avx2",
            Self::Ssse3 => "ssse3",
            Self::Neon => "neon",
            Self::Portable => "portable",
        }
    }

    fn runs_here(self) -> bool {
        self.routine().is_some()
    }

    fn routine(self) -> Option<Routine> {
        match self {
            Self::Portable => Some(portable::apply),
            #[cfg(target_arch = "x86_64")]
            _ => x86::routine(self),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => neon::routine(),
            #[cfg(not(target_arch = "x86_64"))]
            _ => None,
        }
    }
}

/// Takes a plan, sources and targets that `Matrix::apply` has checked against each other.
type Routine = fn(&Plan, &[&[u8]], &mut [&mut [u8]]);

enum Plan {
    /// Every coefficient is 0 or 1. For each target, the indices of the sources that it adds up.
    Sums(Vec<Vec<usize>>),
    /// For each `GROUP_ROWS` targets, their factors column by column, as a pass reads them.
    Products(Vec<Vec<Factor>>),
}

/// Coefficients, prepared for one kernel.
pub struct Matrix {
    routine: Routine,
    plan: Plan,
    rows: usize,
    columns: usize,
}

impl Matrix {
    /// Takes a row for each target, with a column for each source.
    ///
    /// Panics if the rows differ in length, or if this processor cannot run the kernel.
    pub fn new(kernel: Kernel, rows: &[Vec<u8>]) -> Self {
        let Some(routine) = kernel.routine() else {
            panic!("this processor cannot run the {} kernel", kernel.name());
        };
        let columns = rows.first().map_or(0, Vec::len);
        assert!(rows.iter().all(|row| row.len() == columns), "the rows differ in length");
        let plan = if rows.iter().flatten().all(|&coefficient| coefficient <= 1) {
            let ones = |row: &Vec<u8>| (0..columns).filter(|&column| row[column] == 1).collect();
            Plan::Sums(rows.iter().map(ones).collect())
        } else {
            let by_column = |group: &[Vec<u8>]| {
                let mut factors = Vec::with_capacity(columns * group.len());
                for column in 0..columns {
                    factors.extend(group.iter().map(|row| Factor::of(row[column])));
                }
                factors
            };
            Plan::Products(rows.chunks(GROUP_ROWS).map(by_column).collect())
        };
        Self { routine, plan, rows: rows.len(), columns }
    }

    /// Overwrites each target with its row times the sources. With no rows, any sources will do.
    ///
    /// Panics if the counts do not fit the matrix, or if the fragments differ in length.
    pub fn apply(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        assert_eq!(targets.len(), self.rows, "each row needs one target");
        let Some(length) = targets.first().map(|target| target.len()) else { return };
        assert_eq!(sources.len(), self.columns, "each column needs one source");
        assert!(sources.iter().all(|source| source.len() == length), "the fragments differ in length");
        assert!(targets.iter().all(|target| target.len() == length), "the fragments differ in length");
        (self.routine)(&self.plan, sources, targets);
    }
}
