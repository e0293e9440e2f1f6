//! Typed rows under a common key prefix.
//!
//! A value is a version byte, then its version 1 form, and then perhaps a tail: the fields that it has
//! gained since, in CBOR and by name. There is no tail while those have their defaults. A program passes
//! over a field that it does not know, and drops it when it writes the row, so one that matters comes
//! with a feature.

use std::marker::PhantomData;
use std::ops::{ControlFlow, Range};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Transaction;
use crate::format::{FormatError, encode_into};
use crate::fs::FsError;
use crate::meta::{Changes, Direction, Key, View};

const ROW_VERSION: u8 = 1;
/// No number in a key or a row is larger, so the sum of two always fits.
pub const MAX_NUMBER: u64 = i64::MAX as u64;
pub const ROW: &str = "metadata row";

/// The part of a key after the prefix. Its bytes sort as its values do.
pub trait KeyPart: ToOwned {
    fn append_to(&self, key: &mut Key);
    fn parse(bytes: &[u8]) -> Option<Self::Owned>;
}

/// A stored value. Decoding checks its limits, so that arithmetic on it cannot overflow.
pub trait Row: Sized {
    /// A stored type: from `format::v1::rows`, or for a later row from a module of its own in `format`.
    type Body<'a>: Serialize + Deserialize<'a>;
    /// A struct with `#[serde(default)]`, so that it can go on growing.
    type Tail: Serialize + DeserializeOwned + Default + PartialEq;

    fn to_stored(&self) -> (Self::Body<'_>, Self::Tail);
    /// Builds the row from its stored form. `None` if a value is beyond its limits.
    fn from_stored(body: Self::Body<'_>, tail: Self::Tail) -> Option<Self>;

    /// A short cut for a tail that is read very often. Where it gives `None`, serde reads the tail.
    fn read_usual_tail(_: &[u8]) -> Option<Self::Tail> {
        None
    }
}

/// The tail of a row that has gained no field.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct NoTail {}

/// A value that covers a range, which starts at its key.
pub trait Span {
    fn length(&self) -> u64;
}

pub struct Table<K: ?Sized, V> {
    prefix: Key,
    types: PhantomData<fn(&K) -> V>,
}

impl KeyPart for () {
    fn append_to(&self, _: &mut Key) {}

    fn parse(bytes: &[u8]) -> Option<()> {
        bytes.is_empty().then_some(())
    }
}

impl KeyPart for u64 {
    fn append_to(&self, key: &mut Key) {
        key.extend_from_slice(&self.to_be_bytes());
    }

    fn parse(bytes: &[u8]) -> Option<u64> {
        bytes.try_into().ok().map(u64::from_be_bytes).filter(|&number| number <= MAX_NUMBER)
    }
}

impl KeyPart for (u64, u64) {
    fn append_to(&self, key: &mut Key) {
        self.0.append_to(key);
        self.1.append_to(key);
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (first, second) = bytes.split_at_checked(8)?;
        u64::parse(first).zip(u64::parse(second))
    }
}

impl KeyPart for [u8] {
    fn append_to(&self, key: &mut Key) {
        key.extend_from_slice(self);
    }

    fn parse(bytes: &[u8]) -> Option<Vec<u8>> {
        Some(bytes.to_vec())
    }
}

pub fn encode<V: Row>(value: &V) -> Vec<u8> {
    let (mut bytes, (body, tail)) = (Vec::with_capacity(96), value.to_stored());
    bytes.push(ROW_VERSION);
    encode_into(&mut bytes, &body);
    if tail != V::Tail::default() {
        ciborium::into_writer(&tail, &mut bytes).expect("plain data encodes into memory without fail");
    }
    bytes
}

#[cold]
fn decode_tail<T: DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    // The buffer only needs to be as long as a field's name.
    ciborium::de::from_reader_with_buffer(&mut bytes, &mut [0; 64]).ok().filter(|_| bytes.is_empty())
}

pub fn decode<V: Row>(bytes: &[u8]) -> Result<V, FormatError> {
    match bytes.split_first() {
        Some((&ROW_VERSION, value)) => {
            let row = postcard::take_from_bytes(value).ok().and_then(|(body, tail)| {
                V::from_stored(
                    body,
                    if tail.is_empty() {
                        V::Tail::default()
                    } else {
                        V::read_usual_tail(tail).or_else(|| decode_tail(tail))?
                    },
                )
            });
            row.ok_or(FormatError::Damaged(ROW))
        }
        Some((&found, _)) => {
            Err(FormatError::UnknownVersion { name: ROW, found: found.into(), known: ROW_VERSION.into() })
        }
        None => Err(FormatError::Damaged(ROW)),
    }
}

impl<K: KeyPart + ?Sized, V: Row> Table<K, V> {
    /// Inlined, so that the parts' lengths are known and no copy is a call.
    #[inline(always)]
    pub fn new(prefix: &[&[u8]]) -> Self {
        let (mut inline, mut length) = ([0; 32], 0);
        for part in prefix {
            if let Some(room) = inline.get_mut(length..length + part.len()) {
                room.copy_from_slice(part);
            }
            length += part.len();
        }
        let key = if length <= inline.len() {
            Key::from_buf_and_len(inline, length)
        } else {
            prefix.concat().into()
        };
        Self { prefix: key, types: PhantomData }
    }

