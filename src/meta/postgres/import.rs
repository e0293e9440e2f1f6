//! Makes a pool's tables and fills them, and drops them.

use std::ops::ControlFlow;

use super::connection::{Connection, Database};
use super::{DatabaseAddress, DatabaseError, END_OF_KEYS, FORMAT, Postgres};
use crate::cipher::Cipher;
use crate::meta::{Direction, MetaError, MetaStore, Root, Roots, View, checkpoint};
use crate::object::ObjectStore;

const BYTES_AT_ONCE: usize = 1 << 20;
const BEGIN: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10min'";

fn create_tables(connection: &mut Connection, schema: &str) -> Result<(), DatabaseError> {
    connection.begin(BEGIN);
    connection.run(&format!("CREATE SCHEMA {schema}; {}", include_str!("tables.sql")))
}

fn copy_rows(connection: &mut Connection, source: &dyn View) -> Result<Result<(), MetaError>, DatabaseError> {
    let mut next = Some(Vec::new());
    while let Some(first) = next.take() {
        let (mut keys, mut values, mut bytes) = (Vec::new(), Vec::new(), 0);
        let scanned = source.scan(&first, END_OF_KEYS, Direction::Ascending, &mut |key, value| {
            if bytes >= BYTES_AT_ONCE {
                next = Some(key.to_vec());
                return ControlFlow::Break(());
            }
            bytes += key.len() + value.len();
            keys.push(key.to_vec());
            values.push(value.to_vec());
            ControlFlow::Continue(())
        });
        if scanned.is_err() {
            return Ok(scanned);
        }
        connection
            .query("INSERT INTO entries SELECT * FROM unnest($1::bytea[], $2::bytea[])", &[&keys, &values])?;
    }
    Ok(Ok(()))
}

impl Postgres {
    /// Fails unless a pool could be put there. Leaves nothing.
    pub fn check_access(address: &DatabaseAddress) -> Result<(), MetaError> {
        let database = Database::new(address, fastrand::u64(..))?;
        Ok(database.once(|connection| create_tables(connection, &database.schema))?)
    }

    /// Copies the keys of a store that has been closed, and whose devices no one else has. The pool moves to
    /// the database when the returned root is published.
    pub fn import(
        address: &DatabaseAddress,
        source: &dyn MetaStore,
        objects: &ObjectStore,
        cipher: &Cipher,
    ) -> Result<Root, MetaError> {
        let roots = Roots::read(&objects.devices)?.written_with(cipher)?;
        // The checkpoints go on from these, so they must have everything.
        if !roots.is_certain()
            || !roots.newest.journal_devices.is_empty()
            || roots.newest.objects() != source.objects()
        {
            return Err(MetaError::NotClosed);
        }
        // A new schema each time, so that no copy of the pool and no earlier attempt shares it.
        let (mut root, id) = (roots.newest, fastrand::u64(..));
        (root.database, root.version.sequence) = (Some(id), root.version.sequence + 1);
        let (record, next_key) = (root.encode()?, checkpoint::next_key_after(objects, &root)?);
        let (database, mut outcome) = (Database::new(address, id)?, Ok(Ok(())));
        source.read(&mut |view| {
            outcome = database.once(|connection| {
                create_tables(connection, &database.schema)?;
                if let Err(error) = copy_rows(connection, view)? {
                    return Ok(Err(error));
                }
                let first_epoch = u64::from(root.promised_epoch) + 1;
                connection.run(&format!("ALTER TABLE mounts ALTER epoch RESTART {first_epoch}"))?;
                let row = "INSERT INTO pool VALUES ($1, $2, $3, $4)";
                let sequence = root.version.sequence.cast_signed();
                connection.query_and_commit(row, &[&FORMAT, &record, &sequence, &next_key]).map(|_| Ok(()))
            });
        });
        outcome?.map(|()| root)
    }

    /// For a database that no root names any more. It stays if a mount slipped in after the last checkpoint.
    pub fn drop_tables(address: &DatabaseAddress, id: u64) -> Result<(), MetaError> {
        let database = Database::new(address, id)?;
        Ok(database.once(|connection| {
            if !connection.query("SELECT FROM changed LIMIT 1", &[])?.is_empty() {
                return Err(DatabaseError::Unsaved(database.schema.clone()));
            }
            connection.run(&format!("DROP SCHEMA {} CASCADE", database.schema))
        })?)
    }
}
