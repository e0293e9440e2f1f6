//! What can be made from some fragments, by Gaussian elimination on their coefficients.

use reed_solomon_erasure::galois_8::{div, mul};

use super::scheme::MAX_FRAGMENTS_OF_A_KIND as MAX_DATA;

/// A fragment's coefficients over the data fragments, followed by its coefficients over the sources.
type Row = [u8; 2 * MAX_DATA];

#[derive(Default)]
pub struct Span {
    /// The indexes of the fragments that could not be made from those before them.
    pub sources: Vec<usize>,
    /// The reduced rows, each with its pivot: its first column that is not zero, where it has a one.
    rows: Vec<(usize, Row)>,
}

impl Span {
    /// Adds a fragment as a source, unless the span can make it already. Returns whether it was added.
    pub fn add(&mut self, index: usize, coefficients: &[u8]) -> bool {
        let mut row = self.reduce(coefficients);
        let Some(pivot) = row[..MAX_DATA].iter().position(|&value| value != 0) else { return false };
        row[MAX_DATA + self.sources.len()] = 1;
        self.rows.push((pivot, row.map(|value| div(value, row[pivot]))));
        self.sources.push(index);
        true
    }

    /// The factor of each source in a sum that has these coefficients, if there is one.
    pub fn express(&self, coefficients: &[u8]) -> Option<Vec<u8>> {
        let row = self.reduce(coefficients);
        (row[..MAX_DATA] == [0; MAX_DATA]).then(|| row[MAX_DATA..][..self.sources.len()].to_vec())
    }

    fn reduce(&self, coefficients: &[u8]) -> Row {
        let mut row = [0; 2 * MAX_DATA];
        row[..coefficients.len()].copy_from_slice(coefficients);
        for (pivot, known) in &self.rows {
            let factor = row[*pivot];
            if factor != 0 {
                row.iter_mut().zip(known).for_each(|(value, &known)| *value ^= mul(factor, known));
            }
        }
        row
    }
}
