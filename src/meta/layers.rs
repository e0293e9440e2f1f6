//! Reads through stacked sets of changes down to the index. The topmost mention of a key wins.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

use super::changes::{Changes, Key};
use super::index::IndexReader;
use super::{Direction, MetaError, Transaction, View, Visitor};

pub struct Layers<'a> {
    /// This transaction's own changes.
    pub top: Changes,
    /// The earlier changes, newest first.
    pub below: [&'a Changes; 4],
    pub index: &'a IndexReader,
}

impl Layers<'_> {
    fn newest_first(&self) -> impl Iterator<Item = &Changes> {
        std::iter::once(&self.top).chain(self.below).filter(|layer| !layer.is_empty())
    }
}

impl Direction {
    pub fn step<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        if self == Self::Ascending { items.next() } else { items.next_back() }
    }

    /// If a page of a scan is full, cuts `keys` down to those that the page covers.
    pub fn cut_to_page<V>(self, keys: &mut Range<Vec<u8>>, page: &BTreeMap<Vec<u8>, V>, limit: usize) {
        match (self, page.first_key_value().zip(page.last_key_value()).filter(|_| page.len() >= limit)) {
            (Self::Ascending, Some((_, (last, _)))) => keys.end = [last, &[0][..]].concat(),
            (Self::Descending, Some(((first, _), _))) => keys.start = first.clone(),
            (_, None) => {}
        }
    }

    /// What is left of `keys` to scan.
    pub fn rest_after(self, keys: Range<Vec<u8>>, covered: Range<Vec<u8>>) -> Range<Vec<u8>> {
        if self == Self::Ascending { covered.end..keys.end } else { keys.start..covered.start }
    }

    pub fn precedes(self, a: &[u8], b: &[u8]) -> bool {
        if self == Self::Ascending { a < b } else { a > b }
    }
}

impl View for Layers<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        match self.newest_first().find_map(|layer| layer.get(key)) {
            Some(value) => Ok(value.map(<[u8]>::to_vec)),
            None => self.index.get(key),
        }
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        if start >= end {
            return Ok(());
        }
        let mut cursors: SmallVec<[_; 5]> = (self.newest_first())
            .map(|layer| {
                let mut rest = layer.range(start, end);
                (direction.step(&mut rest), rest)
            })
            .collect();
        let mut indexed_rest = self.index.range(start, end)?;
        let mut indexed = direction.step(&mut indexed_rest).transpose()?;
        loop {
            let heads = cursors.iter().filter_map(|(head, _)| *head);
            let changed =
                heads.reduce(|first, other| if direction.precedes(other.0, first.0) { other } else { first });
            let (flow, index_moves) = match (changed, &indexed) {
                (None, None) => return Ok(()),
                (Some((key, value)), row)
                    if row.as_ref().is_none_or(|row| !direction.precedes(row.0.value(), key)) =>
                {
                    for (head, rest) in &mut cursors {
                        if head.is_some_and(|(other, _)| other == key) {
                            *head = direction.step(rest);
                        }
                    }
                    (
                        value.map(|value| visit(key, value)),
                        row.as_ref().is_some_and(|row| row.0.value() == key),
                    )
                }
                (_, row) => (row.as_ref().map(|(key, value)| visit(key.value(), value.value())), true),
            };
            if flow.is_some_and(|flow| flow.is_break()) {
                return Ok(());
            }
            if index_moves {
                indexed = direction.step(&mut indexed_rest).transpose()?;
            }
        }
    }
}

impl Transaction for Layers<'_> {
    fn put(&mut self, key: Key, value: Vec<u8>) {
        self.top.set(key, Some(value.into()));
    }

    fn delete(&mut self, key: Key) {
        self.top.set(key, None);
    }
}
