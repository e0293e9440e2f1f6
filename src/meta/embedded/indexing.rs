//! Opens the index, and replaces one that is in doubt.
//!
//! An index is discarded only once the checkpoints have been read, as it may be the last whole copy of them.

use std::sync::Arc;
use std::time::Duration;

use super::spill::SpillingFile;
use crate::backoff::Backoff;
use crate::meta::index::{Index, IndexReader, Stamp};
use crate::meta::{IndexFile, MetaError, Root, checkpoint};
use crate::object::ObjectStore;

const RETRIES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));

pub struct Indexing {
    file: Arc<dyn IndexFile>,
    /// `None` when a rebuild has failed.
    index: Option<Index>,
    /// The stamp of the root's newest checkpoint. After a failed checkpoint the index itself is further on.
    pub stamp: Stamp,
    failure: Option<Failure>,
}

/// Why the last rebuild failed. A rebuild reads all of the metadata, so the next one has to wait.
struct Failure {
    cause: MetaError,
    retry: Backoff,
    /// The count of arrivals at the failure. A device that has come since may have what was lacking.
    arrivals: u64,
}

impl Indexing {
    /// `has_journal` says that all changes since the root's newest checkpoint have been replayed.
    ///
    /// A read-only open leaves an index of another state alone. The devices may be a backup, and that
    /// index the last whole copy of the real pool's metadata.
    pub fn open(
        objects: &ObjectStore,
        root: &Root,
        file: &Arc<SpillingFile>,
        has_journal: bool,
        is_reader: bool,
    ) -> Result<(Self, IndexReader), MetaError> {
        let mut file: Arc<dyn IndexFile> = file.clone();
        let is_current = |stamp: &Stamp| stamp.checkpoint.as_ref() == root.checkpoints.last();
        let found = Index::open(&file).filter(|(index, _)| index.reader().is_ok());
        let base =
            found.as_ref().and_then(|(index, _)| index.base()).filter(|base| has_journal && is_current(base));
        let is_stored = |ahead: &Stamp| {
            ahead.checkpoint.is_some_and(|ahead| checkpoint::is_readable(objects, root, &ahead))
        };
        let (index, stamp) = match found {
            Some((index, stamp)) if is_current(&stamp) => (index, stamp),
            // After a crash the index may be one update ahead of the root. The journal has that update's changes
            // too. Its checkpoint shows that these are the devices to which that journal was written.
            Some((index, stamp)) if base.is_some() && is_stored(&stamp) => (index, base.unwrap_or(stamp)),
            Some((index, stamp)) => match checkpoint::check_readable(objects, root) {
                Ok(()) => {
                    drop(index);
                    if is_reader && !stamp.checkpoint.is_some_and(|object| root.checkpoints.contains(&object))
                    {
                        file = file.scratch().map_err(|error| MetaError::Index(error.to_string()))?;
                    }
                    checkpoint::rebuild_index(objects, root, &file)?
                }
                // An index that is ahead is then all that there is, even without its own checkpoint.
                Err(unreadable) => (index, base.ok_or(unreadable)?),
            },
            None => checkpoint::rebuild_index(objects, root, &file)?,
        };
        let reader = index.reader()?;
        Ok((Self { file, index: Some(index), stamp, failure: None }, reader))
    }

    pub fn index(&self) -> Result<&Index, MetaError> {
        let lacking = || MetaError::Index("it could not be rebuilt".into());
        self.index
            .as_ref()
            .ok_or_else(|| self.failure.as_ref().map_or_else(lacking, |last| last.cause.clone()))
    }

    /// Calls `stop_reading` before the old index goes. Fails at once while the last failure is recent.
    pub fn rebuild(
        &mut self,
        objects: &ObjectStore,
        root: &Root,
        stop_reading: impl FnOnce(),
    ) -> Result<IndexReader, MetaError> {
        let (clock, arrivals) = (objects.devices.clock(), objects.devices.arrivals());
        let is_recent = |last: &&Failure| last.retry.is_waiting(clock.elapsed()) && last.arrivals == arrivals;
        if let Some(last) = self.failure.as_ref().filter(is_recent) {
            return Err(last.cause.clone());
        }
        log::warn!("rebuilding the local index");
        let started = clock.elapsed();
        let rebuilt = checkpoint::check_readable(objects, root).and_then(|()| {
            stop_reading();
            // Closing redb waits for the page reads under way and fails all later ones. So no earlier
            // snapshot reads the file once it is truncated.
            self.index = None;
            self.index.insert(checkpoint::rebuild_index(objects, root, &self.file)?.0).reader()
        });
        let (mut retry, now) = (self.failure.as_ref().map_or(RETRIES, |last| last.retry), clock.elapsed());
        retry.fail(now);
        retry.defer_until(now + 4 * (now - started));
        self.failure = rebuilt.clone().err().map(|cause| Failure { cause, retry, arrivals });
        rebuilt
    }
}
