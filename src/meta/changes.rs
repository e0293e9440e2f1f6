//! A set of key changes, and its encoding in the journal and in checkpoints.

use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;
use serde_bytes::Bytes;
use smallvec::SmallVec;

use crate::format::encode_into;

/// What an entry costs in memory beyond its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 96;
/// What an entry costs in the encoding beyond its key and value.
const ENCODED_OVERHEAD_BYTES: usize = 4;

pub type Key = SmallVec<[u8; 32]>;

/// A key and its new value, or `None` for a deletion.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// The last change to each key. A clone shares the tree, so it costs the same at any size.
#[derive(Clone, Default)]
pub struct Changes {
    entries: OrdMap<Key, Option<Arc<[u8]>>>,
    memory_bytes: usize,
}

impl Changes {
    pub fn set(&mut self, key: Key, value: Option<Arc<[u8]>>) {
        let key_bytes = key.len() + ENTRY_OVERHEAD_BYTES;
        let value_bytes = |value: &Option<Arc<[u8]>>| value.as_ref().map_or(0, |value| value.len());
        self.memory_bytes += value_bytes(&value);
        match self.entries.insert(key, value) {
            Some(replaced) => self.memory_bytes -= value_bytes(&replaced),
            None => self.memory_bytes += key_bytes,
        }
    }

    pub fn absorb(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
        } else {
            later.entries.into_iter().for_each(|(key, value)| self.set(key, value));
        }
    }

    /// These changes and then `later`. Both stay as they are.
    pub(super) fn followed_by(&self, later: &Self) -> Self {
        if self.is_empty() {
            return later.clone();
        }
        let mut merged = self.clone();
        later.entries.iter().for_each(|(key, value)| merged.set(key.clone(), value.clone()));
        merged
    }

    /// Whether one of the two sets was cloned from the other, and neither has changed since.
    pub(super) fn is_clone_of(&self, other: &Self) -> bool {
        self.entries.ptr_eq(&other.entries)
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    #[cfg(test)]
    pub fn apply_to(&self, transaction: &mut dyn super::Transaction) {
        for (key, value) in self.iter() {
            match value {
                Some(value) => transaction.put(key.into(), value.to_vec()),
                None => transaction.delete(key.into()),
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// About what these changes take in a journal or a checkpoint.
    pub(super) fn encoded_bytes(&self) -> usize {
        self.memory_bytes - self.entries.len() * (ENTRY_OVERHEAD_BYTES - ENCODED_OVERHEAD_BYTES)
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.entries.get(key).map(Option::as_deref)
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.entries.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    pub(super) fn range<'a>(
        &'a self,
        start: &[u8],
        end: &[u8],
    ) -> impl DoubleEndedIterator<Item = Change<'a>> + use<'a> {
        self.shared_range(start, end).map(|(key, value)| (&key[..], value.as_deref()))
    }

    /// Like `range`, with values that can be kept without a copy.
    pub(super) fn shared_range<'a>(
        &'a self,
        start: &[u8],
        end: &[u8],
    ) -> impl DoubleEndedIterator<Item = (&'a Key, &'a Option<Arc<[u8]>>)> + use<'a> {
        self.entries.range::<_, [u8]>((Bound::Included(start), Bound::Excluded(end)))
    }
}

pub fn encode_change(buffer: &mut Vec<u8>, (key, value): Change) {
    encode_into(buffer, &(Bytes::new(key), value.map(Bytes::new)));
}

/// Yields `None` once, and ends, if the bytes are not a run of changes.
pub fn decode_changes(mut bytes: &[u8]) -> impl Iterator<Item = Option<Change<'_>>> {
    std::iter::from_fn(move || {
        let rest = Some(std::mem::take(&mut bytes)).filter(|rest| !rest.is_empty())?;
        Some(postcard::take_from_bytes(rest).ok().map(|(change, rest)| {
            bytes = rest;
            change
        }))
    })
}
