//! A set of numbers, kept as sorted ranges that do not touch.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<Range<usize>>")]
pub struct Ranges(Vec<Range<usize>>);

impl Ranges {
    pub fn insert(&mut self, new: Range<usize>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let touched = first..self.0.partition_point(|range| range.start <= new.end);
        let joined = self.0[touched.clone()]
            .iter()
            .fold(new, |all, range| all.start.min(range.start)..all.end.max(range.end));
        self.0.splice(touched, [joined]);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The parts of `bounds` that are in the set.
    pub fn within(&self, bounds: Range<usize>) -> impl Iterator<Item = Range<usize>> + '_ {
        let first = self.0.partition_point(|range| range.end <= bounds.start);
        let clipped = move |range: &Range<usize>| range.start.max(bounds.start)..range.end.min(bounds.end);
        self.0[first..].iter().map(clipped).take_while(|part| !part.is_empty())
    }

    /// The parts of `bounds` that are not in the set.
    pub fn outside(&self, bounds: Range<usize>) -> Vec<Range<usize>> {
        let mut start = bounds.start;
        let inside = self.within(bounds.clone()).chain(std::iter::once(bounds.end..bounds.end));
        let gaps = inside.map(|part| std::mem::replace(&mut start, part.end)..part.start);
        gaps.filter(|gap| !gap.is_empty()).collect()
    }

    pub fn overlaps(&self, range: Range<usize>) -> bool {
        self.within(range).next().is_some()
    }

    pub fn covers(&self, range: Range<usize>) -> bool {
        self.outside(range).is_empty()
    }

    /// Whether the set has exactly the invalid blocks, among those that `valid` covers from block `first` on.
    pub fn matches_invalid(&self, first: usize, valid: &[bool]) -> bool {
        (first..).zip(valid).all(|(block, valid)| *valid != self.overlaps(block..block + 1))
    }
}

impl Extend<Range<usize>> for Ranges {
    fn extend<I: IntoIterator<Item = Range<usize>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range<usize>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<usize>>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

impl From<Vec<Range<usize>>> for Ranges {
    fn from(ranges: Vec<Range<usize>>) -> Self {
        ranges.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_exactly_the_numbers_that_were_put_in() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut draw = || Some(random.usize(..40)).map(|start| start..start + random.usize(..9)).unwrap();
        for _ in 0..2000 {
            let (ranges, bounds): (Vec<_>, _) = ((0..6).map(|_| draw()).collect(), draw());
            let set = Ranges::from(ranges.clone());
            let (inside, outside): (Vec<_>, Vec<_>) =
                bounds.clone().partition(|number| ranges.iter().any(|range| range.contains(number)));
            assert_eq!(set.within(bounds.clone()).flatten().collect::<Vec<_>>(), inside);
            assert_eq!(set.outside(bounds).into_iter().flatten().collect::<Vec<_>>(), outside);
            assert!(set.0.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
