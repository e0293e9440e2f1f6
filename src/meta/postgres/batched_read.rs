//! Makes a short read, such as a lookup, in one round trip.
//!
//! It fetches at once the keys that followed its first key the last time. Only keys are remembered,
//! so a wrong guess costs a second try and never gives an old value.

use std::cell::{Cell, OnceCell, RefCell};
use std::num::NonZeroUsize;

use lru::LruCache;

use super::DatabaseError;
use super::connection::Connection;
use super::rows::Rows;
use super::statement::{Begin, Statement};
use super::value::column;
use crate::locks::Mutex;
use crate::meta::{Changes, Direction, MetaError, View, Visitor};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const MAX_KEYS: usize = 4;

type Keys = Vec<Vec<u8>>;

/// The keys that each recent short read asked for, by its first key.
pub struct AccessPatterns(Mutex<LruCache<Vec<u8>, Keys>>);

/// A view that has only the keys that were guessed, and notes when it is asked for more.
struct BatchedRead<'a> {
    patterns: &'a AccessPatterns,
    connection: RefCell<&'a mut Connection>,
    fetched: OnceCell<Result<Changes, DatabaseError>>,
    falls_short: Cell<bool>,
}

/// Notes the keys of a read for as long as that read is short.
struct Traced<'a> {
    rows: Rows<'a>,
    first: OnceCell<Vec<u8>>,
    keys: RefCell<Option<Keys>>,
}

impl Default for AccessPatterns {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED)))
    }
}

impl AccessPatterns {
    /// The last run of `body` sees the keys as they were at one instant.
    pub fn read(
        &self,
        connection: &mut Connection,
        body: &mut dyn FnMut(&dyn View),
    ) -> Result<(), DatabaseError> {
        let batch = BatchedRead {
            patterns: self,
            connection: connection.into(),
            fetched: OnceCell::new(),
            falls_short: false.into(),
        };
        body(&batch);
        batch.fetched.into_inner().transpose()?;
        if !batch.falls_short.get() {
            return Ok(());
        }
        connection.begin(Begin::Snapshot);
        let traced = Traced {
            rows: Rows::new(Ok(connection)),
            first: OnceCell::new(),
            keys: Some(Keys::new()).into(),
        };
        body(&traced);
        match (traced.first.into_inner(), traced.keys.into_inner()) {
            (Some(first), Some(keys)) => _ = self.0.lock().put(first, keys),
            (Some(first), None) => _ = self.0.lock().pop(&first),
            (None, _) => {}
        }
        traced.rows.finish().map(drop)
    }
}

impl BatchedRead<'_> {
    fn fetch(&self, first: &[u8]) -> Result<Changes, DatabaseError> {
        let (keys, mut fetched) = (self.patterns.0.lock().get(first).cloned(), Changes::default());
        let Some(keys) = keys else { return Ok(fetched) };
        keys.iter().for_each(|key| fetched.set(key[..].into(), None));
        for row in self.connection.borrow_mut().query(Statement::GetAll, &[keys.into()])? {
            fetched.set(column::<Vec<u8>>(&row, 0)?.into(), Some(column::<Vec<u8>>(&row, 1)?.into()));
        }
        Ok(fetched)
    }

    fn give_up(&self) -> MetaError {
        self.falls_short.set(true);
        DatabaseError::Conflict.into()
    }
}

impl View for BatchedRead<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        let fetched = self.fetched.get_or_init(|| self.fetch(key)).as_ref().map_err(DatabaseError::clone)?;
        Ok(fetched.get(key).ok_or_else(|| self.give_up())?.map(<[u8]>::to_vec))
    }

    fn scan(&self, _: &[u8], _: &[u8], _: Direction, _: &mut Visitor) -> Result<(), MetaError> {
        Err(self.give_up())
    }
}

impl View for Traced<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.first.get_or_init(|| key.to_vec());
        let mut keys = self.keys.take().filter(|keys| keys.len() < MAX_KEYS);
        keys.iter_mut().for_each(|keys| keys.push(key.to_vec()));
        self.keys.replace(keys);
        self.rows.get(key)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        self.keys.take();
        self.rows.scan(start, end, direction, visit)
    }
}
