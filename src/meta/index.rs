//! The local index: every key as of one checkpoint, in redb.
//!
//! The index is only a cache. It names the checkpoint that it holds, and is rebuilt on any doubt.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use redb::{
    AccessGuard, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::changes::Change;
use super::index_file::{CheckedPages, IndexFile};
use super::{MetaError, Visitor};
use crate::archive::ObjectInfo;
use crate::format::Format;

const CACHE_BYTES: usize = 48 << 20;

type Bytes = &'static [u8];
const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
const STAMP: TableDefinition<(), Bytes> = TableDefinition::new("stamp");
/// The index's stamp before its last update. The root names that stamp's checkpoint until the update's own
/// has been published.
const BASE: TableDefinition<(), Bytes> = TableDefinition::new("base");
/// The sum of the rows' hashes, under the stamp for which it holds: an older release updates the rows without it.
const DIGEST: TableDefinition<Bytes, u64> = TableDefinition::new("digest");
const STAMP_FORMAT: Format = Format { name: "index", magic: *b"ECFSINDX", version: 1 };

/// Says which state the index holds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stamp {
    pub checkpoint: Option<ObjectInfo>,
    /// Where the next checkpoint goes on copying keys; empty at the start of a lap.
    pub next_key: Vec<u8>,
}

pub struct Index {
    database: Database,
    doubted: Arc<AtomicBool>,
}

/// The index as of its last update. The default has no index behind it, and fails every read.
#[derive(Clone, Default)]
pub struct IndexReader {
    rows: Option<Arc<ReadOnlyTable<Bytes, Bytes>>>,
    doubted: Arc<AtomicBool>,
}

pub struct IndexUpdate<'a> {
    transaction: WriteTransaction,
    digest: u64,
    doubted: &'a AtomicBool,
}

type Row<'a> = (AccessGuard<'a, Bytes>, AccessGuard<'a, Bytes>);

fn checked<T>(doubted: &AtomicBool, outcome: Result<T, impl std::fmt::Display>) -> Result<T, MetaError> {
    outcome.map_err(|error| {
        doubted.store(true, Ordering::Release);
        MetaError::Index(error.to_string())
    })
}

fn hash_of(key: &[u8], value: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), value)
}

impl Index {
    /// Opens what is in the file, if it is an intact index of this release.
    pub fn open(file: &Arc<dyn IndexFile>) -> Option<(Self, Stamp)> {
        let open = || {
            let index = Self::on(file).ok()?;
            let table = index.database.begin_read().ok()?.open_table(STAMP).ok()?;
            let stamp = STAMP_FORMAT.open(table.get(()).ok()??.value()).ok()?;
            Some((index, stamp))
        };
        // redb trusts its pages, and a page from an older state of the file passes their checksum.
        catch_unwind(AssertUnwindSafe(open)).ok()?
    }

    pub fn base(&self) -> Option<Stamp> {
        let table = self.database.begin_read().ok()?.open_table(BASE).ok()?;
        STAMP_FORMAT.open(table.get(()).ok()??.value()).ok()
    }

    /// Empties the file. The new index is of no use until an update has been committed.
    pub fn create(file: &Arc<dyn IndexFile>) -> Result<Self, MetaError> {
        file.set_length(0).map_err(|error| MetaError::Index(error.to_string()))?;
        Self::on(file)
    }

    fn on(file: &Arc<dyn IndexFile>) -> Result<Self, MetaError> {
        let doubted = Arc::<AtomicBool>::default();
        let opened =
            Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(CheckedPages(file.clone()));
        Ok(Self { database: checked(&doubted, opened)?, doubted })
    }

    pub fn reader(&self) -> Result<IndexReader, MetaError> {
        let rows = checked(&self.doubted, self.database.begin_read())?.open_table(ROWS);
        Ok(IndexReader { rows: Some(checked(&self.doubted, rows)?.into()), doubted: self.doubted.clone() })
    }

