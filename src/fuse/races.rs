//! Lets a call on a path succeed although another mount changes the name between two of the kernel's requests.
//!
//! The request that loses such a race is answered with `ESTALE`, and the kernel starts the call again, but only
//! once. So the second try must not lose. Each inode that it looks up is *pinned*: kept for a moment as if it
//! were open. If it makes a file and finds the name taken, it opens that file.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::access::{self, may_open};
use super::caller::Caller;
use super::dispatch::Call;
use crate::fs::{AttributeChanges, Filesystem, FsError, Inode, InodeId, Kind, NewInode, SetIdLoss};
use crate::locks::Mutex;

/// How long a second try may take. FUSE does not say where a call begins or ends.
const SECOND_TRY: Duration = Duration::from_secs(2);
const MAX_PINS: usize = 4096;
/// How often a name may change under one request before that gives up.
const MAX_ROUNDS: usize = 64;

type Named = (InodeId, Inode);

#[derive(Default)]
pub struct Races {
    /// When each thread last lost a race.
    losers: Mutex<HashMap<u32, Instant>>,
    /// The oldest first, each with its end. A thread runs for as long as there are any.
    pins: Arc<Mutex<VecDeque<(Instant, InodeId)>>>,
}

/// Finds a name and opens its inode, as if in one step.
fn lookup_and_open(fs: &Filesystem, directory: InodeId, name: &[u8]) -> Result<Named, FsError> {
    let attempt = |_| fs.lookup(directory, name).and_then(|found| fs.open_file(found.0).map(|()| found));
    let mut outcomes = (0..MAX_ROUNDS).map(attempt);
    outcomes.find(|outcome| !matches!(outcome, Err(FsError::Stale))).unwrap_or(Err(FsError::Stale))
}

/// Opens the file that has a name, for a `create` without `O_EXCL`. `None` if the caller may not.
fn open_existing(
    fs: &Filesystem,
    caller: Caller,
    (directory, name): (InodeId, &[u8]),
    flags: i32,
) -> Result<Option<Named>, FsError> {
    let (id, inode) = lookup_and_open(fs, directory, name)?;
    let prepare = || match inode.kind {
        Kind::Directory => Err(FsError::IsDirectory),
        // Only the kernel can follow a link, or open a device.
        kind if kind != Kind::File => Err(FsError::Stale),
        _ if !may_open(fs, caller, directory, (id, &inode), flags)?.ok_or(FsError::Stale)? => Ok(None),
        _ if flags & libc::O_TRUNC == 0 => {
            access::check_flags(&inode, flags).and_then(|()| fs.inode(id)).map(Some)
        }
        _ => {
            let set_id_loss = if access::may_keep_set_id(caller) {
                SetIdLoss::None
            } else {
                access::set_id_loss(caller, &inode)
            };
            fs.set_attributes(id, &AttributeChanges { size: Some(0), set_id_loss, ..Default::default() })
                .map(Some)
        }
    };
    let opened = prepare();
    if !matches!(opened, Ok(Some(_))) {
        fs.close_file(id);
    }
    Ok(opened?.map(|inode| (id, inode)))
}

impl Races {
    /// Notes that a call has been answered with `ESTALE`.
    pub fn note_lost(&self, call: Call) {
        let mut losers = self.losers.lock();
        losers.retain(|_, lost| lost.elapsed() < SECOND_TRY);
        losers.insert(call.process, Instant::now());
    }

    fn may_be_second_try(&self, call: Call) -> bool {
        self.losers.lock().get(&call.process).is_some_and(|lost| lost.elapsed() < SECOND_TRY)
    }

    pub fn lookup(
        &self,
        fs: &Arc<Filesystem>,
        call: Call,
        directory: InodeId,
        name: &[u8],
    ) -> Result<Named, FsError> {
        if !self.may_be_second_try(call) {
            return fs.lookup(directory, name);
        }
        lookup_and_open(fs, directory, name).inspect(|(id, _)| self.pin(fs, *id))
    }

    /// Makes a file and opens it. Without `O_EXCL` in `flags`, another mount may have made it just now.
    /// `None` if the caller may not open that one.
    pub fn create_file(
        &self,
        fs: &Filesystem,
        (call, caller): (Call, Caller),
        (directory, name): (InodeId, Option<&[u8]>),
        new: &NewInode,
        flags: i32,
    ) -> Result<Option<Named>, FsError> {
        for _ in 0..MAX_ROUNDS {
            let name = match (fs.create(directory, name, new), name) {
                (Err(FsError::Exists), Some(name)) if flags & libc::O_EXCL == 0 => name,
                (made, _) => return made.map(Some).map_err(|error| self.final_error(call, directory, error)),
            };
            // The kernel's own second try is better, as it follows a link and makes every check.
            if !self.may_be_second_try(call) {
                break;
            }
            match open_existing(fs, caller, (directory, name), flags) {
                Err(FsError::NotFound) => {}
                opened => return opened,
            }
        }
        Err(FsError::Stale)
    }

    /// An inode that is stale on the second try too was not looked up: it is a deleted directory that is open or
    /// is the working directory. A local filesystem finds nothing in one.
    pub fn final_error(&self, call: Call, id: InodeId, error: FsError) -> FsError {
        let is_gone = matches!(error, FsError::Stale) && !id.is_read_only() && self.may_be_second_try(call);
        if is_gone { FsError::NotFound } else { error }
    }

    /// Takes over an open of the inode, and closes it later.
    fn pin(&self, fs: &Arc<Filesystem>, id: InodeId) {
        let mut pins = self.pins.lock();
        pins.push_back((Instant::now() + SECOND_TRY, id));
        let mut surplus = pins.len() > MAX_PINS;
        if pins.len() == 1 {
            let (fs, pins) = (fs.clone(), self.pins.clone());
            surplus =
                std::thread::Builder::new().name("unpinner".into()).spawn(move || unpin(&fs, &pins)).is_err();
        }
        let oldest = if surplus { pins.pop_front() } else { None };
        drop(pins);
        oldest.inspect(|(_, id)| fs.close_file(*id));
    }
}

/// Closes each pinned inode when its time is up, until none is left.
fn unpin(fs: &Filesystem, pins: &Mutex<VecDeque<(Instant, InodeId)>>) {
    loop {
        let mut pins = pins.lock();
        let now = Instant::now();
        let count = pins.partition_point(|(end, _)| *end <= now);
        let ended: Vec<_> = pins.drain(..count).collect();
        let next_end = pins.front().map(|(end, _)| *end);
        drop(pins);
        ended.into_iter().for_each(|(_, id)| fs.close_file(id));
        let Some(next_end) = next_end else { return };
        std::thread::sleep(next_end - now);
    }
}
