//! Moves a pool's metadata between the embedded engine and PostgreSQL.
//!
//! Both write the same checkpoints, so a move is one new root record, with no other process on the devices.
//! The pool file names the database for at least as long as the root does.

use std::path::Path;
use std::str::FromStr;

use super::AdminError;
use crate::clock::date_and_time;
use crate::config::PoolFile;
use crate::device::node::Scope;
use crate::fs::Parts;
use crate::meta::{DatabaseAddress, Postgres};
use crate::pool::{Access, Found, Pool, check_alone};

#[derive(Clone)]
pub enum Engine {
    Embedded,
    Postgres(Box<DatabaseAddress>),
}

impl FromStr for Engine {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "embedded" { Ok(Self::Embedded) } else { Ok(Self::Postgres(Box::new(text.parse()?))) }
    }
}

pub fn check_database(address: &DatabaseAddress) -> Result<(), AdminError> {
    Ok(Postgres::check_access(address)?)
}

/// Moves the metadata to `engine`. With `restores`, the present database is not asked, and what only it has
/// is lost. If the new database has a copy that is newer than the devices' checkpoint, that copy is kept.
pub fn migrate_meta(path: &Path, engine: &Engine, restores: bool) -> Result<(), AdminError> {
    let file = PoolFile::read(path)?;
    if let Engine::Postgres(address) = engine {
        check_database(address)?;
        if restores && adopt_copy(&file, address)? {
            log::warn!("the database has a current copy of the pool's tables, and all of it was kept");
            return Ok(());
        }
    }
    let mut pool = if restores { Pool::open_from_checkpoint(&file)? } else { Pool::open_alone(&file)? };
    if let Some(newest) =
        pool.parts().root.root().checkpoints.last().filter(|_| restores && file.meta.is_some())
    {
        let time = date_and_time((newest.id.microseconds / 1_000_000).cast_signed());
        log::warn!(
            "the pool goes on from its checkpoint of {time}. Any later change is only in its former tables, which stay"
        );
    }
    let left = pool.host().and_then(|host| host.database.clone());
    if left.is_some() {
        finish_with_database(pool.parts())?;
        drop(pool);
        pool = Pool::open_from_checkpoint(&file)?;
    }
    pool.parts().gate.check_accepting()?;
    pool.parts().ledger.complete()?;
    let has_tier =
        pool.parts().objects.topology().tier.is_some() || !pool.parts().demotion.count()?.is_empty();
    if has_tier && matches!(engine, Engine::Postgres(_)) {
        pool.parts().close()?;
        return Err(super::tier::TierError::InTheWay.into());
    }
    // Freed and checkpointed here, since `close` would only log a failure.
    pool.parts().reclaimer.free_unused()?;
    pool.parts().durability.checkpoint()?;
    pool.parts().close()?;
    PoolFile::edit_meta(path, None)?;
    if let Some(Err(error)) = left.map(|(address, id)| Postgres::drop_tables(&address, id)) {
        log::warn!("the pool's tables are no longer used, but were not dropped: {error}");
    }
    if let Engine::Postgres(address) = engine {
        let (parts, devices) = (pool.parts(), &pool.parts().objects.devices);
        let root = Postgres::import(
            &**address,
            (&parts.namespace.read_only(), &*parts.root),
            &parts.objects,
            &parts.cipher,
        )?;
        PoolFile::edit_meta(path, Some(address))?;
        root.publish(devices, &root.topology)?;
    }
    pool.parts().objects.devices.release();
    Ok(())
}

fn adopt_copy(file: &PoolFile, address: &DatabaseAddress) -> Result<bool, AdminError> {
    let found = Found::at(file, Access::Write, Scope::Device)?;
    found.roots.guard(&found.devices, false);
    let adopted = Postgres::adopt_copy(address, &found.devices, &found.roots);
    found.devices.release();
    drop(found);
    if !adopted? {
        return Ok(false);
    }
    PoolFile::edit_meta(&file.path, Some(address))?;
    // Closing writes a checkpoint, so the same command loses nothing when it is run again.
    Pool::open(&PoolFile::read(&file.path)?, Access::Write)?.close()?;
    Ok(true)
}

/// Leaves a checkpoint that has everything, and no mount that could commit more.
fn finish_with_database(parts: &Parts) -> Result<(), AdminError> {
    let meta = &parts.durability;
    parts.gate.check_accepting()?;
    // A mount that is cut off from the devices could still rename and delete.
    check_alone(&*parts.mounts)?;
    meta.checkpoint()?;
    meta.close()?;
    parts.objects.devices.release();
    Ok(())
}
