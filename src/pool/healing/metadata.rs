//! Keeps the metadata whole on the devices, while the index or the database still has all of it.

use crate::pool::{Pool, PoolError};

/// Replaces root records and copies of the journal that have gone, and checkpoints that cannot be read.
pub fn mend_metadata(pool: &Pool) -> Result<(), PoolError> {
    pool.parts.root.verify_records();
    pool.parts.root.heal()?;
    if pool.parts.catalog.has_lost_checkpoint() && pool.parts.gate.check_accepting().is_ok() {
        pool.parts.checkpointer.replace_lost_checkpoints()?;
    }
    Ok(())
}
