//! Checks the rows of volumes against each other, and against the snapshots and versions that they list.

use super::row::VolumeRow;
use super::{Checker, Rule};
use crate::fs::namespace::schema::{self, Freeze, Transition};
use crate::fs::{FsError, Inode, InodeId, VolumeId};

pub fn check(checker: &Checker, id: VolumeId, row: VolumeRow) -> Result<(), FsError> {
    let fault = |what: &str| checker.fault(Rule::Volumes, format_args!("volume {id} {what}"));
    let volume = checker.volumes.get(&id);
    match row {
        VolumeRow::Transition(Transition::Dividing { is_surveyed: false }) => {}
        _ if volume.is_none() => fault("has rows, but does not exist"),
        VolumeRow::Volume(volume) => {
            let is = |id, holds: &dyn Fn(Inode) -> bool| {
                Ok::<_, FsError>(checker.get(schema::inode(id), &())?.is_some_and(holds))
            };
            let has_top = is(InodeId(id), &|top| top.is_directory() && top.links > 0 && top.volume == id)?;
            let has_snapshots = is(InodeId::snapshots_of(id), &|one| one.is_directory())?;
            if [has_top, has_snapshots] != [!volume.is_deleted; 2] {
                fault("does not agree with its top, or its directory of snapshots, on whether it exists");
            }
            if checker.get(schema::tallies(), &id)?.is_none() {
                fault("has no tally");
            }
            let newest = volume.eras.iter().map(|era| era.from).chain([volume.since, volume.placed]).max();
            if newest > Some(checker.counters.next_snapshot) {
                fault("has numbers of snapshots that have not been given out");
            }
        }
        VolumeRow::Tally(tally) if tally.freeze != checker.frozen.get(&id).copied() => {
            fault("is frozen otherwise than the transitions say")
        }
        VolumeRow::Tally(tally) if tally.is_dividing && !checker.is_dividing => {
            fault("holds up hard links, though no volume is being made")
        }
        VolumeRow::Change { until, key, after } => {
            let version = checker.get(schema::versions(key), &until)?;
            if version.is_none_or(|version| (version.after, version.volume) != (after, Some(id))) {
                fault("lists a change for which there is no version");
            }
        }
        VolumeRow::Snapshot(snapshot, next_inode) => {
            let found = checker.get(schema::snapshots(), &snapshot)?;
            if found.is_none_or(|found| (found.volume, found.next_inode) != (id, next_inode)) {
                fault("lists a snapshot that it does not have");
            }
        }
        VolumeRow::Transition(Transition::Rewriting { frozen, shown, .. }) => {
            if checker.get(schema::snapshots(), &shown)?.is_none_or(|shown| shown.volume != id) {
                fault("is being rewritten, and has no snapshot to show meanwhile");
            }
            if !frozen.contains(&id) || frozen.iter().any(|other| !checker.volumes.contains_key(other)) {
                fault("is being rewritten, and has frozen the wrong volumes");
            }
        }
        _ => {}
    }
    Ok(())
}

/// The volumes that a transition freezes, and how.
pub fn frozen_by(transition: &Transition) -> Vec<(VolumeId, Freeze)> {
    let Transition::Rewriting { frozen, work, .. } = transition else { return Vec::new() };
    frozen.iter().map(|id| (*id, work.freeze())).collect()
}