    pub fn update(&self) -> Result<IndexUpdate<'_>, MetaError> {
        let stored = self.stored_digest().ok().flatten();
        let digest = stored.map_or_else(|| checked(&self.doubted, self.sum_rows()), Ok)?;
        let mut transaction = checked(&self.doubted, self.database.begin_write())?;
        // The pages are synced before the header names them, and the free ones are recorded. So an open after a
        // crash need not read every page.
        transaction.set_quick_repair(true);
        Ok(IndexUpdate { transaction, digest, doubted: &self.doubted })
    }

    /// Reads every row, and puts the index in doubt unless they are those that were committed. A disk that has
    /// dropped a write at a power cut leaves an older page, which passes its own checksum.
    /// Returns whether it has found such a page: one that fails its checksum was never served.
    pub fn verify(&self) -> bool {
        let compare = || match self.stored_digest() {
            // An older release wrote the index without a digest, and redb has verified the pages at the open.
            Err(redb::Error::TableDoesNotExist(_)) => Ok(true),
            stored => Ok(stored? == Some(self.sum_rows()?)),
        };
        let outcome = catch_unwind(AssertUnwindSafe(compare)).unwrap_or(Ok(false));
        if !matches!(outcome, Ok(true)) {
            log::warn!("the local index is not as it was written");
            self.doubted.store(true, Ordering::Release);
        }
        !matches!(outcome, Ok(true) | Err(redb::Error::Io(_) | redb::Error::PreviousIo))
    }

    fn stored_digest(&self) -> Result<Option<u64>, redb::Error> {
        let transaction = self.database.begin_read()?;
        let (digests, stamps) = (transaction.open_table(DIGEST)?, transaction.open_table(STAMP)?);
        let Some(stamp) = stamps.get(())? else { return Ok(None) };
        Ok(digests.get(stamp.value())?.map(|digest| digest.value()))
    }

    fn sum_rows(&self) -> Result<u64, redb::Error> {
        let rows = match self.database.begin_read()?.open_table(ROWS) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(0),
            rows => rows?,
        };
        rows.iter()?.try_fold(0, |sum: u64, row| {
            let (key, value) = row?;
            Ok(sum.wrapping_add(hash_of(key.value(), value.value())))
        })
    }
}

impl IndexUpdate<'_> {
    pub fn apply<'a>(
        &mut self,
        changes: impl Iterator<Item = Result<Change<'a>, MetaError>>,
    ) -> Result<(), MetaError> {
        let mut rows = checked(self.doubted, self.transaction.open_table(ROWS))?;
        for change in changes {
            let (key, value) = change?;
            let outcome = match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(key),
            };
            let gone = checked(self.doubted, outcome)?.map_or(0, |old| hash_of(key, old.value()));
            self.digest =
                self.digest.wrapping_sub(gone).wrapping_add(value.map_or(0, |new| hash_of(key, new)));
        }
        Ok(())
    }

    pub fn scan_from(&self, start: &[u8], visit: &mut Visitor) -> Result<(), MetaError> {
        let rows = checked(self.doubted, self.transaction.open_table(ROWS))?;
        for row in checked(self.doubted, rows.range(start..))? {
            let (key, value) = checked(self.doubted, row)?;
            if visit(key.value(), value.value()).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub fn commit(self, stamp: &Stamp, base: &Stamp) -> Result<(), MetaError> {
        checked(self.doubted, self.transaction.open_table(ROWS))?;
        for (table, stamp) in [(STAMP, stamp), (BASE, base)] {
            let mut table = checked(self.doubted, self.transaction.open_table(table))?;
            checked(self.doubted, table.insert((), &STAMP_FORMAT.frame(stamp)[..]))?;
        }
        let mut digests = checked(self.doubted, self.transaction.open_table(DIGEST))?;
        checked(self.doubted, digests.retain(|_, _| false))?;
        checked(self.doubted, digests.insert(&STAMP_FORMAT.frame(stamp)[..], self.digest))?;
        drop(digests);
        checked(self.doubted, self.transaction.commit())
    }
}

impl IndexReader {
    pub fn is_doubted(&self) -> bool {
        self.rows.is_none() || self.has_just_failed()
    }

    /// Whether the index has failed, and has not been discarded for a rebuild yet.
    pub fn has_just_failed(&self) -> bool {
        self.doubted.load(Ordering::Acquire)
    }

    fn rows(&self) -> Result<&ReadOnlyTable<Bytes, Bytes>, MetaError> {
        self.rows.as_deref().ok_or_else(|| MetaError::Index("it could not be rebuilt".into()))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        Ok(checked(&self.doubted, self.rows()?.get(key))?.map(|value| value.value().to_vec()))
    }

    pub fn range<'a>(
        &'a self,
        start: &[u8],
        end: &[u8],
    ) -> Result<impl DoubleEndedIterator<Item = Result<Row<'a>, MetaError>> + use<'a>, MetaError> {
        Ok(checked(&self.doubted, self.rows()?.range(start..end))?.map(|row| checked(&self.doubted, row)))
    }
}
