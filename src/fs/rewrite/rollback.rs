//! Rolls a volume or some of its paths back to a snapshot, and clones a snapshot.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::restore::{Purpose, restore};
use super::{Rewrite, Rewriter};
use crate::fs::history::{Path, Tree, each_changed_key, is_at_or_below, joined, parts_of, protected};
use crate::fs::namespace::schema::{self, Work};
use crate::fs::namespace::snapshot::{self, Snapshot, SnapshotId};
use crate::fs::namespace::steps::GoesOn;
use crate::fs::namespace::table::MAX_NUMBER;
use crate::fs::namespace::{Inode, InodeId, Namespace, Transaction, VolumeId, versions, volume};
use crate::fs::space::{Admission, Reclaimer};
use crate::fs::volumes::path_of;
use crate::fs::{FsError, Parts, VolumeError};
use crate::meta::View;

/// About what a row takes when it is saved as a version, with its place among the volume's changes.
const VERSION_BYTES: u64 = 80;

#[derive(Debug, Serialize, Deserialize)]
pub struct RolledBack {
    /// The snapshot that has the state which was replaced. `None` if the pool had no room for one.
    pub kept_as: Option<String>,
}

/// What a rollback would do, besides undoing changes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Forecast {
    pub keeps_replaced_state: bool,
    /// The volumes that it would leave as they are, by their paths from the top.
    pub left_alone: Vec<Path>,
}

pub struct Rollback {
    namespace: Arc<Namespace>,
    admission: Arc<Admission>,
    reclaimer: Arc<Reclaimer>,
    rewriter: Rewriter,
}

/// Whether all volumes that matter to a snapshot are where they were, so that its rows can simply come back.
fn is_laid_out_alike(view: &dyn View, source: &Tree, id: SnapshotId) -> Result<bool, FsError> {
    let moved =
        schema::volumes().all(view)?.into_iter().filter(|(own, one)| one.placed > id && *own != source.top.0);
    let is_disturbed = moved.into_iter().any(|(_, one)| {
        source.covered.contains(&one.within) || one.since > id && one.is_covered_by(id, source.top.0)
    });
    Ok(!is_disturbed && volume::covered_now(view, source.top.0)? == source.covered)
}

fn is_whole(paths: &[Path]) -> bool {
    paths.is_empty() || paths.iter().any(Vec::is_empty)
}

/// Gives the replaced state a name that tells when it was replaced.
fn keep(transaction: &mut Transaction, id: SnapshotId, namespace: &Namespace) -> Result<String, FsError> {
    let now = namespace.now();
    let stem = format!("before-rollback-{}", snapshot::time_text(now.seconds).replace([':', 'Z'], ""));
    let mut name = stem.clone();
    for repeat in 2.. {
        match snapshot::list(transaction, id, &name, now) {
            Err(FsError::Volume(VolumeError::SnapshotExists(_))) => name = format!("{stem}-{repeat}"),
            listed => return listed.map(|()| name),
        }
    }
    Err(FsError::OutOfNumbers)
}

