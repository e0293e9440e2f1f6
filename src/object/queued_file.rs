//! A new file on a device, written through the device's queue.

use std::sync::Arc;

use super::{Connection, Round, Slot};
use crate::device::{DeviceError, DeviceFile, Lane};
use crate::locks::{Mutex, rank};

/// The file is created by whichever request runs first.
pub struct QueuedFile {
    pub slot: Arc<Slot>,
    shared: Arc<Shared>,
}

/// A file, with the serial of the connection that created it.
type Opened = (u64, Arc<dyn DeviceFile>);

type Create = fn(&Connection, &str) -> Result<Box<dyn DeviceFile>, DeviceError>;

struct Shared {
    path: String,
    create: Create,
    file: Mutex<Option<Opened>, rank::DeviceFile>,
}

impl Shared {
    fn file(&self, connection: &Connection) -> Result<Arc<dyn DeviceFile>, DeviceError> {
        let mut file = self.file.lock();
        match &*file {
            Some((serial, file)) if *serial == connection.serial => Ok(file.clone()),
            Some(_) => Err(DeviceError::Reconnected),
            None => {
                Ok(file.insert((connection.serial, (self.create)(connection, &self.path)?.into())).1.clone())
            }
        }
    }
}

impl QueuedFile {
    pub fn new(slot: &Arc<Slot>, path: String) -> Self {
        Self::created_by(Connection::create, slot, path)
    }

    /// A file whose name is durable only after [`Connection::sync_name_of`].
    pub fn of_archive(slot: &Arc<Slot>, path: String) -> Self {
        Self::created_by(Connection::create_archive, slot, path)
    }

    fn created_by(create: Create, slot: &Arc<Slot>, path: String) -> Self {
        slot.note_created();
        Self { slot: slot.clone(), shared: Arc::new(Shared { path, create, file: Mutex::default() }) }
    }

    pub fn run(
        &self,
        round: &mut Round<()>,
        tag: usize,
        request: impl FnOnce(&Connection, &dyn DeviceFile) -> Result<(), DeviceError> + Send + 'static,
    ) {
        let shared = self.shared.clone();
        round.write(tag, &self.slot, move |connection| request(connection, &*shared.file(connection)?));
    }
}

impl Drop for QueuedFile {
    fn drop(&mut self) {
        // Closing a file can block too. A request that holds the lock closes it when it ends.
        if let Some(file) = self.shared.file.try_lock().and_then(|mut file| file.take()) {
            let _ = self.slot.queue.submit(Lane::Prompt, move || drop(file));
        }
    }
}
