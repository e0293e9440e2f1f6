//! The leader's changes to the root record: checkpoints, topologies and keys.
//!
//! Each root goes to the database first, and then to the devices. So devices that are ahead of the
//! database show that it was restored from a backup.

use std::sync::Arc;
use std::time::Duration;

use super::binding::Binder;
use super::connection::Connection;
use super::known_root::KnownRoot;
use super::leader::Role;
use super::lease::{self, Lease};
use super::rows::Rows;
use super::session::Session;
use super::statement::{Begin, Statement};
use super::unsaved::Unsaved;
use super::value::{Value, column};
use super::{DatabaseError, END_OF_KEYS, nested};
use crate::clock::{self, awake};
use crate::ids::{DeviceId, ObjectId};
use crate::locks::{Mutex, rank};
use crate::meta::root::Version;
use crate::meta::{Changes, Direction, MetaError, Root, Roots, View, Visitor, checkpoint};
use crate::object::{ObjectStore, Topology};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);
/// Bounds the memory that a checkpoint takes.
const COMMITS_IN_A_CHECKPOINT: u64 = 20_000;
const MIN_STRETCH_BYTES: usize = 256 << 10;
const MAX_CONFLICTS: usize = 8;
const FOLLOWERS_WAIT: Duration = Duration::from_secs(5);

pub struct RootPublisher {
    session: Arc<Session>,
    root: Arc<KnownRoot>,
    objects: Arc<ObjectStore>,
    binder: Arc<Binder>,
    role: Arc<Role>,
    lease: Arc<Lease>,
    /// Held through each change to the root.
    publication: Mutex<Publication, rank::Publication>,
    unsaved: Unsaved,
}

#[derive(Default)]
struct Publication {
    /// The last root that this mount got a majority to accept, with the arrivals of devices and the turnover then.
    published: Option<(Version, u64, u64)>,
    /// The store's version at the last checkpoint, and when that was.
    checkpointed: Option<(u64, Duration)>,
}

impl RootPublisher {
    pub fn new(
        session: &Arc<Session>,
        root: &Arc<KnownRoot>,
        objects: &Arc<ObjectStore>,
        binder: &Arc<Binder>,
        role: &Arc<Role>,
        lease: &Arc<Lease>,
    ) -> Self {
        Self {
            session: session.clone(),
            root: root.clone(),
            objects: objects.clone(),
            binder: binder.clone(),
            role: role.clone(),
            lease: lease.clone(),
            publication: Mutex::default(),
            unsaved: Unsaved::default(),
        }
    }

    /// Fails unless this mount is the leader. Afterwards no root that it gave up on can still be stored.
    pub fn fence_abandoned_root(&self) -> Result<(), MetaError> {
        self.lock_root(&self.publication.lock()).map(drop)
    }

    /// As the leader, writes the root that a newcomer waits for.
    pub fn answer_newcomers(&self) -> Result<(), MetaError> {
        let is_wanted = || self.lease.wanted_sequence() > self.root.sequence();
        let Some(_leading) = is_wanted().then(|| self.role.lead_if_held()).flatten() else { return Ok(()) };
        let publication = &mut *self.publication.lock();
        if is_wanted() { self.change_root_in(publication, |_| (), |_| Ok(())) } else { Ok(()) }
    }

    /// Brings the known root up to date, and returns the next checkpoint's first key. Fails unless this mount
    /// leads.
    fn lock_root(&self, _: &Publication) -> Result<Vec<u8>, MetaError> {
        let known = self.root.sequence();
        let row = self
            .session
            .with_retries(|connection, _| {
                connection.query_and_commit(Statement::LockRootAsLeader, &[self.session.epoch().into()])
            })?
            .pop();
        let row = row.ok_or(DatabaseError::NotLeader)?;
        self.root.follow(&row, known)?;
        Ok(column(&row, 2)?)
    }

    /// Stores a root, and commits the connection's transaction. A checkpoint comes with its `next_key`.
    fn replace_root(
        &self,
        connection: &mut Connection,
        root: &Root,
        next_key: Option<&[u8]>,
    ) -> Result<(), DatabaseError> {
        let record = root.encode().map_err(|error| DatabaseError::Settings(error.to_string()))?;
        let parameters = [
            self.session.epoch().into(),
            record.into(),
            root.version.sequence.into(),
            next_key.map_or(Value::Null, Value::from),
        ];
        let own = connection.query_and_commit(Statement::StoreRootAsLeader, &parameters)?;
        if own.is_empty() { Err(DatabaseError::NotLeader) } else { Ok(()) }
    }

