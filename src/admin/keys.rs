//! Changes the secret of an encrypted pool. Only the root records are written: the data key stays, in a new
//! wrapping.

use super::AdminError;
use crate::config::{ConfigError, Key, PoolFile};
use crate::ids::DeviceId;
use crate::meta::MetaError;
use crate::pool::Pool;

#[derive(Debug, thiserror::Error)]
pub enum KeyChangeError {
    #[error(
        "{0}\n  The change may take effect all the same, so keep both keys until the pool has been mounted again."
    )]
    InDoubt(MetaError),
    #[error(
        "device {0} is not online, and would go on opening with the old key\n  Bring it back, or replace or remove it first."
    )]
    DeviceAway(DeviceId),
    #[error("the pool has the new key, but its file still names the old: {0}")]
    NotRemembered(ConfigError),
}

pub fn change_key(pool: &Pool, key: &Key) -> Result<(), AdminError> {
    // The lock keeps devices from joining meanwhile, and other commands from editing the pool file.
    let _topology = pool.maintenance().topology.lock();
    pool.parts().gate.check_accepting()?;
    let (devices, topology) = (&pool.parts().objects.devices, pool.parts().objects.topology());
    key.check_place(&devices.slots().map(|slot| &slot.location).collect::<Vec<_>>())?;
    devices.refresh();
    if let Some(away) = topology.devices.iter().find(|device| devices.online_slot_of(device.id).is_none()) {
        return Err(KeyChangeError::DeviceAway(away.id).into());
    }
    pool.parts().root.set_secret(&key.secret).map_err(|error| match error {
        MetaError::NotEncrypted => AdminError::from(error),
        error => KeyChangeError::InDoubt(error).into(),
    })?;
    let remembered =
        pool.host().map_or(Ok(()), |host| PoolFile::edit_key_file(&host.pool_file, key.file.as_deref()));
    Ok(remembered.map_err(KeyChangeError::NotRemembered)?)
}
