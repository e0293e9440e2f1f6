//! The requests that change a device.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::paths::{check_inside, check_scope};
use super::served::Served;
use super::sessions::Session;
use crate::archive::{ArchiveName, FOOTER_BYTES, Footer};
use crate::device::node::wire::{Change, Fault};
use crate::device::{Device, DeviceFile, RESERVE_DIRECTORY, ROOT_PATH};
use crate::locks::{Mutex, RwLock, rank};

const MAX_OPEN_FILES: usize = 1024;
const MAX_FILE_BYTES: u64 = 1 << 30;

/// A session's open files. They end with it, so no sync succeeds for writes that a restart has lost.
#[derive(Default)]
pub struct Files(Mutex<BTreeMap<u64, Arc<OpenFile>>>);

struct OpenFile {
    file: Box<dyn DeviceFile>,
    /// The file's first failure. It is kept because the kernel may have dropped the data, and would let the
    /// next sync succeed.
    failure: RwLock<Option<Fault>, rank::NodeFile>,
}

impl Files {
    fn write(&self, number: u64, position: u64, bytes: &[u8], syncs: bool) -> Result<(), Fault> {
        let open = self.0.lock().get(&number).cloned().ok_or(Fault::refused("that file is not open"))?;
        if position.saturating_add(bytes.len() as u64) > MAX_FILE_BYTES {
            return Err(Fault::refused("a file is at most 1 GiB"));
        }
        open.failure.read().clone().map_or(Ok(()), Err)?;
        let written = if bytes.is_empty() { Ok(()) } else { open.file.write(position, bytes) };
        let outcome =
            written.and_then(|()| if syncs { open.file.sync() } else { Ok(()) }).map_err(Fault::from);
        outcome.inspect_err(|fault| *open.failure.write() = Some(fault.clone()))
    }
}

pub fn apply(
    served: &Served,
    session: &Session,
    number: u64,
    change: &Change,
    body: &[u8],
) -> Result<(), Fault> {
    let checked =
        |path| check_inside(&served.location, path).and(check_scope(session.scope, path)).map(|()| path);
    let (device, files) = (&*session.device, &session.files);
    match change {
        Change::Create { .. } if files.0.lock().len() >= MAX_OPEN_FILES => {
            return Err(Fault::refused(format!("a session has at most {MAX_OPEN_FILES} open files")));
        }
        Change::Create { path } => {
            let file = device.create(checked(path)?)?;
            files.0.lock().insert(number, Arc::new(OpenFile { file, failure: RwLock::default() }));
        }
        Change::Write { file, position, syncs } => files.write(*file, *position, body, *syncs)?,
        Change::Close { file } => {
            let closed = files.0.lock().remove(file);
            drop(closed);
        }
        Change::Rename { from, to } => {
            check_commit(device, checked(from)?, checked(to)?)?;
            device.rename(from, to)?;
            if to == ROOT_PATH {
                served.read_promise(device)?;
            }
        }
        Change::Remove { path } => device.remove(checked(path)?)?,
        Change::MakeDirectory { path } => device.make_directory(checked(path)?)?,
        Change::RemoveDirectory { path } => device.remove_directory(checked(path)?)?,
        Change::SyncDirectory { path } => device.sync_directory(checked(path)?)?,
        Change::KeepReserve { bytes } => {
            checked(RESERVE_DIRECTORY).and_then(|_| Ok(device.keep_reserve(*bytes)?))?
        }
    }
    Ok(())
}

/// A file gets an archive's name only if its footer is that archive's, and ends it at the right length.
fn check_commit(device: &dyn Device, from: &str, to: &str) -> Result<(), Fault> {
    let Some(name) = ArchiveName::parse_path(to) else { return Ok(()) };
    let length = device.size(from)?;
    let footer =
        Footer::decode(&device.read(from, length.saturating_sub(FOOTER_BYTES as u64), FOOTER_BYTES)?);
    let fits = |Footer { index, object, .. }| {
        (object.id, object.policy, index, object.archive_bytes())
            == (name.object, name.policy, name.index, length)
    };
    if footer.is_ok_and(fits) {
        Ok(())
    } else {
        Err(Fault::Io("the archive's footer does not fit it".into()))
    }
}