    fn publish(&self, publication: &mut Publication) -> Result<(), MetaError> {
        let (devices, root) = (&self.objects.devices, self.root.get());
        // A device that has come back has no current root, and a leader that was given up may have written an old one.
        let circumstances = (root.version, devices.arrivals(), self.lease.turnover());
        if publication.published != Some(circumstances) {
            self.binder.send(&root, &root.topology)?;
            publication.published = Some(circumstances);
        }
        Ok(())
    }

    pub fn publish_if_due(&self) -> Result<(), MetaError> {
        match self.role.volunteer().zip(self.publication.try_lock()) {
            Some((_leading, mut publication)) => self.publish(&mut publication),
            None => Ok(()),
        }
    }

    pub fn scrub_roots(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError> {
        let (_leading, mut publication) = (self.lease.lead()?, self.publication.lock());
        let roots = self.root.read_devices();
        publication.published = None;
        self.publish(&mut publication)?;
        Ok(roots
            .map(|roots| roots.damaged)
            .unwrap_or_default()
            .into_iter()
            .map(|device| (device, "root record"))
            .collect())
    }

    pub fn change_root(&self, edit: impl FnOnce(&mut Root)) -> Result<(), MetaError> {
        let _leading = self.lease.lead()?;
        self.change_root_in(&mut self.publication.lock(), edit, |_| Ok(()))
    }

    /// `check` runs in the transaction that stores the root.
    fn change_root_in(
        &self,
        publication: &mut Publication,
        edit: impl FnOnce(&mut Root),
        check: impl Fn(&mut Connection) -> Result<(), DatabaseError>,
    ) -> Result<(), MetaError> {
        self.lock_root(publication)?;
        // The present root goes out first, so that no root on the devices is two changes from the next.
        self.publish(publication)?;
        let (before, root) = (self.objects.topology(), self.binder.next_root(edit));
        if root.topology.devices.len() > before.devices.len() {
            // The new device gets the present root first, so that it has a vote as soon as any root counts
            // it.
            let present = self.root.get();
            self.binder.send(&present, &root.topology)?;
        }
        self.store_root(&root, check)?;
        // The root is sent before it is adopted, as adopting it lets go of a device that is leaving.
        let published = self.binder.send(&root, &before);
        if published.is_ok() && *before == root.topology {
            publication.published = publication.published.map(|(_, came, went)| (root.version, came, went));
        }
        self.root.adopt(root);
        published
    }

    fn store_root(
        &self,
        root: &Root,
        check: impl Fn(&mut Connection) -> Result<(), DatabaseError>,
    ) -> Result<(), DatabaseError> {
        let store = || {
            self.session.once(|connection| {
                connection.begin(Begin::ReadCommitted);
                check(connection)?;
                self.replace_root(connection, root, None)
            })
        };
        // An upgrade needs the tables to itself for a moment, and may deadlock with other mounts' commits.
        let mut attempts = std::iter::repeat_with(store).take(MAX_CONFLICTS);
        attempts
            .find(|outcome| !matches!(outcome, Err(DatabaseError::Conflict)))
            .unwrap_or(Err(DatabaseError::Conflict))
    }

    /// Fails while a mount runs the first release, which cannot read an upgraded root. Locking `mounts` is
    /// enough, as a newcomer reads the root after it has made its row.
    pub fn upgrade_root(&self) -> Result<(), MetaError> {
        let _leading = self.lease.lead()?;
        self.change_root_in(&mut self.publication.lock(), Root::upgrade, |connection| {
            connection.query(Statement::LockMounts, &[])?;
            let old = lease::list(connection)?.into_iter().find(|mount| mount.is_of_first_release);
            old.map_or(Ok(()), |mount| Err(DatabaseError::OldMount(mount.host)))?;
            if self.session.is_upgraded() {
                Ok(())
            } else {
                connection.query(Statement::UpgradeTables, &[]).map(drop)
            }
        })?;
        // This mount learns of the new format with its next answer.
        self.lease.list().map(drop)
    }

    pub fn publish_topology(&self, topology: Topology) -> Result<(), MetaError> {
        self.change_root(|root| root.topology = topology)?;
        // The wait keeps the other mounts from meeting a policy that they do not know.
        self.await_followers().map(drop)
    }

    /// Takes the operator's word that these absent devices will not come back.
    pub fn declare_lost(&self, lost: &[DeviceId]) -> Result<(), MetaError> {
        let (_leading, mut publication) = (self.lease.lead()?, self.publication.lock());
        self.lock_root(&publication)?;
        let mut roots = Roots::of_new_pool(self.root.get());
        roots.declare_lost(lost);
        let root = self.binder.next_root(|root| *root = roots.newest);
        self.store_root(&root, |_| Ok(()))?;
        self.root.adopt(root);
        self.publish(&mut publication)
    }

    /// Returns whether the other mounts have all taken in the present root within a few seconds.
    pub fn await_followers(&self) -> Result<bool, MetaError> {
        let (started, sequence) = (awake(), self.root.sequence());
        while self
            .lease
            .list()?
            .iter()
            .any(|mount| mount.root_sequence < sequence && mount.epoch != self.session.epoch())
        {
            if awake() - started > FOLLOWERS_WAIT {
                return Ok(false);
            }
            clock::sleep(Duration::from_millis(50));
        }
        Ok(true)
    }

    pub fn unsaved_bytes(&self) -> u64 {
        self.unsaved.bytes(self.newest_checkpoint(), self.lease.committed_bytes())
    }

    fn newest_checkpoint(&self) -> Option<ObjectId> {
        self.root.peek(|root| root.checkpoints.last().map(|object| object.id))
    }

    pub fn is_checkpoint_due(&self) -> bool {
        let is_due = |(version, when): (u64, Duration)| {
            let commits = self.lease.commits_anywhere() - version;
            commits >= COMMITS_IN_A_CHECKPOINT || commits > 0 && awake() - when >= CHECKPOINT_INTERVAL
        };
        self.publication.try_lock().is_some_and(|publication| publication.checkpointed.is_none_or(is_due))
    }

    /// On success a majority of the devices has all that was committed before the call.
    pub fn write_checkpoint(&self, is_forced: bool) -> Result<(), MetaError> {
        self.session.retrying(|| self.try_checkpoint(is_forced))
    }

    fn try_checkpoint(&self, is_forced: bool) -> Result<(), MetaError> {
        let (_leading, mut publication) = (self.lease.lead()?, self.publication.lock());
        let (from_key, version) = (self.lock_root(&publication)?, self.lease.commits_anywhere());
        // The present root goes out first, so that the database is never two roots ahead, and a rival
        // shows before an object is written.
        self.publish(&mut publication)?;
        let committed_bytes = self.lease.committed_bytes();
        let root = self.session.once(|connection| {
            connection.begin(Begin::LongSnapshot);
            nested(self.checkpoint_in(connection, &from_key, is_forced))
        })??;
        root.into_iter().for_each(|root| self.root.adopt(root));
        self.unsaved.note_checkpoint(self.newest_checkpoint(), committed_bytes);
        // The root goes out even if nothing has changed, as a former leader may have woken and written an old root.
        publication.published = None;
        self.publish(&mut publication)?;
        publication.checkpointed = Some((version, awake()));
        Ok(())
    }

    fn checkpoint_in(
        &self,
        connection: &mut Connection,
        from_key: &[u8],
        is_forced: bool,
    ) -> Result<Option<Root>, MetaError> {
        let mut changes = Changes::default();
        let changed =
            if self.session.is_upgraded() { Statement::ChangedSinceUpgrade } else { Statement::Changed };
        for row in connection.query(changed, &[])? {
            changes
                .set(column::<Vec<u8>>(&row, 0)?.into(), column::<Option<Vec<u8>>>(&row, 1)?.map(Into::into));
        }
        if changes.is_empty() && !is_forced {
            return Ok(None);
        }
        let cipher = self.root.cipher();
        let scan = |visit: &mut Visitor| {
            Rows::new(Ok(connection)).scan(from_key, END_OF_KEYS, Direction::Ascending, visit)
        };
        let written =
            checkpoint::store(&self.objects, &cipher, &changes, (from_key, MIN_STRETCH_BYTES), scan)?;
        let next_key = &written.stamp.next_key;
        let root = self.binder.next_root(|root| written.add_to(root));
        self.replace_root(connection, &root, Some(next_key))?;
        Ok(Some(root))
    }
}