    pub fn key(&self, part: &K) -> Key {
        let mut key = Key::from_slice(&self.prefix);
        part.append_to(&mut key);
        key
    }

    /// The first key beyond the table.
    fn end(&self) -> Key {
        let mut key = self.prefix.clone();
        while let Some(last) = key.pop() {
            if last < u8::MAX {
                key.push(last + 1);
                break;
            }
        }
        key
    }

    pub fn get(&self, view: &dyn View, part: &K) -> Result<Option<V>, FsError> {
        Ok(view.get(&self.key(part))?.as_deref().map(decode).transpose()?)
    }

    pub fn put(&self, transaction: &mut Transaction, part: &K, value: &V) {
        transaction.set(self.key(part), Some(encode(value)));
    }

    pub fn delete(&self, transaction: &mut Transaction, part: &K) {
        transaction.set(self.key(part), None);
    }

    /// Notes a put, or with `None` a deletion, for a `PackRecord`.
    pub(super) fn set_in(&self, changes: &mut Changes, part: &K, value: Option<&V>) {
        changes.set(self.key(part), value.map(|value| encode(value).into()));
    }

    pub fn all(&self, view: &dyn View) -> Result<Vec<(K::Owned, V)>, FsError> {
        self.collect(view, &self.prefix, &self.end(), Direction::Ascending, |_, _| false)
    }

    /// Up to `limit` rows, from `first` on.
    pub fn page(&self, view: &dyn View, first: &K, limit: usize) -> Result<Vec<(K::Owned, V)>, FsError> {
        self.collect(view, &self.key(first), &self.end(), Direction::Ascending, |_, count| count >= limit)
    }

    /// Up to `limit` rows below `end`, the highest first.
    pub fn page_down(&self, view: &dyn View, end: &K, limit: usize) -> Result<Vec<(K::Owned, V)>, FsError> {
        self.collect(view, &self.prefix, &self.key(end), Direction::Descending, |_, count| count >= limit)
    }

    fn collect(
        &self,
        view: &dyn View,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        is_last: impl Fn(&K::Owned, usize) -> bool,
    ) -> Result<Vec<(K::Owned, V)>, FsError> {
        let mut rows = Ok(Vec::new());
        view.scan(start, end, direction, &mut |key, value| {
            let part = key.get(self.prefix.len()..).and_then(K::parse).ok_or(FormatError::Damaged(ROW));
            let goes_on = match (part.and_then(|part| Ok((part, decode(value)?))), &mut rows) {
                (Ok(row), Ok(rows)) => {
                    let goes_on = !is_last(&row.0, rows.len() + 1);
                    rows.push(row);
                    goes_on
                }
                (Err(error), rows) => {
                    *rows = Err(error);
                    false
                }
                (Ok(_), Err(_)) => false,
            };
            if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(rows?)
    }
}

impl<V: Row> Table<u64, V> {
    pub fn within(&self, view: &dyn View, keys: &Range<u64>) -> Result<Vec<(u64, V)>, FsError> {
        self.collect(view, &self.key(&keys.start), &self.key(&keys.end), Direction::Ascending, |_, _| false)
    }

    /// The row with the highest key that is not above `last`.
    pub fn last_up_to(&self, view: &dyn View, last: u64) -> Result<Option<(u64, V)>, FsError> {
        Ok(self
            .collect(view, &self.prefix, &self.key(&(last + 1)), Direction::Descending, |_, _| true)?
            .pop())
    }
}

impl<V: Span + Row> Table<u64, V> {
    /// The rows that overlap `range`, in order. If there are more than `limit`, only the last `limit`.
    pub fn overlapping(
        &self,
        view: &dyn View,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, V)>, FsError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let is_last = |&start: &u64, count| start <= range.start || count >= limit;
        let mut rows =
            self.collect(view, &self.prefix, &self.key(&range.end), Direction::Descending, is_last)?;
        rows.pop_if(|(start, value)| start.saturating_add(value.length()) <= range.start);
        rows.reverse();
        Ok(rows)
    }
}
