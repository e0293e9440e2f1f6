//! Verifies that the rows of the metadata agree with each other. It changes nothing, and reads no object.
//!
//! A check reads a single state of the metadata, which holds up no writer. So a fault is never the sign of a
//! race.

mod accounts;
mod fault;
mod lists;
mod packs;
mod row;
mod tree;
mod versions;
mod volumes;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::ControlFlow;
use std::sync::Arc;

pub use fault::Checked;
use fault::Rule;
use row::{AnyRow, InodeRow};

use super::data::WritePath;
use super::namespace::Namespace;
use super::namespace::schema::{self, Counters, Freeze, PackId, ROOT_VOLUME, Transition, Volume, VolumeId};
use super::namespace::table::{KeyPart, Row, Table};
use super::{FsError, Parts};
use crate::cipher::Cipher;
use crate::format::FormatError;
use crate::ids::PolicyId;
use crate::meta::{Direction, MetaError, Mounts, View};
use crate::object::ObjectStore;

/// Above any key that a table can have.
const END_OF_KEYS: &[u8] = &[u8::MAX; 9];
const ROWS_BETWEEN_ASKING: u64 = 1024;

struct Checker<'a> {
    view: &'a dyn View,
    counters: Counters,
    volumes: BTreeMap<VolumeId, Volume>,
    /// The rows of these volumes need not be a tree for now.
    frozen: BTreeMap<VolumeId, Freeze>,
    /// Some directory is becoming a volume, so an inode may be in another volume than its directory.
    is_dividing: bool,
    /// The first inode that is in no account.
    counted_below: u64,
    cipher: &'a Cipher,
    policies: BTreeSet<PolicyId>,
    next_policy: PolicyId,
    /// The length that each unstored pack had in this state.
    buffered: &'a BTreeMap<PackId, u64>,
    checked: RefCell<Checked>,
    rows_read: Cell<u64>,
    goes_on: RefCell<&'a mut dyn FnMut(u64) -> bool>,
}

/// A row that does not decode counts as absent. It is reported when its turn comes.
fn unless_damaged<T: Default>(outcome: Result<T, FsError>) -> Result<T, FsError> {
    match outcome {
        Err(FsError::Format(FormatError::Damaged(_)))
        | Err(FsError::Meta(MetaError::Format(FormatError::Damaged(_)))) => Ok(T::default()),
        other => other,
    }
}

pub struct Check {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    mounts: Arc<dyn Mounts>,
    write_path: Arc<dyn WritePath>,
}

impl Check {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            namespace: parts.namespace.clone(),
            cipher: parts.cipher.clone(),
            mounts: parts.mounts.clone(),
            write_path: parts.write_path.clone(),
        }
    }

    /// `goes_on` is told now and then how many rows have been read.
    pub fn run(&self, goes_on: &mut dyn FnMut(u64) -> bool) -> Result<Checked, FsError> {
        match self.check_one_state(goes_on) {
            Err(FsError::Meta(MetaError::Index(_))) => {
                // A read makes the store rebuild an index that is in doubt, before the second try.
                self.namespace.view(|_| ());
                self.check_one_state(goes_on)
            }
            outcome => outcome,
        }
    }

    fn check_one_state(&self, goes_on: &mut dyn FnMut(u64) -> bool) -> Result<Checked, FsError> {
        let earlier_topology = self.objects.topology();
        let mut check = |view: &dyn View, buffered: &BTreeMap<PackId, u64>| {
            let Some(counters) = unless_damaged(schema::counters().get(view, &()))? else {
                let mut checked = Checked::default();
                checked.add(Rule::Counters, "they are missing or damaged, so nothing else was checked");
                return Ok(checked);
            };
            // A policy may have come or gone around the instant of the view.
            self.mounts.catch_up();
            let topology = self.objects.topology();
            let transitions = unless_damaged(schema::transitions().all(view))?;
            let root_tally = unless_damaged(schema::tallies().get(view, &ROOT_VOLUME))?;
            let checker = Checker {
                view,
                counters,
                volumes: unless_damaged(schema::volumes().all(view))?.into_iter().collect(),
                frozen: transitions.iter().flat_map(|(_, one)| volumes::frozen_by(one)).collect(),
                is_dividing: transitions.iter().any(|(_, one)| matches!(one, Transition::Dividing { .. })),
                counted_below: root_tally.map_or(0, |tally| tally.counted_below),
                cipher: &self.cipher,
                policies: earlier_topology.policies().chain(topology.policies()).map(|one| one.id).collect(),
                next_policy: topology.next_policy,
                buffered,
                checked: RefCell::default(),
                rows_read: Cell::new(0),
                goes_on: RefCell::new(&mut *goes_on),
            };
            checker.check_rows()?;
            accounts::check(&checker)?;
            Ok(checker.checked.into_inner())
        };
        let mut outcome = Err(FsError::Stopped);
        self.write_path.inspect(&mut |view, buffered| outcome = check(view, buffered));
        outcome
    }
}

impl Checker<'_> {
    fn check_rows(&self) -> Result<(), FsError> {
        let (mut tree, mut versions) = (tree::Tree::live(self), versions::Versions::new(self));
        let mut packs = packs::Packs::new(self);
        self.each_row(self.view, &[], END_OF_KEYS, |key, row| {
            self.checked.borrow_mut().count(row.as_ref());
            match row {
                None => self.fault(Rule::Rows, format_args!("\"{}\" cannot be decoded", key.escape_ascii())),
                Some(AnyRow::OfInode(id, row)) => tree.take(id, row)?,
                Some(AnyRow::Version { key, inode, until, version, .. }) => {
                    versions.take(key, inode, until, &version)?
                }
                Some(AnyRow::OfPack(pack, row)) => packs.take(pack, row)?,
                Some(AnyRow::OfVolume(id, row)) => volumes::check(self, id, row)?,
                Some(AnyRow::InList(row)) => lists::check(self, row)?,
            }
            Ok(())
        })?;
        tree.finish()?;
        lists::check_counters(self)
    }

    /// Shows each key from `start` up to `end`, with its row unless that is damaged.
    fn each_row(
        &self,
        view: &dyn View,
        start: &[u8],
        end: &[u8],
        mut visit: impl FnMut(&[u8], Option<AnyRow>) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let mut take = |key: &[u8], value: &[u8]| {
            let read = self.rows_read.replace(self.rows_read.get() + 1);
            if read.is_multiple_of(ROWS_BETWEEN_ASKING) && !self.goes_on.borrow_mut()(read) {
                return Err(FsError::Stopped);
            }
            visit(key, unless_damaged(AnyRow::parse(key, value).map(Some).map_err(FsError::from))?)
        };
        let mut outcome = Ok(());
        view.scan(start, end, Direction::Ascending, &mut |key, value| {
            outcome = take(key, value);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome
    }

    fn get<K: KeyPart + ?Sized, V: Row>(&self, table: Table<K, V>, key: &K) -> Result<Option<V>, FsError> {
        unless_damaged(table.get(self.view, key))
    }

    fn fault(&self, rule: Rule, what: impl Display) {
        self.checked.borrow_mut().add(rule, what);
    }
}

#[cfg(test)]
mod tests;
