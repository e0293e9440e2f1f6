//! The rows of the filesystem: what they are, how they are read, and the one way to change them.
//!
//! Rows change only in a [`Transaction`], so no change can bypass the snapshots or the counters.
//! Nothing here touches file data, waits for space, or knows of other mounts.

pub mod acl;
pub mod create;
pub mod directory;
pub mod extents;
mod flags;
pub mod fragmentation;
mod inode;
pub mod names;
pub mod remove;
pub mod rename;
pub mod reservations;
pub mod schema;
pub mod shards;
mod shown;
pub mod slices;
pub mod snapshot;
pub mod steps;
pub mod table;
#[cfg(test)]
mod tests;
mod touched;
mod transaction;
mod tree_walk;
pub mod usage;
pub mod versions;
pub mod volume;
pub mod xattr;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use create::NewInode;
pub use directory::{DirectoryEntry, MAX_NAME_BYTES};
pub use flags::Flags;
pub use inode::{Inode, InodeId, Kind, Owner, SET_GROUP_ID};
pub use rename::RenameMode;
pub use schema::{PackRecord, PolicyChange, ROOT_VOLUME, VolumeId};
pub use shown::Shown;
pub use snapshot::Schedule;
pub use touched::Touched;
pub use transaction::Transaction;
pub use tree_walk::TreeWalk;
pub use xattr::XattrMode;

use super::FsError;
use crate::clock::{Clock, Timestamp};
use crate::ids::PolicyId;
use crate::locks::Mutex;
use crate::meta::{self, Freshness, KeyStore, MetaError, View};
use table::{Row, Table};
use touched::Touches;

const ROWS_AT_ONCE: usize = 4096;

pub struct Namespace {
    store: Arc<dyn KeyStore>,
    clock: Arc<dyn Clock>,
    touched: Mutex<Touched>,
    /// Set once the pool is known to have volumes. It never loses them, so this spares each transaction a read.
    has_volumes: AtomicBool,
    shown: Shown,
}

struct ReadOnly<'a>(&'a dyn KeyStore);

impl KeyStore for ReadOnly<'_> {
    fn read(&self, body: &mut dyn FnMut(&dyn View)) {
        self.0.read(body)
    }

    fn transact(&self, _: &mut dyn FnMut(&mut dyn meta::Transaction) -> bool) -> Result<(), MetaError> {
        Err(MetaError::ReadOnly)
    }

    fn version(&self) -> u64 {
        self.0.version()
    }
}

impl Namespace {
    pub fn new(store: Arc<dyn KeyStore>, clock: Arc<dyn Clock>) -> Self {
        Self {
            store,
            clock,
            touched: Mutex::default(),
            has_volumes: AtomicBool::new(false),
            shown: Shown::default(),
        }
    }

    /// Gives a new pool its counters, its root volume and its root directory.
    pub fn format(&self, owner: Owner) -> Result<(), FsError> {
        let root = Inode::new(Kind::Directory, 0o755, owner, self.now());
        let root = Inode { links: 2, parent: InodeId::ROOT, ..root };
        self.change(|transaction| {
            schema::counters().put(transaction, &(), &schema::Counters::OF_NEW_POOL);
            volume::begin(transaction, root.created)?;
            usage::finish_counting(transaction)?;
            root.save(transaction, InodeId::ROOT);
            Inode { permissions: 0o555, ..root.clone() }.save(transaction, InodeId::SNAPSHOTS);
            Ok(())
        })
    }

    /// The rows as a store that takes no transaction, for copying them to another engine.
    pub fn read_only(&self) -> impl KeyStore {
        ReadOnly(&*self.store)
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.clock
    }

    /// The time for the timestamps of a change.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Grows with each transaction that changes something, on any mount.
    pub fn version(&self) -> u64 {
        self.store.version()
    }

    /// Fails if no transaction would be taken. It does not wait.
    pub fn check_changeable(&self) -> Result<(), FsError> {
        Ok(self.store.refusal().map_or(Ok(()), Err)?)
    }

    /// Whether the local index is growing in memory because its disk is full.
    pub fn lacks_local_space(&self) -> bool {
        self.store.lacks_local_space()
    }

    /// Runs `body` on the present state, perhaps more than once.
    pub fn view<T>(&self, body: impl FnMut(&dyn View) -> T) -> T {
        self.store.view(body)
    }

    /// Like `view`, for a few rows that need not be the very newest.
    pub fn view_as<T>(&self, freshness: Freshness, body: impl FnMut(&dyn View) -> T) -> T {
        self.store.view_as(freshness, body)
    }

    /// Until this time since the boot, no other mount changes a name or an attribute.
    pub fn quiet_until(&self) -> Duration {
        self.store.quiet_until()
    }

    pub fn has_shard(&self) -> bool {
        self.store.shard().is_some()
    }

    /// Which state readers are shown of each inode.
    pub fn shown(&self) -> &Shown {
        &self.shown
    }

    /// Learns whether the pool has volumes, and whether any is being rewritten. Only one thread may call this.
    pub fn look_at_volumes(&self) -> Result<(), FsError> {
        if !self.has_volumes.load(Ordering::Relaxed) {
            let tally = self.view(|view| schema::tallies().get(view, &ROOT_VOLUME))?;
            self.has_volumes.store(tally.is_some(), Ordering::Relaxed);
        }
        self.shown.refresh(|| Ok(!self.view(|view| schema::transitions().page(view, &0, 1))?.is_empty()))
    }

