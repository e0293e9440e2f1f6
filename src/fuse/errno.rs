//! The one map from the filesystem's errors to errno.

use fuser::Errno;

use crate::fs::FsError;

/// Logs the cause of anything that an errno cannot explain.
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
        FsError::ReadOnly | FsError::InSnapshot => libc::EROFS,
        FsError::Stopped
        | FsError::Superseded
        | FsError::Overridden
        | FsError::Restless
        | FsError::Unlisted(_)
        | FsError::Inconsistent(_)
        | FsError::Format(_)
        | FsError::Meta(_)
        | FsError::Object(_) => {
            log_unless_repeated(error.to_string());
            if error.is_lack_of_space() { libc::ENOSPC } else { libc::EIO }
        }
    })
}

/// A program that retries in a loop must not fill the log.
fn log_unless_repeated(message: String) {
    static LAST: parking_lot::Mutex<String> = parking_lot::Mutex::new(String::new());
    let mut last = LAST.lock();
    if *last != message {
        log::error!("{message}");
        *last = message;
    }
}