impl Rollback {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            admission: parts.admission.clone(),
            reclaimer: parts.reclaimer.clone(),
            rewriter: Rewriter::new(parts),
        }
    }

    /// The snapshot, once it is known to have each of `paths`.
    pub fn source(
        &self,
        volume: VolumeId,
        name: &str,
        paths: &[Path],
    ) -> Result<(SnapshotId, Tree), FsError> {
        self.namespace.view(|view| {
            let (id, _) = snapshot::named(view, volume, name)?;
            let tree = Tree::of_snapshot(view, id)?;
            for path in paths {
                let text = || String::from_utf8_lossy(path).into_owned();
                let names = parts_of(path).ok_or_else(|| VolumeError::BadPath(text()))?;
                let found =
                    tree.seen_in(view)?.find(&names)?.ok_or_else(|| VolumeError::NotInSnapshot(text()))?;
                if tree.stubs.contains_key(&found) {
                    return Err(VolumeError::NotCovered(text()).into());
                }
            }
            Ok((id, tree))
        })
    }

    /// Fails as `roll_back` would before it begins.
    pub fn forecast(&self, volume: VolumeId, name: &str, paths: &[Path]) -> Result<Forecast, FsError> {
        let (id, source) = self.source(volume, name, paths)?;
        // What a receive has left half done is given up first, flags and all.
        if self.namespace.view(|view| schema::transitions().get(view, &volume))?.is_none() {
            self.check_unprotected(&source, paths)?;
        }
        let (reverts, left_alone) = self.namespace.view(|view| {
            let (covered, top) = (volume::covered_now(view, volume)?, path_of(view, source.top)?);
            let (reverts, mut left_alone) =
                (is_whole(paths) && is_laid_out_alike(view, &source, id)?, Vec::new());
            for (own, _) in schema::volumes()
                .all(view)?
                .into_iter()
                .filter(|(own, one)| !one.is_deleted && *own != volume)
            {
                let path = path_of(view, InodeId(own))?;
                let Some(below) = path.strip_prefix(&joined(&top, b"")[..]) else { continue };
                let then = source.seen_in(view)?.find(&parts_of(below).unwrap_or_default())?;
                // A revert also brings back a volume whose path has changed only through a directory above it.
                let goes_back = covered.contains(&own)
                    && source.covered.contains(&own)
                    && (reverts || then == Some(InodeId(own)));
                if !goes_back && (paths.is_empty() || paths.iter().any(|asked| is_at_or_below(below, asked)))
                {
                    left_alone.push(below.to_vec());
                }
            }
            left_alone.sort();
            Ok::<_, FsError>((reverts, left_alone))
        })?;
        let keeps_replaced_state = !reverts || self.check_room(id, &source)?;
        Ok(Forecast { keeps_replaced_state, left_alone })
    }

    /// Without `paths`, the whole volume goes back. Newer snapshots stay.
    pub fn roll_back(
        &self,
        volume: VolumeId,
        name: &str,
        paths: &[Path],
        goes_on: GoesOn,
    ) -> Result<RolledBack, FsError> {
        let (id, source) = self.source(volume, name, paths)?;
        self.rewriter.give_up_receiving(volume, goes_on)?;
        self.check_unprotected(&source, paths)?;
        let _claim = self.namespace.shown().claim_beside_others(volume);
        if !is_whole(paths) {
            return self.restore(volume, &source, paths, Purpose::SomePaths, goes_on);
        }
        if !self.namespace.view(|view| is_laid_out_alike(view, &source, id))? {
            return self.restore(volume, &source, &[Path::new()], Purpose::WholeVolume, goes_on);
        }
        let keeps = self.check_room(id, &source)?;
        let kept_as = std::cell::RefCell::new(None);
        let rewrite = self.rewriter.begin(|transaction| {
            source.seen_in(transaction)?;
            volume::check_at_rest(transaction, volume)?;
            if !is_laid_out_alike(transaction, &source, id)? {
                return Err(FsError::Busy);
            }
            if keeps {
                let replaced =
                    snapshot::take_unlisted(transaction, Snapshot::new(volume, "", self.namespace.now()))?;
                kept_as.replace(Some(keep(transaction, replaced, &self.namespace)?));
            }
            Ok(Rewrite {
                volume,
                frozen: Vec::from_iter(source.covered.clone()),
                shown: id,
                work: Work::Reverting,
            })
        })?;
        self.rewriter.revert(&rewrite, goes_on).map(|()| RolledBack { kept_as: kept_as.into_inner() })
    }

    fn check_unprotected(&self, source: &Tree, paths: &[Path]) -> Result<(), FsError> {
        let whole = [Path::new()];
        protected::check_rollback(&self.namespace, source, if is_whole(paths) { &whole } else { paths })
    }

    /// A revert cannot be called off, so it is refused unless the versions that it must save will fit. Returns
    /// whether there is room to keep the replaced state too.
    fn check_room(&self, id: SnapshotId, source: &Tree) -> Result<bool, FsError> {
        let version_bytes = |before: SnapshotId| {
            let mut bytes = 0;
            each_changed_key(&self.namespace, source.covered.iter().copied(), id..before, |keys| {
                bytes += keys.iter().map(|(_, key)| VERSION_BYTES + 2 * key.len() as u64).sum::<u64>();
                Ok(())
            })
            .map(|()| bytes)
        };
        match self.admission.admit_rewriting(version_bytes(MAX_NUMBER)?) {
            Err(FsError::NoSpace) => {}
            admitted => return admitted.map(|()| true),
        }
        // A row that has changed since the newest snapshot has its version already.
        let newest = self.namespace.view(|view| {
            let newest_with = |volume: &VolumeId| {
                versions::newest_with(view, (InodeId(*volume), Some(*volume)), MAX_NUMBER)
            };
            source.covered.iter().try_fold(id, |newest, volume| {
                Ok::<_, FsError>(newest.max(newest_with(volume)?.unwrap_or(0)))
            })
        })?;
        match version_bytes(newest)? {
            0 => Ok(false),
            bytes => self.admission.admit_rewriting(bytes).map(|()| false),
        }
    }

    /// Fails unless this directory may become a clone.
    pub fn check_fillable(top: &Inode) -> Result<(), FsError> {
        if top.size > 0 { Err(FsError::NotEmpty) } else { protected::check_filling(top) }
    }

    /// Fills the empty volume `clone` with the files of a snapshot.
    pub fn fill_clone(&self, source: &Tree, clone: VolumeId, goes_on: GoesOn) -> Result<(), FsError> {
        let _claim = self.namespace.shown().claim(clone).ok_or(FsError::Busy)?;
        self.restore(clone, source, &[Path::new()], Purpose::Clone, goes_on).map(drop)
    }

    fn restore(
        &self,
        volume: VolumeId,
        source: &Tree,
        paths: &[Path],
        purpose: Purpose,
        goes_on: GoesOn,
    ) -> Result<RolledBack, FsError> {
        // Only a file that has been deleted for good can come back under its own number.
        self.reclaimer.delete_orphans()?;
        self.rewriter.admit_restoring()?;
        let rewrite = self.rewriter.begin(|transaction| {
            if purpose == Purpose::Clone {
                Self::check_fillable(&Inode::load(transaction, InodeId(volume))?)?;
            }
            let shown =
                snapshot::take_unlisted(transaction, Snapshot::new(volume, "", self.namespace.now()))?;
            let frozen = Vec::from_iter(volume::covered_now(transaction, volume)?);
            Ok(Rewrite { volume, frozen, shown, work: Work::Restoring })
        })?;
        let restored = restore((&self.rewriter, &rewrite), source, paths, purpose, goes_on).and_then(|()| {
            // Keeping the replaced state takes no more room, as its versions are saved already.
            let keeps = purpose != Purpose::Clone;
            self.rewriter.complete(&rewrite, |transaction| {
                keeps.then(|| keep(transaction, rewrite.shown, &self.namespace)).transpose()
            })
        });
        if restored.is_err() {
            // If this fails too, the background tries again.
            let _ = self.rewriter.finish(volume, &mut |_| true);
        }
        restored.map(|kept_as| RolledBack { kept_as })
    }
}