    /// Runs `body` on the state that `id` belongs to, with the number that the inode has there. The view may lack
    /// the newest bookkeeping.
    pub fn view_of<T>(
        &self,
        id: InodeId,
        mut body: impl FnMut(&dyn View, InodeId) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        self.view_as(Freshness::AsUsersSee, |view| self.shown.seen_from(view, id, &mut body))
    }

    /// Runs a transaction that takes effect if `body` returns `Ok`. `body` may be run more than once.
    pub fn change<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T, FsError>) -> Result<T, FsError> {
        self.change_then(body, |_| ())
    }

    /// Like `change`, and calls `before_visible` between a successful `body` and the moment at which
    /// readers see its rows. Only the embedded engine is sure to apply the transaction then.
    pub fn change_then<T>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, FsError>,
        mut before_visible: impl FnMut(&T),
    ) -> Result<T, FsError> {
        let mut touches = Touches::default();
        let has_volumes = self.has_volumes.load(Ordering::Relaxed).then_some(true);
        let outcome = self.store.change(|rows| {
            Transaction::run(rows, &mut touches, (has_volumes, self.store.shard()), &mut body)
                .inspect(&mut before_visible)
        });
        if !touches.is_empty() {
            self.touched.lock().add(touches);
        }
        outcome
    }

    /// What transactions have done to packs since the last call. A transaction shows here only once it has ended.
    pub fn take_touched(&self) -> Touched {
        std::mem::take(&mut self.touched.lock())
    }

    pub fn put_back(&self, touched: Touched) {
        self.touched.lock().absorb(touched);
    }

    /// Changes raw keys, for tests of what damaged rows do.
    #[cfg(any(test, fuzzing))]
    pub fn damage(&self, body: &mut dyn FnMut(&mut dyn meta::Transaction) -> bool) -> Result<(), MetaError> {
        self.store.transact(body)
    }

    /// Visits a table in pages, each read from its own state. No row that exists throughout is missed.
    pub fn walk<V: Row>(
        &self,
        table: Table<u64, V>,
        visit: impl FnMut(u64, V) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        self.try_walk(table, visit)
    }

    /// Like `walk`, for a visitor with errors of its own.
    pub fn try_walk<V: Row, E: From<FsError>>(
        &self,
        table: Table<u64, V>,
        mut visit: impl FnMut(u64, V) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut next = Some(0);
        while let Some(first) = next {
            let page = self.view(|view| table.page(view, &first, ROWS_AT_ONCE))?;
            next = page.get(ROWS_AT_ONCE - 1).and_then(|(last, _)| last.checked_add(1));
            page.into_iter().try_for_each(|(key, value)| visit(key, value))?;
        }
        Ok(())
    }

    /// An inode as its row has it, without writes that are still to be published.
    pub fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        self.view_as(Freshness::AsUsersSee, |view| self.shown.inode(view, id))
    }

    /// Like `inode`, for an open file. It may be a moment out of date.
    pub fn open_inode(&self, id: InodeId) -> Result<Inode, FsError> {
        self.view_as(Freshness::Recent, |view| self.shown.inode(view, id))
    }

    /// Runs `edit` on an inode in a transaction, and saves the inode with a new ctime.
    pub fn change_inode(
        &self,
        id: InodeId,
        mut edit: impl FnMut(&mut Transaction, &mut Inode) -> Result<(), FsError>,
    ) -> Result<Inode, FsError> {
        self.change(|transaction| {
            let mut inode = Inode::load(transaction, id)?;
            inode.changed = self.now();
            edit(transaction, &mut inode)?;
            inode.save(transaction, id);
            Ok(inode)
        })
    }

    /// The policies of all inodes and packs.
    pub fn policies_in_use(&self) -> Result<BTreeSet<PolicyId>, FsError> {
        // An inode that is made during the walk takes its directory's policy, which the walk finds unless that
        // directory is deleted at once.
        let (mut policies, mut first) = (BTreeSet::new(), InodeId(0));
        while let Some((id, inode)) = self.view(|view| schema::next_inode(view, first))? {
            policies.insert(inode.policy);
            first = InodeId(id.0 + 1);
        }
        self.walk(schema::usage(), |_, usage| {
            policies.insert(usage.policy);
            Ok(())
        })?;
        // A pack on the tier is stored under another policy than its own.
        for table in [schema::prefixes(), schema::objects()] {
            self.walk(table, |_, stored| {
                policies.insert(stored.object.policy);
                Ok(())
            })?;
        }
        Ok(policies)
    }

    /// Up to `limit` entries of a directory with positions above `after`. Positions start at 1.
    pub fn list(&self, directory: InodeId, after: u64, limit: usize) -> Result<Vec<DirectoryEntry>, FsError> {
        if directory.is_by_time() {
            let all = self.view(|view| snapshot::by_time(view, directory))?;
            return Ok(all.into_iter().filter(|entry| entry.position > after).take(limit).collect());
        }
        let first = after.saturating_add(1);
        let rows = self.view_of(directory, |view, id| schema::listing(id).page(view, &first, limit))?;
        Ok(directory::entries_of(directory, rows))
    }
}
