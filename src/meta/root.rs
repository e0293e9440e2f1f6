//! The root record, on every device: the topology, the checkpoints, the journal and the epoch.
//!
//! A writer first gets a majority to promise it a new epoch, and only then writes versions in that
//! epoch. So within one history, the highest version on any majority includes all that was acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::MetaError;
use super::held::Held;
use super::lineage::{Lineage, Point};
use crate::archive::ObjectInfo;
use crate::cipher::{Cipher, Purpose, Secret, WrappedKey};
use crate::device::{Device, DeviceError};
use crate::format::root::{DAMAGED, Record, Signature, Tail};
use crate::format::{Binding, Features, FormatError, v1};
use crate::ids::{DeviceId, ObjectId, PoolId};
use crate::object::Topology;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub epoch: u32,
    pub sequence: u64,
}

#[derive(Clone)]
pub struct Root {
    pub pool: PoolId,
    pub name: String,
    pub features: Features,
    /// A device with this root takes no record from a writer with a lower epoch.
    pub promised_epoch: u32,
    pub version: Version,
    pub(super) lineage: Lineage,
    pub topology: Topology,
    /// Oldest first.
    pub checkpoints: Vec<ObjectInfo>,
    /// The second copy of each checkpoint that has one, by the id of the first.
    pub checkpoint_copies: BTreeMap<ObjectId, ObjectInfo>,
    /// The checkpoint at which the unfinished lap over all keys began.
    pub lap_start: usize,
    /// Where the journal named after `version` is. Empty after a clean close.
    pub journal_devices: Vec<DeviceId>,
    /// Names the pool's schema in PostgreSQL, while its newest metadata is there.
    pub database: Option<u64>,
    pub binding: Option<Binding>,
    /// `None` for a pool without encryption.
    pub wrapped_key: Option<WrappedKey>,
    /// The data key, once the record has been unlocked.
    pub cipher: Cipher,
    /// The signature of the record that this root was decoded from.
    pub(super) signature: Arc<Signature>,
}

impl Root {
    /// A device's current record, or `Ok(None)` when it has none.
    pub fn read(device: &dyn Device, pool: PoolId) -> Result<Option<Result<Self, FormatError>>, DeviceError> {
        Ok(Held::read(device, pool)?.current)
    }

    pub fn of_new_pool(pool: PoolId, name: String, topology: Topology) -> Self {
        let mut root = Self {
            pool,
            name,
            features: Features::default(),
            promised_epoch: 0,
            version: Version::default(),
            lineage: Lineage::default(),
            topology,
            checkpoints: Vec::new(),
            checkpoint_copies: BTreeMap::new(),
            lap_start: 0,
            journal_devices: Vec::new(),
            database: None,
            binding: None,
            wrapped_key: None,
            cipher: Cipher::default(),
            signature: Arc::default(),
        };
        root.upgrade();
        root
    }

    /// Turns on the features of this release.
    pub fn upgrade(&mut self) {
        self.features.turn_all_on();
    }

    pub(super) fn point(&self) -> Point {
        Point { version: self.version, writer: self.lineage.writer }
    }

    /// Turns this root into its successor, in the promised epoch. A majority must have accepted this root.
    pub(super) fn advance_to(&mut self, sequence: u64) {
        let parent = self.point();
        if self.promised_epoch != self.version.epoch {
            self.lineage.add_ancestor(parent);
            self.lineage.missed_claim.clear();
        }
        self.lineage.parent = Some(parent);
        self.version = Version { epoch: self.promised_epoch, sequence };
    }

    /// Whether `other` is this root, or one that led to it.
    pub(super) fn descends_from(&self, other: &Self) -> bool {
        self.lineage.passes_through(self.point(), other.point())
    }

    /// Whether `other` may be an earlier attempt at a root of this line, which reached no majority.
    pub(super) fn may_have_overtaken(&self, other: &Self) -> bool {
        let branches_off = |parent| self.lineage.passes_through(self.point(), parent);
        let is_earlier = other.version.epoch < self.version.epoch;
        is_earlier && other.lineage.parent.is_some_and(branches_off)
    }

    /// Gives a new pool a data key.
    pub fn encrypt(&mut self, secret: &Secret) {
        self.cipher = Cipher::generate();
        self.wrapped_key = self.cipher.wrapped(secret, self.pool);
    }

    /// Whether the record was signed with this key. Always true for a pool without encryption.
    pub(super) fn is_written_with(&self, cipher: &Cipher) -> bool {
        let Signature { signed, tag } = &*self.signature;
        !cipher.is_on() || cipher.decrypt(Purpose::Root, signed, &mut tag.clone()).is_some()
    }

