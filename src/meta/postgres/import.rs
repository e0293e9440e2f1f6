//! Makes a pool's tables and fills them, and drops them.

use std::ops::ControlFlow;

use super::connection::Connection;
use super::database::Database;
use super::raw_connection::Endpoint;
use super::session::identify;
use super::statement::{Begin, Statement};
use super::{DatabaseError, END_OF_KEYS, binding, nested};
use crate::cipher::Cipher;
use crate::meta::{Direction, KeyStore, MetaError, Root, RootStore, Roots, View, checkpoint};
use crate::object::ObjectStore;

const BYTES_AT_ONCE: usize = 1 << 20;

fn create_tables(connection: &mut Connection) -> Result<(), DatabaseError> {
    connection.begin(Begin::LongReadCommitted);
    connection.query(Statement::CreateTables, &[]).map(drop)
}

fn copy_rows(connection: &mut Connection, source: &dyn View) -> Result<(), MetaError> {
    let mut next = Some(Vec::new());
    while let Some(first) = next.take() {
        let (mut keys, mut values, mut bytes) = (Vec::new(), Vec::new(), 0);
        source.scan(&first, END_OF_KEYS, Direction::Ascending, &mut |key, value| {
            if bytes >= BYTES_AT_ONCE {
                next = Some(key.to_vec());
                return ControlFlow::Break(());
            }
            bytes += key.len() + value.len();
            keys.push(key.to_vec());
            values.push(value.to_vec());
            ControlFlow::Continue(())
        })?;
        connection.query(Statement::InsertRows, &[keys.into(), values.into()])?;
    }
    Ok(())
}

/// Makes and fills the pool's tables. Returns `root` as it was stored, bound to this server.
fn fill_tables(
    connection: &mut Connection,
    source: &dyn View,
    objects: &ObjectStore,
    (mut root, next_key): (Root, &[u8]),
) -> Result<Root, MetaError> {
    create_tables(connection)?;
    copy_rows(connection, source)?;
    let first_epoch = u64::from(root.promised_epoch) + 1;
    connection.query(Statement::StartEpochs, &[first_epoch.into()])?;
    binding::bind(&mut root, identify(connection)?.0, &objects.devices);
    connection.query(
        Statement::InsertRoot,
        &[root.encode()?.into(), root.version.sequence.into(), next_key.into()],
    )?;
    if root.features.has_shards() {
        connection.query(Statement::UpgradeTables, &[])?;
    }
    connection.commit()?;
    Ok(root)
}

/// Fails unless a pool could be put in that database. Leaves nothing.
pub fn check_access(address: &dyn Endpoint) -> Result<(), MetaError> {
    let database = Database::new(address, fastrand::u64(..))?;
    database.once(None, |connection| {
        create_tables(connection)?;
        connection.query(Statement::UpgradeTables, &[])?;
        identify(connection).map(drop)
    })?;
    Ok(database.reserve_connections()?)
}

/// Copies the keys of a store that has been closed, and whose devices no one else has. The pool moves to
/// the database when the returned root is published.
pub fn import(
    address: &dyn Endpoint,
    (source, source_root): (&dyn KeyStore, &dyn RootStore),
    objects: &ObjectStore,
    cipher: &Cipher,
) -> Result<Root, MetaError> {
    let roots = Roots::read(&objects.devices)?.written_with(cipher)?;
    // The database's checkpoints go on from those on the devices, which must therefore have everything.
    if !roots.is_certain()
        || !roots.newest.journal_devices.is_empty()
        || roots.newest.objects() != source_root.root().objects()
    {
        return Err(MetaError::NotClosed);
    }
    // A new schema each time, so that no copy of the pool and no earlier attempt shares it.
    let (mut root, id) = (roots.newest, fastrand::u64(..));
    root.database = Some(id);
    root.advance_to(root.version.sequence + 1);
    let (next_key, database) = (checkpoint::next_key_after(objects, &root)?, Database::new(address, id)?);
    let mut outcome = Err(DatabaseError::NoPool);
    source.read(&mut |view| {
        let start = (root.clone(), &next_key[..]);
        outcome = database.once(None, |connection| nested(fill_tables(connection, view, objects, start)));
    });
    outcome?
}

/// Drops a schema that no root names any more, unless a mount slipped in after the last checkpoint.
pub fn drop_tables(address: &dyn Endpoint, id: u64) -> Result<(), MetaError> {
    let database = Database::new(address, id)?;
    Ok(database.once(None, |connection| {
        connection.begin(Begin::ReadCommitted);
        if !connection.query(Statement::AnyChanged, &[])?.is_empty() {
            return Err(DatabaseError::Unsaved(database.schema.to_string()));
        }
        connection.query_and_commit(Statement::DropTables, &[]).map(drop)
    })?)
}
