//! Names a state of the metadata, so that two openings of a pool can tell whether they have the same.

use std::sync::Arc;

use super::{MetaError, Roots, journal};
use crate::format::v1::BatchHeader;
use crate::object::Devices;

#[derive(Clone, Copy, PartialEq)]
pub struct Position(Kind);

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// The header that the next batch would have. It names the root, and has the checksum of the last batch.
    Journal(BatchHeader),
    /// A mount follows every change in these tables, so they are one position whatever they hold.
    Database(Option<u64>),
}

impl Position {
    pub(super) fn before(next_batch: BatchHeader) -> Self {
        Self(Kind::Journal(next_batch))
    }

    pub(super) fn in_database(id: Option<u64>) -> Self {
        Self(Kind::Database(id))
    }

    /// Where a pool would be that was opened now. `roots` must be unlocked.
    pub fn on(devices: &Arc<Devices>, roots: &Roots) -> Result<Self, MetaError> {
        Ok(match roots.newest.database {
            Some(id) => Self::in_database(Some(id)),
            None => journal::replay(devices, &roots.newest)?.end,
        })
    }
}
