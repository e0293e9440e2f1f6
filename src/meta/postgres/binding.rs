//! Keeps the devices and the database in one history.
//!
//! A device takes a root only from a database whose roots led through the one that it holds, and nothing
//! is freed before a majority has taken a root. So of two databases, only one can free. A mount of the
//! other ends its lease as soon as it sees that, and looks for it for as long as it commits.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::witness::Guard;
use super::{DatabaseError, Postgres, roots};
use crate::format::{Binding, Server};
use crate::ids::DeviceId;
use crate::meta::{MetaError, Root, Roots};
use crate::object::{Devices, Round, Topology};

const TICK: Duration = Duration::from_millis(100);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Whether `earlier` is `root`, or led to it. Two copies of a database give out the same versions.
pub fn follows(root: &Root, earlier: &Root) -> bool {
    root.promised_epoch >= earlier.promised_epoch
        && root.version >= earlier.version
        && root.descends_from(earlier)
        && (root.version != earlier.version || root.checkpoints == earlier.checkpoints)
}

/// Whether a majority is known to have taken an earlier root of the same epoch.
pub fn has_won(root: &Root) -> bool {
    root.lineage.parent.is_some_and(|parent| parent.version.epoch == root.version.epoch)
}

/// A rival that lost may have left a root on a few devices.
fn may_replace(root: &Root, held: &Root) -> bool {
    follows(root, held) || has_won(root) && root.may_have_overtaken(held)
}

/// The first release drops the binding, so a root may have none.
pub fn is_bound_elsewhere(root: &Root, server: Server) -> bool {
    root.binding.as_ref().is_some_and(|binding| binding.server != server)
}

/// Names `server` in a root, and the places at which this process has found the devices.
pub fn bind(root: &mut Root, server: Server, devices: &Devices) {
    let mut locations = root.binding.take().unwrap_or_default().locations;
    locations.extend(devices.online().map(|(device, slot)| (device.0, slot.location.clone())));
    locations.retain(|&id, location| {
        let device = DeviceId(id);
        root.topology.has(device) && root.topology.locations.get(&device) != Some(location)
    });
    root.binding = Some(Binding { server, locations });
}

pub fn send(root: &Root, devices: &Arc<Devices>, before: &Topology) -> Result<(), MetaError> {
    let own = root.clone();
    root.publish_if(devices, before, move |held| may_replace(&own, held)).map(drop)
}

/// The thread of a writing mount that answers newcomers, and that watches the devices for a rival.
pub fn keep_watch(store: &Weak<Postgres>) {
    let (mut seen_commits, mut last_look, mut turn) = (0, Instant::now(), 0);
    loop {
        std::thread::sleep(TICK);
        let Some(store) = store.upgrade().filter(|store| store.check_own_lease().is_ok()) else { return };
        let mut outcome = store.answer_newcomers();
        // An idle mount has nothing to lose, and lets the disks sleep.
        let commits = store.commits.load(Ordering::Acquire);
        if commits != seen_commits && last_look.elapsed() >= LOOK_INTERVAL {
            outcome = outcome.and(store.look_for_rival(turn));
            (seen_commits, last_look, turn) = (commits, Instant::now(), turn + 1);
        }
        if let Err(error) = outcome {
            // The leader's other work reports the same trouble.
            log::debug!("watching the devices: {error}");
            drop(store);
            std::thread::sleep(LOOK_INTERVAL);
        }
    }
}

impl Postgres {
    pub(super) fn read_devices(&self) -> Result<Roots, MetaError> {
        let cipher = self.root.read().cipher.clone();
        Roots::read(&self.objects.devices)?.written_with(&cipher)
    }

    /// Ends the lease if another database has written to the devices.
    pub(super) fn check_binding(&self, guard: &Guard) -> Result<(), MetaError> {
        // The devices first, as a root gets to them last.
        let roots = self.read_devices()?;
        self.refresh_root(guard)?;
        self.check_follows(&roots)
    }

    pub(super) fn check_follows(&self, roots: &Roots) -> Result<(), MetaError> {
        if follows(&self.root.read(), &roots.newest) {
            Ok(())
        } else {
            Err(self.witness.end_lease(DatabaseError::Outdated).into())
        }
    }

    /// Fails if the devices are an old copy. The pool's own may lack the newest root after a crash,
    /// but not its checkpoint, which is stored before the database names it.
    pub(super) fn check_devices_are_current(&self, roots: &Roots) -> Result<(), MetaError> {
        let root = self.root.read().clone();
        let newest =
            root.checkpoints.last().filter(|&newest| roots.newest.checkpoints.last() != Some(newest));
        let Some(newest) = newest else { return Ok(()) };
        self.objects.look_for(newest);
        // It may have been freed just now, but only after a later root got to the devices.
        if self.objects.devices.inventory.places(newest.id).is_empty()
            && self.read_devices()?.newest.version < root.version
        {
            return Err(DatabaseError::StaleDevices.into());
        }
        Ok(())
    }

    fn refresh_root(&self, guard: &Guard) -> Result<(), MetaError> {
        let known = self.root.read().version.sequence;
        self.follow(&self.database.once(Some(guard.clone()), roots::read)?, known)
    }

    /// Publishes a root, and ends the lease if it is refused because of another database.
    pub(super) fn send(&self, root: &Root, before: &Topology) -> Result<(), MetaError> {
        send(root, &self.objects.devices, before).or_else(|error| {
            // With the database or the devices away, the refusal stays unexplained.
            let _ = self.check_binding(&self.witness.guard());
            self.check_own_lease()?;
            Err(error)
        })
    }

    /// Reads one device, a different one each `turn`, and all of them only if that one gives cause.
    fn look_for_rival(&self, turn: usize) -> Result<(), MetaError> {
        let devices = &self.objects.devices;
        let online: Vec<_> = devices.online().collect();
        let Some((_, slot)) = online.get(turn % online.len().max(1)) else { return Ok(()) };
        let mut round = Round::new(devices);
        round.read(0, slot, |connection| Root::read(&*connection.device, connection.label.pool));
        let Ok(Some(Ok(held))) = round.finish_one() else { return Ok(()) };
        let (guard, is_suspect) = (self.witness.guard(), || !may_replace(&self.root.read(), &held));
        if is_suspect() {
            self.refresh_root(&guard)?;
        }
        if is_suspect() { self.check_binding(&guard) } else { Ok(()) }
    }
}
