//! Views that stack: one that notes what is read through it, and one that shows changes over another.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::DatabaseError;
use super::known_rows::{Stretch, after};
use crate::meta::{Changes, Direction, Key, MetaError, Transaction, View, Visitor};

/// Rows that are not of one state may lead a reader in a circle, so it is stopped after so many.
const MAX_ROWS: usize = 1 << 17;

pub type Observations = BTreeSet<Stretch>;

pub struct Observer<'a> {
    below: &'a dyn View,
    seen: RefCell<Observations>,
    rows: Cell<usize>,
}

impl<'a> Observer<'a> {
    pub fn new(below: &'a dyn View) -> Self {
        Self { below, seen: RefCell::default(), rows: Cell::new(0) }
    }

    /// `None` if too much was read.
    pub fn finish(self) -> Option<Observations> {
        (self.rows.get() <= MAX_ROWS).then(|| self.seen.into_inner())
    }

    fn count_row(&self) -> Result<(), MetaError> {
        self.rows.set(self.rows.get() + 1);
        if self.rows.get() > MAX_ROWS { Err(DatabaseError::Conflict.into()) } else { Ok(()) }
    }
}

impl View for Observer<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.count_row()?;
        let value = self.below.get(key)?;
        let rows = value.iter().map(|value| (Key::from_slice(key), value[..].into())).collect();
        self.seen.borrow_mut().insert(Stretch { start: Key::from_slice(key), end: after(key), rows });
        Ok(value)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        let (mut rows, mut flow) = (Vec::new(), ControlFlow::Continue(()));
        self.below.scan(start, end, direction, &mut |key, value| {
            rows.push((Key::from_slice(key), value.into()));
            flow = if self.count_row().is_ok() { visit(key, value) } else { ControlFlow::Break(()) };
            flow
        })?;
        if start < end {
            self.seen.borrow_mut().insert(Stretch::scanned((start, end), direction, rows, flow.is_break()));
        }
        self.count_row()
    }
}

pub struct Overlay<'a> {
    below: &'a dyn View,
    pub changes: Changes,
    /// The transaction may change what users see.
    pub is_seen_by_users: bool,
}

impl<'a> Overlay<'a> {
    pub fn new(below: &'a dyn View, changes: Changes) -> Self {
        Self { below, changes, is_seen_by_users: true }
    }
}

impl View for Overlay<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.changes.get(key).map_or_else(|| self.below.get(key), |value| Ok(value.map(<[u8]>::to_vec)))
    }

    /// Takes no more from below than the visitor needs, as all of that has to stay unchanged.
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
        let mut changes = self.changes.range(start, end);
        let mut changes = std::iter::from_fn(|| direction.step(&mut changes)).peekable();
        let mut merge = |row: Option<(&[u8], &[u8])>| {
            let is_due =
                |(changed, _): &(&[u8], _)| row.is_none_or(|(key, _)| !direction.precedes(key, changed));
            let mut is_replaced = false;
            while let Some((changed, value)) = changes.next_if(is_due) {
                is_replaced = row.is_some_and(|(key, _)| key == changed);
                value.map_or(ControlFlow::Continue(()), |value| visit(changed, value))?;
            }
            row.filter(|_| !is_replaced).map_or(ControlFlow::Continue(()), |(key, value)| visit(key, value))
        };
        let mut flow = ControlFlow::Continue(());
        self.below.scan(start, end, direction, &mut |key, value| {
            flow = merge(Some((key, value)));
            flow
        })?;
        if flow.is_continue() {
            _ = merge(None);
        }
        Ok(())
    }
}

impl Transaction for Overlay<'_> {
    fn put(&mut self, key: Key, value: Vec<u8>) {
        self.changes.set(key, Some(value.into()));
    }

    fn delete(&mut self, key: Key) {
        self.changes.set(key, None);
    }

    fn mark_unseen(&mut self) {
        self.is_seen_by_users = false;
    }
}
