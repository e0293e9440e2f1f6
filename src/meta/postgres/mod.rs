//! The PostgreSQL engine: many mounts, each of whose transactions is durable once it is visible.
//!
//! `Postgres` only joins its parts together. Each of these uses only those that are listed after it:
//! `RootPublisher`, `Lease`, `Role`, `Groups`, `Fetcher`, `Committer`, `Cache`, `Session`, `Binder`, `KnownRoot`, `Witness`.
//!
//! A read takes no lock that is held over the network, except `Session::following` after a restart, when
//! nothing may be read until the server has been examined.

mod address;
mod background;
mod batched_read;
mod binding;
mod cache;
mod commit;
mod connection;
mod database;
mod dial;
mod error;
mod fetcher;
mod groups;
mod import;
mod known_root;
mod known_rows;
mod leader;
mod lease;
mod membership;
mod observed;
mod opening;
mod proposal;
mod publisher;
pub mod raw_connection;
mod rows;
mod session;
mod socket;
pub mod statement;
mod unsaved;
pub mod value;
mod wire;
mod witness;

use std::sync::Arc;
use std::time::Duration;

use super::position::Position;
use super::{
    CheckpointSize, Durability, Freshness, KeyStore, MetaError, Pressure, Root, RootStore, Roots,
    Transaction, View,
};
use crate::cipher::{Cipher, Secret};
use crate::ids::{DeviceId, ObjectId};
use crate::object::{Devices, ObjectStore, Topology};
pub use address::DatabaseAddress;
use batched_read::AccessPatterns;
use binding::Binder;
use cache::Cache;
use commit::Committer;
use database::Database;
use error::nested;
pub use error::{DatabaseError, Verdict};
use fetcher::Fetcher;
use groups::Groups;
use known_root::KnownRoot;
use leader::Role;
use lease::Lease;
use opening::{NewMount, Newcomer};
use publisher::RootPublisher;
use raw_connection::Endpoint;
use rows::Rows;
use session::Session;
use witness::Witness;

/// The tables' format in a pool that has been upgraded. Before that it is 1.
const UPGRADED_FORMAT: i64 = 2;
/// Higher than every key.
const END_OF_KEYS: &[u8] = &[u8::MAX];

pub struct Postgres {
    pub objects: Arc<ObjectStore>,
    root: Arc<KnownRoot>,
    binder: Arc<Binder>,
    session: Arc<Session>,
    committer: Arc<Committer>,
    role: Arc<Role>,
    lease: Arc<Lease>,
    publisher: RootPublisher,
    cache: Arc<Cache>,
    fetcher: Arc<Fetcher>,
    groups: Groups,
    patterns: AccessPatterns,
}

impl Postgres {
    /// Makes this process one of the mounts. `roots` are those on the devices. No live process has the same
    /// `holder`, so a mount that had it is given up at once.
    pub fn join(
        address: &dyn Endpoint,
        (devices, roots): (&Arc<Devices>, &Roots),
        holder: u64,
        is_writer: bool,
        cache_bytes: usize,
    ) -> Result<Arc<Self>, MetaError> {
        roots.newest.check_unlocked()?;
        let database = Arc::new(Database::new(address, roots.newest.database.ok_or(DatabaseError::NoPool)?)?);
        let holder = holder.cast_signed();
        let NewMount { epoch, time, root, server, instance } =
            opening::add_mount(&database, &roots.newest, holder)?;
        devices.connector().set_epoch(root.promised_epoch);
        let objects = ObjectStore::new(devices.clone(), root.topology.clone(), epoch, cache_bytes);
        let witness = Witness::new(epoch, holder, instance, root.features.has_shards());
        let root = Arc::new(KnownRoot::new(root, &objects, &witness));
        let binder = Arc::new(Binder::new(&database, &witness, &root, devices, server));
        let session = Arc::new(Session::new(database, witness.clone(), &root, &binder, is_writer));
        let cache = Arc::new(Cache::new(epoch));
        let committer = Arc::new(Committer::new(&session, &witness, &cache));
        let fetcher = Arc::new(Fetcher::new(&session, &cache));
        let groups = Groups::new(&fetcher, &committer);
        let role = Arc::new(Role::new(&session, devices));
        let lease = Arc::new(Lease::new(&session, &root, &objects, &committer, &role, time));
        let publisher = RootPublisher::new(&session, &root, &objects, &binder, &role, &lease);
        let patterns = AccessPatterns::default();
        let store = Arc::new(Self {
            objects,
            root,
            binder,
            session,
            committer,
            role,
            lease,
            publisher,
            cache,
            fetcher,
            groups,
            patterns,
        });

        background::spawn("lease", &store, background::keep_beating)?;
        // Fewer than half of the pool's own devices can have missed a checkpoint.
        if roots.is_certain() || 2 * devices.online().count() >= roots.newest.topology.devices.len() {
            store.root.check_devices_are_current(roots)?;
        }
        if is_writer {
            background::spawn("binding", &store, background::keep_watch)?;
        }
        Ok(store)
    }

