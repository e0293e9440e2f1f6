//! Lets root change another user's device as that user, so that what it makes there is the user's.

use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags};
use rustix::io::{Errno, Result};
use rustix::process::{Gid, Uid, getegid, geteuid};
use rustix::thread::{set_thread_res_gid, set_thread_res_uid};

use crate::device::LABEL_PATHS;

#[derive(Clone, Copy, PartialEq)]
pub struct Owner {
    pub user: Uid,
    pub group: Gid,
}

/// Makes this thread root again when it is dropped.
struct RootRestorer(Gid);

impl Owner {
    /// A device belongs to whoever has its label. The directory may be anyone's, as that of a USB disk is.
    pub fn of_device(top: &OwnedFd) -> Option<Self> {
        let label =
            LABEL_PATHS.iter().find_map(|path| fs::statat(top, *path, AtFlags::SYMLINK_NOFOLLOW).ok())?;
        Some(Self { user: Uid::from_raw(label.st_uid), group: Gid::from_raw(label.st_gid) })
    }

    /// `None` unless this process is root and the device is another user's.
    pub fn to_act_as(top: &OwnedFd) -> Option<Self> {
        geteuid().is_root().then(|| Self::of_device(top))?.filter(|owner| !owner.user.is_root())
    }

    /// Runs `change` as the owner. Where the owner may not, as in a directory that root has made, root runs
    /// it as itself.
    pub fn run<T>(self, change: impl Fn() -> Result<T>) -> Result<T> {
        let as_owner = || {
            let _restorer = RootRestorer(getegid());
            set_thread_res_gid(None, self.group, None).map_err(|_| Errno::PERM)?;
            set_thread_res_uid(None, self.user, None).map_err(|_| Errno::PERM)?;
            change()
        };
        match as_owner() {
            Err(Errno::ACCESS | Errno::PERM) => change(),
            outcome => outcome,
        }
    }
}

impl Drop for RootRestorer {
    fn drop(&mut self) {
        if let Err(error) =
            set_thread_res_uid(None, Uid::ROOT, None).and(set_thread_res_gid(None, self.0, None))
        {
            log::error!("cannot become root again: {error}");
        }
    }
}
