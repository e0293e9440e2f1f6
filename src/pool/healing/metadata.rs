//! Keeps the metadata whole on the devices, while the index or the database still has all of it.

use crate::heal::is_unreadable;
use crate::pool::{Pool, PoolError};

/// Writes the checkpoints again if any part of one cannot be read. No repair could bring that part back.
pub fn rewrite_lost_checkpoints(pool: &Pool) -> Result<(), PoolError> {
    let fs = &pool.fs;
    let is_lost = fs.checkpoints().iter().any(|object| is_unreadable(&fs.objects, object));
    if is_lost && fs.check_accepting().is_ok() {
        log::warn!("part of the metadata cannot be read from the devices, and is written again");
        fs.flush()?;
        fs.meta.rewrite_checkpoints()?;
    }
    Ok(())
}

/// Also replaces root records and copies of the journal that have gone.
pub fn mend_metadata(pool: &Pool) -> Result<(), PoolError> {
    pool.fs.meta.verify_records();
    pool.fs.meta.heal()?;
    rewrite_lost_checkpoints(pool)
}