    /// Makes sure that this database has the devices, before anything is acknowledged. `roots` are those on them.
    pub fn confirm(&self, roots: &Roots) -> Result<(), MetaError> {
        let Self { session, root, binder, lease, .. } = self;
        Newcomer { session, root, binder, lease }.confirm(roots)
    }

    /// Takes the operator's word that these absent devices will not come back.
    pub fn declare_lost(&self, lost: &[DeviceId]) -> Result<(), MetaError> {
        self.publisher.declare_lost(lost)
    }

    /// See `import::check_access`.
    pub fn check_access(address: &dyn Endpoint) -> Result<(), MetaError> {
        import::check_access(address)
    }

    /// See `import::import`.
    pub fn import(
        address: &dyn Endpoint,
        source: (&dyn KeyStore, &dyn RootStore),
        objects: &ObjectStore,
        cipher: &Cipher,
    ) -> Result<Root, MetaError> {
        import::import(address, source, objects, cipher)
    }

    /// See `import::drop_tables`.
    pub fn drop_tables(address: &dyn Endpoint, id: u64) -> Result<(), MetaError> {
        import::drop_tables(address, id)
    }

    /// See `binding::adopt_copy`.
    pub fn adopt_copy(
        address: &dyn Endpoint,
        devices: &Arc<Devices>,
        roots: &Roots,
    ) -> Result<bool, MetaError> {
        binding::adopt_copy(address, devices, roots)
    }
}

impl KeyStore for Postgres {
    fn read(&self, body: &mut dyn FnMut(&dyn View)) {
        let outcome = self.session.with_retries(|connection, _| self.patterns.read(connection, body));
        self.cache.note_passed();
        if let Err(error) = outcome {
            body(&Rows::new(Err(error)));
        }
    }

    fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Result<(), MetaError> {
        match self.session.is_upgraded() {
            true => Ok(self.groups.run_transaction(body)?),
            false => Ok(self.committer.run_transaction(body)?),
        }
    }

    fn read_as(&self, freshness: Freshness, body: &mut dyn FnMut(&dyn View)) {
        match self.session.is_upgraded().then(|| self.fetcher.read(freshness, body)) {
            Some(Ok(true)) => {}
            Some(Err(error)) => body(&Rows::new(Err(error))),
            Some(Ok(false)) | None => self.read(body),
        }
    }

    fn quiet_until(&self) -> Duration {
        self.cache.quiet_until()
    }

    fn shard(&self) -> Option<u32> {
        self.session.is_upgraded().then(|| self.session.epoch())
    }

    fn version(&self) -> u64 {
        self.lease.commits_anywhere()
    }
}

impl Durability for Postgres {
    fn checkpoint(&self) -> Result<(), MetaError> {
        self.publisher.write_checkpoint(false)
    }

    fn rewrite_checkpoints(&self) -> Result<(), MetaError> {
        let _leading = self.lease.lead()?;
        let newest_old = self.root.peek(Root::objects).pop();
        while newest_old.is_some_and(|old| self.root.peek(Root::objects).contains(&old)) {
            self.publisher.write_checkpoint(true)?;
        }
        Ok(())
    }

    fn checkpoint_pressure(&self) -> Pressure {
        if self.publisher.is_checkpoint_due() { Pressure::Due } else { Pressure::None }
    }

    fn checkpoint_size(&self) -> CheckpointSize {
        let bytes = self.root.peek(Root::checkpoint_bytes);
        CheckpointSize { bytes, rewrite_bytes: 2 * bytes }
    }

    fn unsaved_bytes(&self) -> u64 {
        self.publisher.unsaved_bytes()
    }

    /// Only the known root's objects. An older root on the devices is safe too, as nothing is freed until the
    /// known root has replaced it.
    fn needed_objects(&self) -> Vec<ObjectId> {
        self.root.peek(Root::objects).iter().map(|object| object.id).collect()
    }

    fn close(&self) -> Result<(), MetaError> {
        Ok(self.session.leave()?)
    }
}

impl RootStore for Postgres {
    fn opened_at(&self) -> Position {
        Position::in_database(self.root.get().database)
    }

    fn root(&self) -> Root {
        self.root.get()
    }

    fn set_topology(&self, topology: Topology) -> Result<(), MetaError> {
        self.publisher.publish_topology(topology)
    }

    fn set_secret(&self, secret: &Secret) -> Result<(), MetaError> {
        let cipher = self.root.cipher();
        let wrapped = cipher.wrapped(secret, self.objects.devices.pool).ok_or(MetaError::NotEncrypted)?;
        self.publisher.change_root(|root| root.wrapped_key = Some(wrapped))
    }

    fn upgrade(&self) -> Result<(), MetaError> {
        self.publisher.upgrade_root()
    }

    fn margin(&self) -> isize {
        self.objects.devices.online().count() as isize - 1
    }

    fn heal(&self) -> Result<(), MetaError> {
        self.publisher.publish_if_due()
    }

    fn scrub(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError> {
        self.publisher.scrub_roots()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // If this fails, the lease runs out by itself.
        let _ = self.session.leave();
    }
}
