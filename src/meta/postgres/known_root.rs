//! The newest root that this mount has seen in the database. It never goes back, and the object store
//! always has its topology and its epoch.

use std::sync::Arc;

use super::connection::Connection;
use super::statement::Statement;
use super::value::{Row, column};
use super::witness::Witness;
use super::{DatabaseError, UPGRADED_FORMAT, binding};
use crate::cipher::Cipher;
use crate::format::FormatError;
use crate::locks::{Mutex, RwLock, rank};
use crate::meta::{MetaError, Root, Roots};
use crate::object::ObjectStore;

pub struct KnownRoot {
    objects: Arc<ObjectStore>,
    witness: Arc<Witness>,
    /// Held while the devices are told of a new root, which may wait for one that is being attached.
    adopting: Mutex<(), rank::Adopting>,
    root: RwLock<Root>,
}

pub fn read(connection: &mut Connection) -> Result<Row, DatabaseError> {
    connection.query(Statement::ReadRoot, &[])?.pop().ok_or(DatabaseError::Damaged)
}

pub fn read_unless_at(connection: &mut Connection, sequence: u64) -> Result<Option<Row>, DatabaseError> {
    Ok(connection.query(Statement::ReadRootUnlessAt, &[sequence.into()])?.pop())
}

/// The root in a row of `pool`, with the key of `known`.
pub fn decode(row: &Row, known: &Root) -> Result<Root, MetaError> {
    let found: i64 = column(row, 0)?;
    if !(1..=UPGRADED_FORMAT).contains(&found) {
        return Err(FormatError::UnknownVersion {
            name: "database",
            found: found as u16,
            known: UPGRADED_FORMAT as u16,
        }
        .into());
    }
    let mut root = Root::decode(&column::<Vec<u8>>(row, 1)?, known.pool)?;
    if root.is_written_with(&known.cipher) {
        root.cipher = known.cipher.clone();
        Ok(root)
    } else {
        Err(MetaError::ForgedRoot)
    }
}

impl KnownRoot {
    pub fn new(root: Root, objects: &Arc<ObjectStore>, witness: &Arc<Witness>) -> Self {
        Self {
            objects: objects.clone(),
            witness: witness.clone(),
            adopting: Mutex::default(),
            root: RwLock::new(root),
        }
    }

    /// Runs `look` on the root without cloning it as `get` does. `look` must do no I/O.
    pub fn peek<T>(&self, look: impl FnOnce(&Root) -> T) -> T {
        look(&self.root.read())
    }

    pub fn get(&self) -> Root {
        self.peek(Root::clone)
    }

    pub fn sequence(&self) -> u64 {
        self.peek(|root| root.version.sequence)
    }

    pub fn cipher(&self) -> Cipher {
        self.peek(|root| root.cipher.clone())
    }

    /// Takes in a row of `pool` that was read when `known_sequence` was known. An earlier root ends the lease.
    pub fn follow(&self, row: &Row, known_sequence: u64) -> Result<(), MetaError> {
        let root = decode(row, &self.root.read())?;
        if root.version.sequence < known_sequence {
            return Err(self.witness.end_lease(DatabaseError::Rewound).into());
        }
        self.adopt(root);
        Ok(())
    }

    /// Takes in a root that the database has, unless a later one is known.
    pub fn adopt(&self, root: Root) {
        let _one_at_a_time = self.adopting.lock();
        let (is_newer, has_new_topology) =
            self.peek(|own| (root.version > own.version, root.topology != own.topology));
        if is_newer {
            // The object layer goes first, so whoever sees this root also writes under its topology.
            self.objects.devices.connector().set_epoch(root.promised_epoch);
            if has_new_topology {
                self.objects.set_topology(root.topology.clone());
            }
            *self.root.write() = root;
        }
    }

    /// The root records on the devices.
    pub fn read_devices(&self) -> Result<Roots, MetaError> {
        let cipher = self.cipher();
        Roots::read(&self.objects.devices)?.written_with(&cipher)
    }

    /// Ends the lease unless the root on the devices led to the known one.
    pub fn check_follows(&self, roots: &Roots) -> Result<(), MetaError> {
        if binding::follows(&self.root.read(), &roots.newest) {
            Ok(())
        } else {
            Err(self.witness.end_lease(DatabaseError::Outdated).into())
        }
    }

    /// Fails if the devices are an old copy. The pool's own devices may lack the newest root after a crash,
    /// but not its checkpoint, which is stored before the database names it.
    pub fn check_devices_are_current(&self, roots: &Roots) -> Result<(), MetaError> {
        let root = self.get();
        let newest =
            root.checkpoints.last().filter(|&newest| roots.newest.checkpoints.last() != Some(newest));
        let Some(newest) = newest else { return Ok(()) };
        self.objects.look_for(newest);
        // The checkpoint may have been freed just now, but only after a later root got to the devices.
        if self.objects.devices.inventory.places(newest.id).is_empty()
            && self.read_devices()?.newest.version < root.version
        {
            return Err(DatabaseError::StaleDevices.into());
        }
        Ok(())
    }
}
