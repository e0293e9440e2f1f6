//! The one map from the filesystem's errors to errno.

use fuser::Errno;

use crate::fs::FsError;

pub fn errno_of(error: &FsError) -> Errno {
    Errno::from_i32(match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Stale => libc::ESTALE,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::NameTooLong => libc::ENAMETOOLONG,
        FsError::FileTooLarge => libc::EFBIG,
        FsError::TooManyLinks => libc::EMLINK,
        FsError::TooManyLocks => libc::ENOLCK,
        FsError::NoAttribute => libc::ENODATA,
        FsError::AttributeTooLarge => libc::ERANGE,
        FsError::BeyondEnd => libc::ENXIO,
        FsError::NotPermitted => libc::EPERM,
        FsError::Unsupported => libc::EOPNOTSUPP,
        FsError::Invalid => libc::EINVAL,
        FsError::Apart => libc::EXDEV,
        FsError::NoSpace | FsError::TooManyAttributes | FsError::OutOfNumbers => libc::ENOSPC,
        FsError::QuotaExceeded => libc::EDQUOT,
        FsError::Busy => libc::EBUSY,
        FsError::ReadOnly | FsError::InSnapshot | FsError::Receiving => libc::EROFS,
        FsError::Stopped
        | FsError::Volume(_)
        | FsError::TakenOver
        | FsError::Superseded
        | FsError::Overridden
        | FsError::Restless
        | FsError::Unlisted(_)
        | FsError::Inconsistent(_)
        | FsError::Format(_)
        | FsError::Meta(_)
        | FsError::Object(_) => {
            if error.is_lack_of_space() {
                libc::ENOSPC
            } else {
                libc::EIO
            }
        }
    })
}
