//! Erasure coding of equal-length fragments. Pure: no I/O, no clock.
//!
//! Every code is linear and systematic, and is known by its coefficients alone. Not every code
//! decodes from any k fragments, so callers ask here what a set of indexes is good for.

mod code_type;
mod indexes;
mod kernel;
mod locate;
mod scheme;
mod span;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use code_type::{CodeError, CodeType};
pub use indexes::Indexes;
pub use kernel::Kernel;
use kernel::Matrix;
pub use locate::Verdict;
pub use scheme::{MAX_FRAGMENTS_OF_A_KIND, Scheme};
use span::Span;

use crate::locks::{Mutex, RwLock};

const MAX_KNOWN_MARGINS: usize = 4096;

pub struct Codec {
    code: CodeType,
    scheme: Scheme,
    kernel: Kernel,
    /// For each distinct fragment, the factor of each data fragment in it.
    rows: Vec<Vec<u8>>,
    parity: Matrix,
    /// An XOR code's margin takes a search, and the same sets come up for object after object.
    known_margins: Mutex<BTreeMap<Indexes, isize>>,
}

/// How to make some fragments from others.
pub struct Recipe {
    /// Lowest first.
    pub sources: Vec<usize>,
    matrix: Matrix,
}

impl Recipe {
    /// `sources` are in the order of `self.sources`, and `targets` in the order of their indexes.
    pub fn apply(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        self.matrix.apply(sources, targets);
    }
}

impl Codec {
    /// The process's shared codec for this code and scheme, with this processor's best kernel.
    pub fn of(code: CodeType, scheme: Scheme) -> Arc<Self> {
        static MADE: RwLock<BTreeMap<(CodeType, Scheme), Arc<Codec>>> = RwLock::new(BTreeMap::new());
        let known = MADE.read().get(&(code, scheme)).cloned();
        known.unwrap_or_else(|| {
            let new = Arc::new(Self::new(code, scheme, Kernel::best()));
            MADE.write().entry((code, scheme)).or_insert(new).clone()
        })
    }

    pub fn new(code: CodeType, scheme: Scheme, kernel: Kernel) -> Self {
        let parity_rows = code.parity_rows(scheme);
        let unit = |index| (0..scheme.data()).map(|column| u8::from(column == index)).collect();
        Self {
            code,
            scheme,
            kernel,
            parity: Matrix::new(kernel, &parity_rows),
            rows: (0..scheme.data()).map(unit).chain(parity_rows).collect(),
            known_margins: Mutex::default(),
        }
    }

    /// Fills the m fragments of `parity` from `data`. All have one length.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.parity.apply(data, parity);
    }

    /// `None` if some of `wanted` cannot be made from `present`.
    pub fn recipe(&self, present: Indexes, wanted: Indexes) -> Option<Recipe> {
        let span = self.span(present);
        let rows = self.express(&span, wanted)?;
        let used = used_columns(&rows, span.sources.len());
        let rows: Vec<Vec<u8>> =
            rows.iter().map(|row| used.iter().map(|&column| row[column]).collect()).collect();
        let sources = used.iter().map(|&column| span.sources[column]).collect();
        Some(Recipe { sources, matrix: Matrix::new(self.kernel, &rows) })
    }

    pub fn can_make(&self, present: Indexes, wanted: Indexes) -> bool {
        let lacking = wanted.minus(present);
        lacking.is_empty() || self.express(&self.span(present), lacking).is_some()
    }

    pub fn can_decode(&self, present: Indexes) -> bool {
        self.margin(present) >= 0
    }

    /// The `candidates`, taken best first, that must join `present` to make `wanted`. If even all of them are
    /// not enough, returns the ones that help.
    pub fn choose(
        &self,
        present: Indexes,
        candidates: impl Iterator<Item = usize>,
        wanted: Indexes,
    ) -> Indexes {
        let mut span = self.span(present);
        let mut rows = self.express(&span, wanted);
        for index in candidates {
            if rows.is_none() && span.add(index, self.row(index)) {
                rows = self.express(&span, wanted);
            }
        }
        let all = span.sources.len();
        let used = rows.map_or_else(|| (0..all).collect(), |rows| used_columns(&rows, all));
        used.into_iter().map(|column| span.sources[column]).collect::<Indexes>().minus(present)
    }

    /// The most fragments that are read to rebuild a single lost one.
    pub fn repair_fragments(&self) -> usize {
        let read_for = |lost: usize| {
            let mut others: Vec<_> = Indexes::below(self.scheme.width()).without(lost).iter().collect();
            others.sort_by_key(|&other| self.row(other) != self.row(lost));
            self.choose(Indexes::default(), others.into_iter(), Indexes::default().with(lost)).len()
        };
        (0..self.scheme.width()).map(read_for).max().unwrap_or_default()
    }

    /// How many of `present` can be lost, whichever they are, with the data still decodable. Negative when it
    /// cannot be decoded now.
    pub fn margin(&self, present: Indexes) -> isize {
        let mut copies = vec![0; self.scheme.distinct()];
        self.within_scheme(present).for_each(|index| copies[index % self.scheme.distinct()] += 1);
        let margin = self.margin_of_distinct((0..copies.len()).filter(|&index| copies[index] > 0).collect());
        let Ok(fatal) = usize::try_from(margin).map(|margin| margin + 1) else { return margin };
        copies.retain(|&count| count > 0);
        copies.sort_unstable();
        copies.iter().take(fatal).sum::<isize>() - 1
    }

    fn margin_of_distinct(&self, present: Indexes) -> isize {
        let Some(degree) = self.code.xor_degree() else {
            return present.len() as isize - self.scheme.data() as isize;
        };
        if let Some(&known) = self.known_margins.lock().get(&present) {
            return known;
        }
        let lacking = self.scheme.data() - self.span(present).sources.len();
        // The code's distance guarantees the first losses, so only further losses are tried.
        let guaranteed = degree.saturating_sub(self.scheme.distinct() - present.len());
        let survived =
            (guaranteed + 1..=degree).take_while(|&losses| self.survives(present, losses, 0)).count();
        let margin = if lacking > 0 { -(lacking as isize) } else { (guaranteed + survived) as isize };
        let mut known = self.known_margins.lock();
        if known.len() >= MAX_KNOWN_MARGINS {
            known.clear();
        }
        known.insert(present, margin);
        margin
    }

    /// Whether the data can still be decoded after losing any `losses` of the indexes from `first` on.
    fn survives(&self, present: Indexes, losses: usize, first: usize) -> bool {
        if losses == 0 {
            return self.span(present).sources.len() == self.scheme.data();
        }
        present
            .iter()
            .filter(|&lost| lost >= first)
            .all(|lost| self.survives(present.without(lost), losses - 1, lost))
    }

    fn row(&self, index: usize) -> &[u8] {
        &self.rows[index % self.rows.len()]
    }

    fn within_scheme(&self, indexes: Indexes) -> impl Iterator<Item = usize> {
        indexes.iter().take_while(|&index| index < self.scheme.width())
    }

    fn span(&self, present: Indexes) -> Span {
        let mut span = Span::default();
        for index in self.within_scheme(present) {
            span.add(index, self.row(index));
        }
        span
    }

    fn express(&self, span: &Span, wanted: Indexes) -> Option<Vec<Vec<u8>>> {
        wanted.iter().map(|index| span.express(self.row(index))).collect()
    }
}

fn used_columns(rows: &[Vec<u8>], columns: usize) -> Vec<usize> {
    (0..columns).filter(|&column| rows.iter().any(|row| row[column] != 0)).collect()
}

#[cfg(test)]
mod tests;
