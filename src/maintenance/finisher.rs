//! Finishes the work on volumes that a crash or a failure has left: the count after an upgrade, the making of a
//! volume, and rollbacks. It also forgets deleted volumes.

use std::sync::Arc;

use super::Scheduler;
use crate::fs::namespace::schema::{self, Transition};
use crate::fs::namespace::steps::GoesOn;
use crate::fs::namespace::{InodeId, Namespace};
use crate::fs::space::WriteGate;
use crate::fs::{Divider, FsError, Parts, Rewriter, Volumes};
use crate::locks::{Mutex, rank};
use crate::meta::{Mounts, RootStore};

pub struct Finisher {
    namespace: Arc<Namespace>,
    root: Arc<dyn RootStore>,
    mounts: Arc<dyn Mounts>,
    gate: Arc<WriteGate>,
    scheduler: Arc<Scheduler>,
    volumes: Volumes,
    divider: Divider,
    rewriter: Rewriter,
    /// The rows' version when a step last found nothing left to do.
    finished_at: Mutex<Option<u64>, rank::Worker>,
}

impl Finisher {
    pub fn new(parts: &Parts, scheduler: Arc<Scheduler>) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            root: parts.root.clone(),
            mounts: parts.mounts.clone(),
            gate: parts.gate.clone(),
            scheduler,
            volumes: Volumes::new(parts),
            divider: Divider::new(parts),
            rewriter: Rewriter::new(parts),
            finished_at: Mutex::default(),
        }
    }

    /// To be called a few times a second, also in a read-only pool.
    pub fn step(&self) -> Result<(), FsError> {
        let (mut finished_at, version) = (self.finished_at.lock(), self.namespace.version());
        let is_finished = *finished_at == Some(version) && !self.namespace.shown().is_alert();
        if is_finished || !self.root.features().has_volumes() || self.mounts.check_lease().is_err() {
            return Ok(());
        }
        self.namespace.look_at_volumes()?;
        if let Some(_leading) = self.mounts.lead_if_leader() {
            if self.gate.check_freeing().is_err() {
                return Ok(());
            }
            match self.finish(&mut |_| !self.scheduler.is_stopping()) {
                Err(FsError::Stopped) => return Ok(()),
                finished => finished.and(self.volumes.forget_deleted())?,
            }
        }
        *finished_at = Some(version);
        Ok(())
    }

    /// Leaves alone what another thread is working on. The caller leads.
    pub fn finish(&self, goes_on: GoesOn) -> Result<(), FsError> {
        let mut outcome = self.volumes.count(goes_on);
        let mut transitions = self.namespace.view(|view| schema::transitions().all(view))?;
        // Divisions go first: a rollback ends by waiting for the kernel, where a hard link may be waiting for
        // one.
        transitions.sort_by_key(|(_, one)| !matches!(one, Transition::Dividing { .. }));
        for (volume, transition) in transitions {
            let Some(_claim) = self.namespace.shown().claim(volume) else { continue };
            outcome = outcome.and(match transition {
                Transition::Dividing { .. } => self.divider.finish(InodeId(volume), goes_on),
                Transition::Rewriting { .. } => self.rewriter.finish(volume, goes_on),
            });
        }
        outcome
    }
}
