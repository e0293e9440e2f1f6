//! Begins and ends the rewriting of volumes.
//!
//! A transition's row and the freeze of its volumes are set in one transaction, and cleared in one.

use std::sync::Arc;
use std::time::Duration;

use super::revert::revert;
use crate::fs::coherence::{Holds, Invalidator, Outdated};
use crate::fs::data::{Need, WritePath};
use crate::fs::history::outdated_since;
use crate::fs::namespace::schema::{self, Tally, Transition, Work};
use crate::fs::namespace::snapshot::{self, SnapshotId};
use crate::fs::namespace::steps::GoesOn;
use crate::fs::namespace::{InodeId, Namespace, Transaction, VolumeId};
use crate::fs::space::{Admission, WriteGate};
use crate::fs::{FsError, Parts};
use crate::ids::PolicyId;
use crate::meta::{Mounts, View};
use crate::object::ObjectStore;

/// Long enough for each mount of a shared pool to see a transition, and to show its readers the snapshot.
const NOTICE_WAIT: Duration = Duration::from_millis(1500);

/// One transition, as its row has it.
#[derive(Clone)]
pub struct Rewrite {
    pub volume: VolumeId,
    pub frozen: Vec<VolumeId>,
    pub shown: SnapshotId,
    pub work: Work,
}

/// The inodes that a transaction has left without a name, and those that it has given one again.
#[derive(Default)]
pub struct Fates(Vec<(InodeId, bool)>);

pub struct Rewriter {
    pub(super) namespace: Arc<Namespace>,
    objects: Arc<ObjectStore>,
    mounts: Arc<dyn Mounts>,
    write_path: Arc<dyn WritePath>,
    holds: Arc<Holds>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    invalidator: Arc<Invalidator>,
}

impl Fates {
    pub fn note_orphaned(&mut self, id: InodeId) {
        self.0.push((id, true));
    }

    pub fn note_revived(&mut self, id: InodeId) {
        self.0.push((id, false));
    }
}

impl Rewrite {
    pub fn load(view: &dyn View, volume: VolumeId) -> Result<Option<Self>, FsError> {
        Ok(match schema::transitions().get(view, &volume)? {
            Some(Transition::Rewriting { frozen, shown, work }) => Some(Self { volume, frozen, shown, work }),
            _ => None,
        })
    }

    /// Writes the transition's row, and freezes its volumes as its work needs.
    pub fn save(&self, transaction: &mut Transaction) -> Result<(), FsError> {
        let Self { volume, frozen, shown, work } = self.clone();
        let freeze = work.freeze();
        frozen
            .iter()
            .try_for_each(|id| Tally::edit(transaction, *id, |tally| tally.freeze = Some(freeze)))?;
        schema::transitions().put(transaction, &volume, &Transition::Rewriting { frozen, shown, work });
        Ok(())
    }

    /// Lets a transaction change the frozen volumes. Fails if another has taken the transition over.
    pub fn enter(&self, transaction: &mut Transaction) -> Result<(), FsError> {
        let is_same = |now: &Self| match (&now.work, &self.work) {
            _ if now.shown != self.shown => false,
            (Work::Receiving(now), Work::Receiving(own)) => now.attempt == own.attempt,
            (now, own) => now == own,
        };
        Self::load(transaction, self.volume)?.filter(is_same).ok_or(FsError::TakenOver)?;
        transaction.pass_freeze();
        Ok(())
    }
}

