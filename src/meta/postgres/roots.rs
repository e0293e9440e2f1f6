//! The leader's changes to the root record: checkpoints, topologies and keys.
//!
//! Each goes to the database first, and then to the devices. So devices that are ahead of the
//! database show that it was restored from a backup.

use std::time::{Duration, Instant};

use tokio_postgres::Row;

use super::connection::{Begin, Connection, column};
use super::rows::Rows;
use super::{DatabaseError, END_OF_KEYS, FORMAT, Postgres, binding, lease, nested};
use crate::format::FormatError;
use crate::ids::DeviceId;
use crate::meta::root::Version;
use crate::meta::{Changes, Direction, KeyStore, MetaError, Mounts, Root, Roots, View, Visitor, checkpoint};
use crate::object::Topology;

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);
/// Bounds the memory that a checkpoint takes.
const COMMITS_IN_A_CHECKPOINT: u64 = 20_000;
const MIN_STRETCH_BYTES: usize = 256 << 10;
const FOLLOWERS_WAIT: Duration = Duration::from_secs(5);

const CHANGED: &str = "
    SELECT key, value FROM (SELECT DISTINCT key FROM {schema}.changed) AS keys LEFT JOIN {schema}.entries USING (key)";
/// As a write, it waits for one that is under way, and makes one that is late fail.
const LOCK_ROOT: &str =
    "UPDATE {schema}.pool SET keeper = keeper WHERE keeper = $1 RETURNING format, root, next_key";
/// Only the changes that the transaction has seen are forgotten.
const REPLACE: &str = "
    WITH own AS (
        UPDATE {schema}.pool SET root = $2, root_sequence = $3, next_key = coalesce($4, next_key)
        WHERE keeper = $1 AND root_sequence + 1 = $3 RETURNING keeper
    ), forgotten AS (
        DELETE FROM {schema}.changed WHERE $4::bytea IS NOT NULL AND EXISTS (SELECT FROM own)
    )
    SELECT keeper FROM own";

#[derive(Default)]
pub struct Publication {
    /// The last root that this mount got a majority to accept, with the arrivals of devices and the turnover then.
    published: Option<(Version, u64, u64)>,
    /// The store's version at the last checkpoint, and when that was.
    checkpointed: Option<(u64, Instant)>,
}

pub fn read(connection: &mut Connection) -> Result<Row, DatabaseError> {
    connection.query("SELECT format, root FROM {schema}.pool", &[])?.pop().ok_or(DatabaseError::Damaged)
}

pub fn read_unless_at(connection: &mut Connection, sequence: u64) -> Result<Option<Row>, DatabaseError> {
    let sql = "SELECT format, root FROM {schema}.pool WHERE root_sequence <> $1";
    Ok(connection.query(sql, &[&sequence.cast_signed()])?.pop())
}

