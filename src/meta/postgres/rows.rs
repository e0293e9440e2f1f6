//! The keys as one transaction in the database sees them, under its own changes.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::DatabaseError;
use super::connection::Connection;
use super::statement::Statement;
use super::value::{Row, Value, column};
use crate::meta::{Changes, Direction, Key, MetaError, Transaction, View, Visitor};

/// Most scans want one row, and a few want thousands.
const FIRST_PAGE_ROWS: usize = 4;
const MAX_PAGE_ROWS: usize = 2048;
/// Bounds the cache of fetched keys, as a check reads every key in one transaction.
const MAX_FETCHED_BYTES: usize = 1 << 20;

pub struct Rows<'a> {
    /// The first failure takes the place of the connection, and is the answer to every later read.
    connection: RefCell<Result<&'a mut Connection, DatabaseError>>,
    fetched: RefCell<Changes>,
    changes: Changes,
}

impl<'a> Rows<'a> {
    pub fn new(connection: Result<&'a mut Connection, DatabaseError>) -> Self {
        Self { connection: connection.into(), fetched: RefCell::default(), changes: Changes::default() }
    }

    /// The transaction's changes. Fails if any read failed, even one whose caller ignored that.
    pub fn finish(self) -> Result<Changes, DatabaseError> {
        self.connection.into_inner().map(|_| self.changes)
    }

    fn query(&self, statement: Statement, parameters: &[Value]) -> Result<Vec<Row>, DatabaseError> {
        let connection = &mut *self.connection.borrow_mut();
        let rows = connection.as_mut().map_err(|error| error.clone())?.query(statement, parameters);
        rows.inspect_err(|error| *connection = Err(error.clone()))
    }
}

impl View for Rows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        if let Some(known) = self.changes.get(key).or(self.fetched.borrow().get(key)) {
            return Ok(known.map(<[u8]>::to_vec));
        }
        let value: Option<Vec<u8>> =
            self.query(Statement::Get, &[key.into()])?.first().map(|row| column(row, 0)).transpose()?;
        let fetched = &mut *self.fetched.borrow_mut();
        if fetched.memory_bytes() > MAX_FETCHED_BYTES {
            *fetched = Changes::default();
        }
        fetched.set(key.into(), value.clone().map(Into::into));
        Ok(value)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        let (mut left, mut limit) = (start.to_vec()..end.to_vec(), FIRST_PAGE_ROWS);
        let statement =
            if direction == Direction::Ascending { Statement::Ascend } else { Statement::Descend };
        while !left.is_empty() {
            let mut page = BTreeMap::<Vec<u8>, Option<Vec<u8>>>::new();
            for row in self.query(
                statement,
                &[left.start.clone().into(), left.end.clone().into(), (limit as i64).into()],
            )? {
                page.insert(column(&row, 0)?, column(&row, 1)?);
            }
            let mut covered = left.clone();
            direction.cut_to_page(&mut covered, &page, limit);
            let own = self.changes.range(&covered.start, &covered.end);
            page.extend(own.map(|(key, value)| (key.to_vec(), value.map(<[u8]>::to_vec))));
            let mut rows = page.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
            while let Some((key, value)) = direction.step(&mut rows) {
                if visit(key, value).is_break() {
                    return Ok(());
                }
            }
            (left, limit) = (direction.rest_after(left, covered), MAX_PAGE_ROWS.min(8 * limit));
        }
        Ok(())
    }
}

impl Transaction for Rows<'_> {
    fn put(&mut self, key: Key, value: Vec<u8>) {
        self.changes.set(key, Some(value.into()));
    }

    fn delete(&mut self, key: Key) {
        self.changes.set(key, None);
    }
}
