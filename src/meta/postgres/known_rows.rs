//! A partial copy of the keys: the ranges that are known, each as of a version, and the rows in them.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use crate::meta::{Changes, Direction, Key};

/// What a row or a range costs in memory, beyond a row's key and value.
const OVERHEAD_BYTES: usize = 112;

/// All the rows from `start` up to `end`, in order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stretch {
    pub start: Key,
    pub end: Key,
    pub rows: Vec<(Key, Arc<[u8]>)>,
}

#[derive(Default)]
pub struct KnownRows {
    rows: BTreeMap<Key, Arc<[u8]>>,
    /// By their starts, each with its end and its version. They do not overlap.
    spans: BTreeMap<Key, (Key, u64)>,
    row_bytes: usize,
}

/// The lowest key above `key`.
pub fn after(key: &[u8]) -> Key {
    let mut next = Key::from_slice(key);
    next.push(0);
    next
}

fn between<'a>(start: &'a [u8], end: &'a [u8]) -> impl RangeBounds<[u8]> + 'a {
    (Included(start), Excluded(end))
}

impl Stretch {
    /// What is known of a range once a scan has given `rows`, in its own order, and has perhaps stopped there.
    pub fn scanned(
        (start, end): (&[u8], &[u8]),
        direction: Direction,
        mut rows: Vec<(Key, Arc<[u8]>)>,
        is_cut: bool,
    ) -> Self {
        let (start, end) = match (rows.last().filter(|_| is_cut), direction) {
            (None, _) => (Key::from_slice(start), Key::from_slice(end)),
            (Some((last, _)), Direction::Ascending) => (Key::from_slice(start), after(last)),
            (Some((last, _)), Direction::Descending) => (last.clone(), Key::from_slice(end)),
        };
        if direction == Direction::Descending {
            rows.reverse();
        }
        Self { start, end, rows }
    }

    pub fn is_one_key(&self) -> bool {
        self.end.strip_suffix(&[0]) == Some(&self.start[..])
    }
}

impl KnownRows {
    pub fn memory_bytes(&self) -> usize {
        self.row_bytes + (self.rows.len() + self.spans.len()) * OVERHEAD_BYTES
    }

    /// The start, the end and the version of the span that has `key`.
    fn span_at(&self, key: &[u8]) -> Option<(&Key, &Key, u64)> {
        let (start, (end, version)) = self.spans.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
        (key < &end[..]).then_some((start, end, *version))
    }

    /// Like `span_at`, for the keys just below `key`.
    fn span_below(&self, key: &[u8]) -> Option<(&Key, &Key, u64)> {
        let (start, (end, version)) = self.spans.range::<[u8], _>((Unbounded, Excluded(key))).next_back()?;
        (key <= &end[..]).then_some((start, end, *version))
    }

    /// The value of a key and its version, if it is known.
    pub fn get(&self, key: &[u8]) -> Option<(Option<&[u8]>, u64)> {
        self.span_at(key).map(|(_, _, version)| (self.rows.get(key).map(|value| &value[..]), version))
    }

    /// The first rows of a scan, up to `limit`, and their version. `None` unless the scan starts in a known range.
    pub fn page(
        &self,
        (start, end): (&[u8], &[u8]),
        direction: Direction,
        limit: usize,
    ) -> Option<(Stretch, u64)> {
        let (low, high, version) =
            if direction == Direction::Ascending { self.span_at(start) } else { self.span_below(end) }?;
        let (start, end) = (start.max(low), end.min(high));
        let mut within = self.rows.range(between(start, end));
        let taken = std::iter::from_fn(|| direction.step(&mut within)).take(limit);
        let rows: Vec<_> = taken.map(|(key, value)| (key.clone(), value.clone())).collect();
        let is_cut = rows.len() == limit;
        Some((Stretch::scanned((start, end), direction, rows, is_cut), version))
    }

