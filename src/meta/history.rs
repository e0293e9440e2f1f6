//! Sorts devices by the history that their root records are from.
//!
//! A history is its newest root, and every device that this root can have left behind: one with an
//! ancestor, or with an attempt that reached no majority. A device from before a fork is in both.

use super::held::Held;
use super::root::Root;
use crate::ids::DeviceId;

pub type Records = [(DeviceId, Held)];

#[derive(Clone)]
pub struct History {
    pub head: Root,
    /// The devices of this history, also those that have left the pool.
    pub devices: Vec<DeviceId>,
    /// Members that gave an intact record of this history.
    pub voters: Vec<DeviceId>,
    /// Members that answered, but with no record or a damaged one.
    pub damaged: Vec<DeviceId>,
}

/// Encrypted roots rank first, so that no single record can make an encrypted pool pass for a plain one.
fn rank(root: &Root) -> impl Ord + use<> {
    (root.wrapped_key.is_some(), root.version, root.promised_epoch)
}

/// How many devices may go back to an earlier state without the pool losing anything: the metadata's
/// tolerance.
fn metadata_tolerance(root: &Root) -> usize {
    root.topology.metadata_policy().layout.tolerance()
}

impl History {
    /// Every history among the records, the newest first.
    pub fn all_in(records: &Records) -> Vec<Self> {
        let newest = records.iter().filter_map(|(device, held)| Some((*device, held.best_root()?)));
        let mut unplaced: Vec<_> = newest.collect();
        let mut histories = Vec::new();
        while let Some(&(holder, head)) = unplaced.iter().max_by_key(|(_, root)| rank(root)) {
            let history = Self::of(head, records, &forgetful(head, records));
            unplaced.retain(|(device, _)| *device != holder && !history.devices.contains(device));
            histories.push(history);
        }
        histories
    }

    fn of(head: &Root, records: &Records, excluded: &[DeviceId]) -> Self {
        let belongs = |root: &Root| {
            !head.lineage.rejects(root.point())
                && (head.descends_from(root) || head.may_have_overtaken(root) && !has_won(root, records))
        };
        let own = records
            .iter()
            .filter(|(device, held)| !excluded.contains(device) && held.best_root().is_none_or(belongs));
        // A device that has left the pool has no say.
        let members = |has_root: bool| {
            let members = own.clone().filter(|(device, _)| head.topology.has(*device));
            members.filter(|(_, held)| held.root().is_some() == has_root).map(|(device, _)| *device).collect()
        };
        Self {
            voters: members(true),
            damaged: members(false),
            devices: own.map(|(device, _)| *device).collect(),
            head: head.clone(),
        }
    }

    /// Whether no device that is away can hold a later version that was acknowledged.
    pub fn is_certain(&self) -> bool {
        let topology = &self.head.topology;
        // When every device has been heard there is nothing to wait for, even if some lost their record.
        let all_heard = self.voters.len() + self.damaged.len() >= topology.devices.len()
            && self.damaged.len() <= metadata_tolerance(&self.head);
        self.voters.len() >= topology.majority() || all_heard
    }

    /// Whether enough of this history is here that it could be the pool which the owner means.
    fn is_a_contender(&self) -> bool {
        let needed = self.head.topology.policies().map(|policy| policy.layout.scheme.data()).min();
        self.is_certain() || self.voters.len() + self.damaged.len() >= needed.unwrap_or(1)
    }

    /// The position of the history that is plainly the pool's: it has a majority, and each other history has
    /// too few devices to be read, or was rejected before.
    pub fn undisputed(histories: &[Self]) -> Option<usize> {
        let beats = |winner: &Self, other: &Self| {
            winner.is_certain()
                && (!other.is_a_contender() || winner.head.lineage.rejects(other.head.point()))
        };
        let wins = |position: &usize| {
            let mut others = histories.iter().enumerate().filter(|(other, _)| other != position);
            others.all(|(_, other)| beats(&histories[*position], other))
        };
        let mut winners = (0..histories.len()).filter(wins);
        winners.next().filter(|_| winners.next().is_none())
    }
}

/// Whether a majority holds this very root, so that no later writer of its history can have missed it.
fn has_won(root: &Root, records: &Records) -> bool {
    let holds = |held: &Held| held.root().is_some_and(|held| held.point() == root.point());
    let holders = records.iter().filter(|(device, held)| root.topology.has(*device) && holds(held)).count();
    holders >= root.topology.majority() && holders > metadata_tolerance(root)
}

/// The members that promised `head` its epoch, but whose records lack that promise. Empty unless there are
/// too many to be merely stale. With that many, `head` was written on a copy of them, or they are the copy.
fn forgetful(head: &Root, records: &Records) -> Vec<DeviceId> {
    let has_forgotten = |(device, held): &&(DeviceId, Held)| {
        head.topology.has(*device)
            && !head.lineage.missed_claim.contains(device)
            && held.root().is_some()
            && held.promised_epoch < head.version.epoch
    };
    let devices: Vec<_> = records.iter().filter(has_forgotten).map(|(device, _)| *device).collect();
    // A root without a lineage does not say who promised, but a majority did. A database's epochs are not claimed.
    let is_proven = head.lineage.is_known() || devices.len() >= head.topology.majority();
    if is_proven && devices.len() > metadata_tolerance(head) && head.database.is_none() {
        devices
    } else {
        Vec::new()
    }
}
