//! Turns on the features of this release, which earlier ones then refuse by the root's version.
//!
//! It is one new root record, so after a crash the pool is either upgraded or as it was. Counting its files for
//! the root volume comes after that, and goes on at the next mount if it is interrupted.

use super::AdminError;
use crate::device::Medium;
use crate::format::NEWEST_VERSION;
use crate::fs::Volumes;
use crate::fs::namespace::steps::GoesOn;
use crate::ids::DeviceId;
use crate::object::Round;
use crate::pool::Pool;

#[derive(Debug, thiserror::Error)]
pub enum UpgradeError {
    #[error(
        "the node of {0:?} runs an earlier release of ecfs, which cannot serve a new or upgraded pool\n  \
         Restart that node with this release, and try again."
    )]
    OldNode(String),
    #[error(
        "device {0} is on a node that does not answer, and that may run an earlier release of ecfs\n  \
         Bring it back, or replace or remove it first."
    )]
    NodeAway(DeviceId),
}

/// Returns the features that were off.
pub fn upgrade(pool: &Pool, is_dry_run: bool, watch: GoesOn) -> Result<Vec<String>, AdminError> {
    let _command = pool.maintenance().scheduler.begin_command()?;
    let turned_on = turn_on(pool, is_dry_run)?;
    let volumes = Volumes::new(pool.parts());
    if !is_dry_run && volumes.needs_counting() {
        volumes.count(watch).and_then(|()| pool.fs().sync())?;
    }
    Ok(turned_on)
}

fn turn_on(pool: &Pool, is_dry_run: bool) -> Result<Vec<String>, AdminError> {
    // The lock keeps nodes from joining meanwhile.
    let _topology = pool.maintenance().topology.lock();
    let available = pool.parts().root.root().features.available();
    if available.is_empty() {
        return Ok(available);
    }
    check_nodes(pool)?;
    if !is_dry_run {
        pool.parts().gate.check_accepting()?;
        pool.parts().root.upgrade()?;
    }
    Ok(available)
}

fn check_nodes(pool: &Pool) -> Result<(), AdminError> {
    let devices = &pool.parts().objects.devices;
    for (&device, joined_at) in &pool.parts().objects.topology().locations {
        let slot = devices.online_slot_of(device);
        if slot.map_or(Medium::of(joined_at), |slot| slot.medium) != Medium::Node {
            continue;
        }
        let (slot, mut round) = (slot.ok_or(UpgradeError::NodeAway(device))?, Round::new(devices));
        round.read(0, slot, |connection| connection.device.newest_format());
        if round.finish_one().map_err(|_| UpgradeError::NodeAway(device))? < NEWEST_VERSION {
            return Err(UpgradeError::OldNode(slot.location.clone()).into());
        }
    }
    Ok(())
}