    pub(super) fn check_unlocked(&self) -> Result<(), MetaError> {
        if self.wrapped_key.is_some() == self.cipher.is_on() { Ok(()) } else { Err(MetaError::WrongKey) }
    }

    pub(super) fn add_checkpoint(&mut self, object: ObjectInfo, ends_lap: bool) {
        self.checkpoints.push(object);
        if ends_lap {
            for dropped in self.checkpoints.drain(..self.lap_start) {
                self.checkpoint_copies.remove(&dropped.id);
            }
            self.lap_start = self.checkpoints.len();
        }
    }

    /// Every object that holds metadata. The newest checkpoint is the last.
    pub fn objects(&self) -> Vec<ObjectInfo> {
        self.checkpoint_copies.values().chain(&self.checkpoints).copied().collect()
    }

    /// The other copy of either copy of a checkpoint.
    pub fn copy_of(&self, object: ObjectId) -> Option<ObjectInfo> {
        let is_first =
            |first: &&ObjectInfo| self.checkpoint_copies.get(&first.id).is_some_and(|copy| copy.id == object);
        self.checkpoint_copies.get(&object).or(self.checkpoints.iter().find(is_first)).copied()
    }

    /// The size of the checkpoints, counting one copy of each.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoints.iter().map(|object| u64::from(object.length)).sum()
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, MetaError> {
        self.check_unlocked()?;
        self.features.check_writable()?;
        Ok(self.record().encode(|signed| {
            let mut tag = Vec::new();
            self.cipher.encrypt(Purpose::Root, signed, &mut tag, |_| ());
            tag
        }))
    }

    pub(super) fn record(&self) -> Record {
        let numbers = |devices: &[DeviceId]| devices.iter().map(|device| device.0).collect();
        let points = |points: &[Point]| points.iter().copied().map(Into::into).collect();
        let body = v1::Root {
            pool: self.pool.0,
            name: self.name.clone(),
            promised_epoch: self.promised_epoch,
            version: (self.version.epoch, self.version.sequence),
            topology: (&self.topology).into(),
            checkpoints: self.checkpoints.iter().copied().map(Into::into).collect(),
            lap_start: self.lap_start as u64,
            journal_devices: numbers(&self.journal_devices),
            database: self.database,
            wrapped_key: self.wrapped_key.clone().map(Into::into),
            tag: Vec::new(),
        };
        let copies = self.checkpoint_copies.iter().map(|(&first, &copy)| (first.into(), copy.into()));
        let tail = Tail {
            writer: self.lineage.writer,
            ancestors: points(&self.lineage.ancestors),
            parent: self.lineage.parent.map(Into::into),
            missed_claim: numbers(&self.lineage.missed_claim),
            rejected: points(&self.lineage.rejected),
            checkpoint_copies: copies.collect(),
            binding: self.binding.clone(),
            topology: (&self.topology).into(),
        };
        Record { features: self.features.clone(), body, tail }
    }

    pub(super) fn decode(bytes: &[u8], pool: PoolId) -> Result<Self, FormatError> {
        let (Record { features, body, tail }, signature, _) = Record::decode(bytes)?;
        let devices = |numbers: Vec<u16>| numbers.into_iter().map(DeviceId).collect();
        let points = |points: Vec<_>| points.into_iter().map(Point::from).collect();
        let object = |stored| ObjectInfo::try_from(stored).map_err(|_| DAMAGED);
        let copies =
            tail.checkpoint_copies.into_iter().map(|(first, copy)| Ok((first.into(), object(copy)?)));
        let root = Self {
            pool: PoolId(body.pool),
            name: body.name,
            features,
            promised_epoch: body.promised_epoch,
            version: Version { epoch: body.version.0, sequence: body.version.1 },
            lineage: Lineage {
                writer: tail.writer,
                ancestors: points(tail.ancestors),
                parent: tail.parent.map(Point::from),
                missed_claim: devices(tail.missed_claim),
                rejected: points(tail.rejected),
            },
            topology: (body.topology, tail.topology).try_into().map_err(|_| DAMAGED)?,
            checkpoints: body.checkpoints.into_iter().map(object).collect::<Result<_, _>>()?,
            checkpoint_copies: copies.collect::<Result<_, FormatError>>()?,
            lap_start: body.lap_start.try_into().map_err(|_| DAMAGED)?,
            journal_devices: devices(body.journal_devices),
            database: body.database,
            binding: tail.binding,
            wrapped_key: body.wrapped_key.map(Into::into),
            cipher: Cipher::default(),
            signature: signature.into(),
        };
        let is_sound = root.pool == pool
            && root.topology.is_well_formed()
            && root.lap_start <= root.checkpoints.len()
            && root.promised_epoch < u32::MAX;
        if is_sound { Ok(root) } else { Err(DAMAGED) }
    }
}
