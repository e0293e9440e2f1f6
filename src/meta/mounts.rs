//! The mounts that share one store. One of them, the leader, heals, frees and checkpoints for all.

use std::sync::Arc;

use super::MetaError;
use crate::ids::ObjectId;

/// One that holds a lease. A command on a pool file is one too, while it runs.
pub struct Mount {
    /// Never reused. It is in the id of each object that the mount writes.
    pub epoch: u32,
    pub host: String,
    pub is_leader: bool,
    /// Its objects up to this time are in the catalog, or never will be.
    pub(super) settled_microseconds: u64,
    /// It follows this root, and has no put left that began under an earlier one. A newcomer names the
    /// next root instead, to ask the leader for it.
    pub(super) root_sequence: u64,
    pub(super) wants_to_lead: bool,
    /// The number of its last commit.
    pub(super) committed: u64,
    /// When it last renewed its lease, in microseconds by the database's clock.
    pub(super) renewed: i64,
    /// It runs the release that knows neither features nor bindings.
    pub(super) is_of_first_release: bool,
}

/// The role of leader is not handed on while one of these lives.
#[derive(Clone, Default)]
pub struct Leadership(pub(super) Arc<()>);

/// Membership and leadership among the mounts of one pool.
pub trait Mounts: Send + Sync {
    fn own_epoch(&self) -> u32;
    /// Fails for good once the others have given this mount up, or the database has forked or gone back.
    fn check_lease(&self) -> Result<(), MetaError>;
    /// Whether the database failed to answer when it was last asked.
    fn is_cut_off(&self) -> bool;
    /// As of now. One that has been seen and is no longer listed can commit nothing.
    fn list(&self) -> Result<Vec<Mount>, MetaError>;
    /// The same for the leader, once nothing that it gave up on can still take effect.
    fn list_for_freeing(&self) -> Result<Vec<Mount>, MetaError>;
    /// Takes in the leader's newest root now, rather than within a second.
    fn catch_up(&self);
    /// Grows within a second of another mount's commit.
    fn commits_elsewhere(&self) -> u64;
    /// Grows within a second of another mount's coming or going.
    fn turnover(&self) -> u64;
    /// Whether each mount follows the present topology in all of its puts.
    fn is_topology_known_to_all(&self) -> Result<bool, MetaError>;
    /// Lists the devices again, if other mounts may have stored objects on them.
    fn see_new_objects(&self);
    /// Gives a slot to each device that another mount has added. Returns whether there were any.
    fn attach_new_devices(&self) -> std::io::Result<bool>;
    /// Makes this mount the leader, which may have to wait for another.
    fn lead(&self) -> Result<Leadership, MetaError>;
    /// For background work, which gives way to other mounts' commands.
    fn lead_if_leader(&self) -> Option<Leadership>;
}

impl Mount {
    /// Whether this mount may yet record the object, or refer to it. The object was seen before the mount was listed.
    pub fn may_need(&self, object: ObjectId) -> bool {
        object.epoch == self.epoch && object.microseconds > self.settled_microseconds
    }
}