impl Rewriter {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            objects: parts.objects.clone(),
            mounts: parts.mounts.clone(),
            write_path: parts.write_path.clone(),
            holds: parts.holds.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            invalidator: parts.invalidator.clone(),
        }
    }

    /// Freezes the volumes of the rewrite that `plan` gives. The caller has claimed its volume.
    pub fn begin(
        &self,
        plan: impl Fn(&mut Transaction) -> Result<Rewrite, FsError>,
    ) -> Result<Rewrite, FsError> {
        self.admission.admit(InodeId::ROOT, Need::Freeing)?;
        self.write_path.publish(None)?;
        let has_others = self.mounts.list()?.len() > 1;
        let rewrite = self.namespace.change(|transaction| {
            let rewrite = plan(transaction)?;
            rewrite.frozen.iter().try_for_each(|id| Tally::load(transaction, *id)?.check_thawed())?;
            rewrite.save(transaction).map(|()| rewrite)
        })?;
        if has_others {
            crate::clock::sleep(NOTICE_WAIT);
        }
        Ok(rewrite)
    }

    /// Makes the rows as they are the volume's state. `last` runs in the same transaction, once it is thawed.
    pub fn complete<T>(
        &self,
        rewrite: &Rewrite,
        last: impl Fn(&mut Transaction) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        self.thaw(rewrite, outdated_since(&self.namespace, &rewrite.frozen, rewrite.shown)?, last)
    }

    /// Brings the rows back to what is shown, and thaws the volumes.
    pub fn revert(&self, rewrite: &Rewrite, goes_on: GoesOn) -> Result<(), FsError> {
        let reverting = Rewrite { work: Work::Reverting, ..rewrite.clone() };
        if rewrite.work != Work::Reverting {
            self.gate.admit_freeing()?;
            self.namespace.change(|transaction| {
                rewrite.enter(transaction).and_then(|()| reverting.save(transaction))
            })?;
        }
        // The changed rows are listed first, as a row loses its version once it is back as it was.
        let outdated = outdated_since(&self.namespace, &rewrite.frozen, rewrite.shown)?;
        match revert(self, &reverting, goes_on) {
            Ok(()) => self.thaw(&reverting, outdated, |_| Ok(())),
            Err(error) => {
                self.invalidator.postpone(outdated);
                Err(error)
            }
        }
    }

    fn thaw<T>(
        &self,
        rewrite: &Rewrite,
        outdated: Outdated,
        last: impl Fn(&mut Transaction) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let end = |transaction: &mut Transaction| {
            rewrite.enter(transaction)?;
            schema::transitions().delete(transaction, &rewrite.volume);
            rewrite
                .frozen
                .iter()
                .try_for_each(|id| Tally::edit(transaction, *id, |tally| tally.freeze = None))?;
            let value = last(transaction)?;
            if schema::snapshots()
                .get(transaction, &rewrite.shown)?
                .is_some_and(|shown| shown.name.is_empty())
            {
                snapshot::delete(transaction, rewrite.shown, self.namespace.now())?;
            }
            Ok(value)
        };
        let outcome = self.gate.admit_freeing().and_then(|()| self.namespace.change(end));
        if outcome.is_ok() {
            self.invalidator.invalidate(outdated)
        } else {
            self.invalidator.postpone(outdated)
        }
        outcome
    }

    /// Reverts what a crash or a failure has left, except a receive, which can be resumed. The caller has claimed
    /// the volume.
    pub fn finish(&self, volume: VolumeId, goes_on: GoesOn) -> Result<(), FsError> {
        match self.namespace.view(|view| Rewrite::load(view, volume))? {
            Some(rewrite) if !matches!(rewrite.work, Work::Receiving(_)) => self.revert(&rewrite, goes_on),
            _ => Ok(()),
        }
    }

    /// Gives up a stream that has been received in part. Returns the name of its snapshot, if there was one.
    pub fn give_up_receiving(&self, volume: VolumeId, goes_on: GoesOn) -> Result<Option<String>, FsError> {
        let _claim = self.namespace.shown().claim_beside_others(volume);
        let Some(rewrite) = self.namespace.view(|view| Rewrite::load(view, volume))? else { return Ok(None) };
        let Work::Receiving(receipt) = &rewrite.work else { return Ok(None) };
        self.revert(&rewrite, goes_on).map(|()| Some(receipt.name.clone()))
    }

    /// Admits a step that leads to the end of a transition, and that nothing but a lack of devices may stop.
    pub(super) fn admit_reverting(&self) -> Result<(), FsError> {
        self.gate.admit_freeing()
    }

    pub(super) fn admit_restoring(&self) -> Result<(), FsError> {
        self.admission.admit_rewriting(0)
    }

    pub(super) fn has_policy(&self, policy: PolicyId) -> bool {
        self.objects.topology().policy(policy).is_ok()
    }

    /// Tells `Holds` which inodes a transaction has orphaned or revived. To be called once it has taken effect.
    pub fn note(&self, fates: Fates) {
        for (id, is_orphan) in fates.0 {
            if is_orphan { self.holds.note_orphan(id) } else { self.holds.forget_orphan(id) }
        }
    }
}
