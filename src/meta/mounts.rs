//! The mounts that share one store. One of them, the leader, heals, frees and checkpoints for all.

use std::sync::Arc;

use super::MetaError;
use crate::ids::ObjectId;

/// A mount that holds a lease. A command on a pool file counts as a mount while it runs.
pub struct Mount {
    /// The mount's epoch, which is never reused. It is in the id of each object that the mount writes.
    pub epoch: u32,
    pub host: String,
    pub is_leader: bool,
    /// The mount's objects up to this time are in the catalog, or never will be.
    pub(super) settled_microseconds: u64,
    /// The root that the mount follows, with no put left that began under an earlier one. A newcomer names
    /// the next root instead, to ask the leader for it.
    pub(super) root_sequence: u64,
    pub(super) wants_to_lead: bool,
    /// The number of the mount's last commit.
    pub(super) committed: u64,
    /// When the mount last renewed its lease, in microseconds by the database's clock.
    pub(super) renewed: i64,
    /// The mount runs the first release, which knows neither features nor bindings.
    pub is_of_first_release: bool,
}

/// A guard that keeps the role of leader from being handed on.
#[derive(Clone, Default)]
pub struct Leadership(pub(super) Arc<()>);

/// Membership and leadership among the mounts of one pool.
pub trait Mounts: Send + Sync {
    fn own_epoch(&self) -> u32;
    /// Fails for good once the others have given this mount up, or the database has forked or gone back.
    fn check_lease(&self) -> Result<(), MetaError>;
    /// Whether the database failed to answer when it was last asked.
    fn is_cut_off(&self) -> bool;
    /// The mounts that have a lease now. A mount that was listed before and is missing now can commit
    /// nothing.
    fn list(&self) -> Result<Vec<Mount>, MetaError>;
    /// Like `list`, for the leader. It first makes sure that no commit or root that the leader gave up on can
    /// still take effect.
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
    /// The role of leader, if this mount has it and no other wants it. For background work, which gives way
    /// to other mounts' commands.
    fn lead_if_leader(&self) -> Option<Leadership>;
}

impl Mount {
    /// Whether this mount may yet record the object, or refer to it. The caller must have seen the object
    /// before it listed the mount.
    pub fn may_need(&self, object: ObjectId) -> bool {
        object.epoch == self.epoch && object.microseconds > self.settled_microseconds
    }
}
