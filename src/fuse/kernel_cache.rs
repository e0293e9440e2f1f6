//! How long the kernel may keep names, attributes and pages, and when it must give them up.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fuser::{INodeNo, Notifier, Whence};

use super::access;
use super::adapter::Adapter;
use super::caller::Caller;
use super::dispatch::Call;
use super::parking::THREADS;
use crate::clock::since_boot;
use crate::fs::{AttributeChanges, Filesystem, Flags, FsError, InodeId, Outdated, SET_GROUP_ID, SetIdLoss};

/// Other mounts leave a name alone for more than this beyond the time that `names_stay_until` gives.
const MAX_REPLY_TIME: Duration = Duration::from_millis(40);

/// A name that a request is about.
#[derive(Clone, Copy)]
pub(super) struct AskedName<'a> {
    call: Call,
    pub directory: INodeNo,
    name: &'a OsStr,
    stays_until: Duration,
}

/// Has the kernel drop what a command has changed behind its back.
pub(super) fn drop_outdated(kernel: &Notifier, outdated: &Outdated) {
    let names = outdated
        .names
        .iter()
        .map(|(directory, name)| kernel.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name)));
    let inodes = outdated.inodes.iter().map(|id| kernel.inval_inode(INodeNo(id.0), 0, 0));
    // What the kernel does not find it has not cached.
    let failures =
        names.chain(inodes).filter_map(Result::err).filter(|error| error.kind() != ErrorKind::NotFound);
    if let Some(error) = failures.reduce(|first, _| first) {
        log::warn!("cannot have the kernel drop what it has cached: {error}");
    }
}

impl Adapter {
    /// How long an inode's attributes may be kept. Snapshots come and go behind the kernel's back.
    pub(super) fn ttl(&self, ino: INodeNo) -> &Duration {
        if InodeId::from(ino).lists_snapshots_of().is_some() {
            &Duration::ZERO
        } else {
            &self.caching.attribute_ttl
        }
    }

    /// To be called before the name is looked up or made.
    pub(super) fn asked_name<'a>(&self, call: Call, directory: INodeNo, name: &'a OsStr) -> AskedName<'a> {
        AskedName { call, directory, name, stays_until: self.backing.fs().names_stay_until() }
    }

    /// Has `reply` answer, and tells it how long the kernel may keep the name.
    pub(super) fn give_name(&self, asked: AskedName, reply: impl FnOnce(Duration)) {
        let AskedName { call, directory, name, stays_until } = asked;
        if stays_until.is_zero() {
            return reply(*self.ttl(directory).min(&self.caching.name_ttl));
        }
        let now = since_boot();
        let ttl = stays_until.saturating_sub(now).min(*self.ttl(directory));
        reply(ttl);
        // The kernel counts from when it gets the answer, and this process may have been held up on the way.
        if let Some(kernel) =
            self.backing.notifier().filter(|_| !ttl.is_zero() && since_boot() > now + MAX_REPLY_TIME)
        {
            let _ = self.run(call, |_| Ok(kernel.expire_entry(directory, name)));
        }
    }

    /// Has the kernel read an inode's attributes again, and write back and drop its pages in a range.
    pub(super) fn invalidate(&self, ino: INodeNo, pages: Option<Range<u64>>) {
        let (offset, length) =
            pages.map_or((-1, 0), |pages| (pages.start as i64, (pages.end - pages.start) as i64));
        if let Some(Err(error)) =
            self.backing.notifier().map(|kernel| kernel.inval_inode(ino, offset, length))
        {
            log::warn!("cannot have the kernel drop what it has cached: {error}");
        }
    }

    /// The kernel copies a write into its pages first, and may go on serving them after the write has failed. Some
    /// are locked until the reply, so this must follow that.
    pub(super) fn forget_refused_bytes(&self, call: Call, ino: INodeNo, range: Range<u64>) {
        self.wait_for_pages(move |this| this.drop_pages(call, ino, range));
    }

    /// For `wait_for_pages` only. As a request, so that other threads wake for the reads that hold the pages.
    pub(super) fn drop_pages(&self, call: Call, ino: INodeNo, range: Range<u64>) {
        let _ = self.run(call, |_| {
            self.invalidate(ino, Some(range));
            Ok(())
        });
    }

    /// Runs work that waits for the kernel's pages. A page is locked until its read has been answered, so beyond half
    /// of the session's threads such work gets a thread of its own.
    pub(super) fn wait_for_pages(&self, work: impl FnOnce(&Self) + Send + 'static) {
        let is_inline = self.page_waiters.fetch_add(1, Ordering::Relaxed) < THREADS / 2;
        if is_inline {
            work(self);
        } else {
            let this = self.clone();
            if let Err(error) = std::thread::Builder::new().name("pages".into()).spawn(move || work(&this)) {
                log::error!("cannot start a thread: {error}");
            }
        }
        self.page_waiters.fetch_sub(1, Ordering::Relaxed);
        self.dispatcher.park_if_spare();
    }

    /// Clears set-ID bits before fallocate, a copy, or a write past the kernel's cache. Not every kernel asks for that.
    pub(super) fn drop_privileges(
        &self,
        fs: &Filesystem,
        caller: Caller,
        ino: INodeNo,
    ) -> Result<(), FsError> {
        let inode = fs.open_inode(ino.into())?;
        if !inode.has_privileges() && inode.permissions & SET_GROUP_ID == 0 || access::may_keep_set_id(caller)
        {
            return Ok(());
        }
        let set_id_loss = access::set_id_loss(caller, &inode);
        if inode.has_privileges() || set_id_loss == SetIdLoss::Both {
            fs.set_attributes(ino.into(), &AttributeChanges { set_id_loss, ..Default::default() })?;
            self.invalidate(ino, None);
        }
        Ok(())
    }

    /// Has the kernel write back what has been changed through a mapping, which could not be once the file is protected.
    pub(super) fn set_flags(&self, fs: &Filesystem, ino: INodeNo, flags: Flags) -> Result<(), FsError> {
        if flags.protects() {
            self.invalidate(ino, Some(0..i64::MAX as u64));
        }
        fs.set_flags(ino.into(), flags).map(|()| self.invalidate(ino, None))
    }

    /// Serves `SEEK_DATA` and `SEEK_HOLE`. A hole is reported only after its pages have been written back,
    /// since data written through a mapping may still be only in the kernel, and `cp` would skip it.
    pub(super) fn seek(
        &self,
        fs: &Filesystem,
        ino: INodeNo,
        offset: u64,
        whence: Whence,
    ) -> Result<u64, FsError> {
        let (id, mut written_back_to) = (ino.into(), offset);
        loop {
            let hole = match whence {
                Whence::Data => offset,
                Whence::Hole => fs.seek_hole(id, offset)?,
            };
            let data = fs.seek_data(id, hole);
            let hole_end = data.clone().or_else(|_| fs.inode(id).map(|inode| inode.size))?;
            if hole_end <= hole.max(written_back_to) {
                return if matches!(whence, Whence::Data) { data } else { Ok(hole) };
            }
            self.invalidate(ino, Some(hole..hole_end));
            written_back_to = hole_end;
        }
    }
}
