//! What differs for objects when other mounts write to the same devices.

use std::sync::Arc;

use super::locator::Locator;
use super::{Connection, Place};
use crate::archive::ObjectInfo;
use crate::device::Connector;

/// Who writes to a pool's devices.
pub(super) trait Writers: Send + Sync {
    /// The last epoch whose objects this process, of epoch `own`, may judge to be garbage.
    fn last_judged_epoch(&self, own: u32) -> u32;

    /// Brings the inventory up to date on a catalogued object. Returns false if archives were sought and not found.
    fn look_for(&self, locator: &Locator, object: &ObjectInfo) -> bool;

    /// Whether a device may serve before it has been listed.
    fn may_defer_listings(&self) -> bool;

    /// Takes note that an archive is not in its place. Returns whether its device is at fault.
    fn note_absent(&self, locator: &Locator, place: Place) -> bool;

    /// Whether a later epoch on a device is that of a writer which has taken the pool over.
    fn is_later_epoch_a_successors(&self) -> bool;

    /// Runs after an archive was removed from `directory`.
    fn tidy(&self, connection: &Connection, directory: &str);
}

pub(super) fn writers_behind(connector: &dyn Connector) -> Arc<dyn Writers> {
    if connector.has_other_writers() { Arc::new(SeveralWriters) } else { Arc::new(OneWriter) }
}

/// This process is the only writer, so its inventory has heard of every archive.
struct OneWriter;

impl Writers for OneWriter {
    /// Only epochs up to this writer's, since a later writer may have pinned its own objects.
    fn last_judged_epoch(&self, own: u32) -> u32 {
        own
    }

    fn look_for(&self, _: &Locator, _: &ObjectInfo) -> bool {
        true
    }

    fn may_defer_listings(&self) -> bool {
        true
    }

    fn note_absent(&self, _: &Locator, _: Place) -> bool {
        true
    }

    fn is_later_epoch_a_successors(&self) -> bool {
        true
    }

    fn tidy(&self, connection: &Connection, directory: &str) {
        connection.remove_directory_if_empty(directory);
    }
}

/// The mounts of a shared pool, any of which may write, move or free an archive.
struct SeveralWriters;

impl Writers for SeveralWriters {
    /// Every epoch, since the mounts tell each other of their pins.
    fn last_judged_epoch(&self, _: u32) -> u32 {
        u32::MAX
    }

    fn look_for(&self, locator: &Locator, object: &ObjectInfo) -> bool {
        locator.search(object)
    }

    /// Only a listing shows what the other mounts have done, so none can wait.
    fn may_defer_listings(&self) -> bool {
        false
    }

    fn note_absent(&self, locator: &Locator, place: Place) -> bool {
        locator.forget(place);
        false
    }

    /// A failover of the database raises the epoch for all mounts, and this mount may not have heard of the
    /// failover yet.
    fn is_later_epoch_a_successors(&self) -> bool {
        false
    }

    /// An empty directory stays: another mount that has made it durable would not notice if it were made anew.
    fn tidy(&self, _: &Connection, _: &str) {}
}