/// The root in a row of `pool`, with the key of `known`.
pub fn decode(row: &Row, known: &Root) -> Result<Root, MetaError> {
    let found: i64 = column(row, 0)?;
    if found != FORMAT {
        return Err(FormatError::UnknownVersion {
            name: "database",
            found: found as u16,
            known: FORMAT as u16,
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

impl Postgres {
    /// Takes in a root that was read after the one with `known_sequence`.
    pub(super) fn follow(&self, row: &Row, known_sequence: u64) -> Result<(), MetaError> {
        let root = decode(row, &self.root.read())?;
        if root.version.sequence < known_sequence {
            return Err(self.witness.end_lease(DatabaseError::Rewound).into());
        }
        self.adopt(root);
        Ok(())
    }

    fn adopt(&self, root: Root) {
        let mut own = self.root.write();
        if root.version > own.version {
            self.objects.devices.connector().set_epoch(root.promised_epoch);
            if root.topology != own.topology {
                self.objects.set_topology(root.topology.clone());
            }
            *own = root;
        }
    }

    /// Fails unless this mount is the leader, and else brings its root up to date. Returns the next checkpoint's first key.
    pub(super) fn lock_root(&self, _: &Publication) -> Result<Vec<u8>, MetaError> {
        let known = self.root.read().version.sequence;
        let row = self
            .with_retries(|connection, _| connection.query_and_commit(LOCK_ROOT, &[&i64::from(self.epoch)]))?
            .pop();
        let row = row.ok_or(DatabaseError::NotLeader)?;
        self.follow(&row, known)?;
        Ok(column(&row, 2)?)
    }

    /// The present root must have reached a majority.
    pub(super) fn next_root(&self, edit: impl FnOnce(&mut Root)) -> Root {
        let mut root = self.root.read().clone();
        edit(&mut root);
        root.advance_to(root.version.sequence + 1);
        binding::bind(&mut root, *self.server.lock(), &self.objects.devices);
        root
    }

    /// Ends the connection's transaction. A checkpoint comes with its `next_key`.
    fn replace_root(
        &self,
        connection: &mut Connection,
        root: &Root,
        next_key: Option<&[u8]>,
    ) -> Result<(), DatabaseError> {
        let record = root.encode().map_err(|error| DatabaseError::Settings(error.to_string()))?;
        let (epoch, sequence) = (i64::from(self.epoch), root.version.sequence.cast_signed());
        let own = connection.query_and_commit(REPLACE, &[&epoch, &record, &sequence, &next_key])?;
        if own.is_empty() { Err(DatabaseError::NotLeader) } else { Ok(()) }
    }

    fn publish(&self, publication: &mut Publication) -> Result<(), MetaError> {
        let (devices, root) = (&self.objects.devices, self.root.read().clone());
        // A device that has come back has no current root, and a leader that was given up may have written an old one.
        let circumstances = (root.version, devices.arrivals(), self.turnover());
        if publication.published != Some(circumstances) {
            self.send(&root, &root.topology)?;
            publication.published = Some(circumstances);
        }
        Ok(())
    }

    pub(super) fn publish_if_due(&self) -> Result<(), MetaError> {
        match self.lead_if_leader().zip(self.publication.try_lock()) {
            Some((_leading, mut publication)) => self.publish(&mut publication),
            None => Ok(()),
        }
    }

    pub(super) fn scrub_roots(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError> {
        let (_leading, mut publication) = (self.lead()?, self.publication.lock());
        let roots = self.read_devices();
        publication.published = None;
        self.publish(&mut publication)?;
        Ok(roots
            .map(|roots| roots.damaged)
            .unwrap_or_default()
            .into_iter()
            .map(|device| (device, "root record"))
            .collect())
    }

    pub(super) fn change_root(&self, edit: impl FnOnce(&mut Root)) -> Result<(), MetaError> {
        let _leading = self.lead()?;
        self.change_root_in(&mut self.publication.lock(), edit, |_| Ok(()))
    }

    /// `check` runs in the transaction that stores the root.
    pub(super) fn change_root_in(
        &self,
        publication: &mut Publication,
        edit: impl FnOnce(&mut Root),
        check: impl Fn(&mut Connection) -> Result<(), DatabaseError>,
    ) -> Result<(), MetaError> {
        self.lock_root(publication)?;
        // So that no root on the devices is two changes from the next.
        self.publish(publication)?;
        let (before, root) = (self.objects.topology(), self.next_root(edit));
        if root.topology.devices.len() > before.devices.len() {
            // The newcomer gets the present root first, so that it has a vote as soon as any root counts it.
            let present = self.root.read().clone();
            self.send(&present, &root.topology)?;
        }
        self.store_root(&root, check)?;
        // Before it is adopted, which lets go of a device that is leaving.
        let published = self.send(&root, &before);
        if published.is_ok() && *before == root.topology {
            publication.published = publication.published.map(|(_, came, went)| (root.version, came, went));
        }
        self.adopt(root);
        published
    }

    fn store_root(
        &self,
        root: &Root,
        check: impl Fn(&mut Connection) -> Result<(), DatabaseError>,
    ) -> Result<(), DatabaseError> {
        self.once(|connection| {
            connection.begin(Begin::ReadCommitted);
            check(connection)?;
            self.replace_root(connection, root, None)
        })
    }

    /// The first release cannot read the upgraded root, which each mount does after it has made its row.
    pub(super) fn upgrade_root(&self) -> Result<(), MetaError> {
        let _leading = self.lead()?;
        self.change_root_in(&mut self.publication.lock(), Root::upgrade, |connection| {
            connection.run("LOCK TABLE {schema}.mounts IN SHARE ROW EXCLUSIVE MODE")?;
            let old = lease::list(connection)?.into_iter().find(|mount| mount.is_of_first_release);
            old.map_or(Ok(()), |mount| Err(DatabaseError::OldMount(mount.host)))
        })
    }

    pub(super) fn publish_topology(&self, topology: Topology) -> Result<(), MetaError> {
        self.change_root(|root| root.topology = topology)?;
        // So that no mount meets a policy that it does not know.
        self.await_followers().map(drop)
    }

    /// Takes the operator's word that these absent devices will not come back.
    pub fn declare_lost(&self, lost: &[DeviceId]) -> Result<(), MetaError> {
        let (_leading, mut publication) = (self.lead()?, self.publication.lock());
        self.lock_root(&publication)?;
        let mut roots = Roots::of_new_pool(self.root.read().clone());
        roots.declare_lost(lost);
        let root = self.next_root(|root| *root = roots.newest);
        self.store_root(&root, |_| Ok(()))?;
        self.adopt(root);
        self.publish(&mut publication)
    }

    /// Returns whether they have all taken in the present root within a few seconds.
    pub(super) fn await_followers(&self) -> Result<bool, MetaError> {
        let (started, sequence) = (Instant::now(), self.root.read().version.sequence);
        while self.list()?.iter().any(|mount| mount.root_sequence < sequence && mount.epoch != self.epoch) {
            if started.elapsed() > FOLLOWERS_WAIT {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(true)
    }

    pub(super) fn is_checkpoint_due(&self) -> bool {
        let is_due = |(version, when): (u64, Instant)| {
            let commits = self.version() - version;
            commits >= COMMITS_IN_A_CHECKPOINT || commits > 0 && when.elapsed() >= CHECKPOINT_INTERVAL
        };
        self.publication.try_lock().is_some_and(|publication| publication.checkpointed.is_none_or(is_due))
    }

    /// On success a majority of the devices has all that was committed before the call.
    pub(super) fn write_checkpoint(&self, is_forced: bool) -> Result<(), MetaError> {
        let (_leading, mut publication) = (self.lead()?, self.publication.lock());
        let (from_key, version) = (self.lock_root(&publication)?, self.version());
        // So that a database is never two roots ahead, and learns of a rival before it writes an object.
        self.publish(&mut publication)?;
        let root = self.once(|connection| {
            connection.begin(Begin::LongSnapshot);
            nested(self.checkpoint_in(connection, &from_key, is_forced))
        })??;
        root.into_iter().for_each(|root| self.adopt(root));
        // Even if nothing has changed, as a former leader may have woken and written an old root.
        publication.published = None;
        self.publish(&mut publication)?;
        publication.checkpointed = Some((version, Instant::now()));
        Ok(())
    }

    fn checkpoint_in(
        &self,
        connection: &mut Connection,
        from_key: &[u8],
        is_forced: bool,
    ) -> Result<Option<Root>, MetaError> {
        let mut changes = Changes::default();
        for row in connection.query(CHANGED, &[])? {
            changes
                .set(column::<Vec<u8>>(&row, 0)?.into(), column::<Option<Vec<u8>>>(&row, 1)?.map(Into::into));
        }
        if changes.is_empty() && !is_forced {
            return Ok(None);
        }
        let cipher = self.root.read().cipher.clone();
        let scan = |visit: &mut Visitor| {
            Rows::new(Ok(connection)).scan(from_key, END_OF_KEYS, Direction::Ascending, visit)
        };
        let written =
            checkpoint::store(&self.objects, &cipher, &changes, (from_key, MIN_STRETCH_BYTES), scan)?;
        let next_key = &written.stamp.next_key;
        let root = self.next_root(|root| written.add_to(root));
        self.replace_root(connection, &root, Some(next_key))?;
        Ok(Some(root))
    }
}