    /// Whether all of the stretch is known to be so at `version`.
    pub fn agrees(&self, stretch: &Stretch, version: u64) -> bool {
        let mut reached = &stretch.start;
        while *reached < stretch.end {
            match self.span_at(reached) {
                Some((_, end, its_version)) if its_version == version => reached = end,
                _ => return false,
            }
        }
        self.rows
            .range(between(&stretch.start, &stretch.end))
            .eq(stretch.rows.iter().map(|(key, value)| (key, value)))
    }

    pub fn enter(&mut self, Stretch { start, end, rows }: &Stretch, version: u64) {
        for (key, value) in self.rows.extract_if(start.clone()..end.clone(), |_, _| true) {
            self.row_bytes -= key.len() + value.len();
        }
        rows.iter().for_each(|(key, value)| _ = self.set(key, Some(value.clone())));
        self.cover(start.clone(), end.clone(), version);
    }

    fn cover(&mut self, mut start: Key, mut end: Key, version: u64) {
        let above = self.span_at(&end).map(|(_, end, version)| (end.clone(), version));
        match self.span_below(&start).map(|(start, _, version)| (start.clone(), version)) {
            Some((earlier, its_version)) if its_version == version => start = earlier,
            Some((earlier, its_version)) => _ = self.spans.insert(earlier, (start.clone(), its_version)),
            None => {}
        }
        self.spans.extract_if(start.clone()..=end.clone(), |_, _| true).for_each(drop);
        match above {
            Some((later, its_version)) if its_version == version => end = later,
            Some(rest) => _ = self.spans.insert(end.clone(), rest),
            None => {}
        }
        self.spans.insert(start, (end, version));
    }

    /// Returns whether the key had a row.
    fn set(&mut self, key: &[u8], value: Option<Arc<[u8]>>) -> bool {
        let bytes = |value: &Option<Arc<[u8]>>| value.as_ref().map_or(0, |value| key.len() + value.len());
        self.row_bytes += bytes(&value);
        let old = match value {
            Some(value) => self.rows.insert(Key::from_slice(key), value),
            None => self.rows.remove(key),
        };
        self.row_bytes -= bytes(&old);
        old.is_some()
    }

    /// Makes the changes from `start` up to `end`. A key that was not known becomes so, as of `version`.
    pub fn apply(&mut self, changes: &Changes, (start, end): (&[u8], &[u8]), version: u64) {
        for (key, value) in changes.shared_range(start, end) {
            if !self.set(key, value.clone()) && self.span_at(key).is_none() {
                self.cover(Key::from_slice(key), after(key), version);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_known_as_the_last_stretch_over_it_had_it() {
        let (mut random, key) = (fastrand::Rng::with_seed(1), |number: u8| Key::from_slice(&[number]));
        let (mut known, mut expected) = (KnownRows::default(), BTreeMap::new());
        for round in 0..400_u32 {
            let (start, version) = (random.u8(..100), random.u64(..3));
            let numbers = start..start + random.u8(1..12);
            let value: Arc<[u8]> = round.to_le_bytes().into();
            let rows: Vec<_> = numbers
                .clone()
                .filter(|_| random.bool())
                .map(|number| (key(number), value.clone()))
                .collect();
            for number in numbers.clone() {
                expected.insert(number, (rows.iter().find(|row| row.0 == key(number)).cloned(), version));
            }
            let stretch = Stretch { start: key(numbers.start), end: key(numbers.end), rows };
            known.enter(&stretch, version);
            assert!(known.agrees(&stretch, version) && !known.agrees(&stretch, version + 1));
            for (number, direction) in
                (0..120).flat_map(|number| [(number, Direction::Ascending), (number, Direction::Descending)])
            {
                let page = known.page((&key(number), &key(number + 1)), direction, 5);
                let found = page.map(|(mut page, version)| (page.rows.pop(), version));
                assert_eq!(found.as_ref(), expected.get(&number));
            }
        }
        assert_eq!(known.row_bytes, 5 * known.rows.len());
    }
}
