//! Runs one kernel request: contains its panic, turns its error into an errno, and logs it.
//!
//! A failure that its errno does not explain is logged with the operation, the inode and the process. At the
//! debug level, every request is logged.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use fuser::{Errno, INodeNo, Request};
use log::Level;

use super::errno::errno_of;
use super::parking::IdleParking;
use crate::fs::FsError;
use crate::locks::Mutex;

/// A program that fails on file after file must not fill the log, so only so many lines are written in a period.
const MAX_LINES_IN_A_PERIOD: usize = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// One kernel request, as the log describes it.
#[derive(Clone, Copy, PartialEq)]
pub struct Call {
    operation: &'static str,
    /// The inode that is acted on. For an operation on a name, its directory.
    inode: u64,
    /// The calling thread, or zero for the kernel itself and for a process in another namespace.
    pub process: u32,
}

#[derive(Default)]
pub struct Dispatcher {
    parking: IdleParking,
    failures: Mutex<FailureLimiter>,
}

/// Decides which failures are worth a line.
#[derive(Default)]
struct FailureLimiter {
    period_start: Option<Instant>,
    /// The failures of this period that were logged, each with its cause.
    logged: Vec<(Call, String)>,
    left_out: u64,
}

impl Call {
    pub fn new(operation: &'static str, request: &Request, inode: INodeNo) -> Self {
        Self { operation, inode: inode.0, process: request.pid() }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of inode {} by process {}", self.operation, self.inode, self.process)?;
        // A process chooses its own name, so that is quoted.
        let name = std::fs::read(format!("/proc/{}/comm", self.process));
        name.map_or(Ok(()), |name| write!(f, " ({:?})", String::from_utf8_lossy(name.trim_ascii_end())))
    }
}

impl FailureLimiter {
    /// `None` if this failure is not to be logged. Otherwise, how many were left out since the last line.
    fn admit(&mut self, call: Call, cause: &str, now: Instant) -> Option<u64> {
        if self.period_start.is_none_or(|start| now >= start + PERIOD) {
            (self.period_start, self.logged) = (Some(now), Vec::new());
        }
        let is_repeat = self.logged.iter().any(|(known, its_cause)| *known == call && its_cause == cause);
        if is_repeat || self.logged.len() >= MAX_LINES_IN_A_PERIOD {
            self.left_out += 1;
            return None;
        }
        self.logged.push((call, cause.into()));
        Some(std::mem::take(&mut self.left_out))
    }
}

impl Dispatcher {
    /// Runs one request. A panic fails only that request.
    pub fn run<T>(&self, call: Call, operation: impl FnOnce() -> Result<T, FsError>) -> Result<T, Errno> {
        let started = log::log_enabled!(Level::Debug).then(Instant::now);
        let (errno, cause) = match self.parking.work(|| catch_unwind(AssertUnwindSafe(operation))) {
            Ok(Ok(value)) => {
                started.inspect(|started| log::debug!("{call}: done in {:?}", started.elapsed()));
                return Ok(value);
            }
            Ok(Err(error)) => (errno_of(&error), Some(error)),
            Err(_) => (Errno::EIO, None),
        };
        let cause = || cause.as_ref().map_or("a bug in ecfs".into(), FsError::to_string);
        // Any other errno is an ordinary answer, such as that a name does not exist.
        let is_fault = errno == Errno::EIO || errno == Errno::ENOSPC;
        let admitted = is_fault.then(|| self.failures.lock().admit(call, &cause(), Instant::now())).flatten();
        match admitted {
            Some(0) => log::error!("{call} failed: {}", cause()),
            Some(more) => log::error!("{call} failed, after {more} more that were not logged: {}", cause()),
            None => log::debug!("{call}: {}", cause()),
        }
        Err(errno)
    }

    /// To be called by a thread that has sent its reply.
    pub fn park_if_spare(&self) {
        self.parking.park_if_spare();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_floods_are_counted_rather_than_logged() {
        let (mut limiter, start) = (FailureLimiter::default(), Instant::now());
        let read = |inode| Call { operation: "read", inode, process: 7 };
        assert_eq!(
            [1, 1, 1, 2].map(|inode| limiter.admit(read(inode), "lost", start)),
            [Some(0), None, None, Some(2)]
        );
        let logged = (3..103).filter_map(|inode| limiter.admit(read(inode), "lost", start)).count();
        assert_eq!(logged, MAX_LINES_IN_A_PERIOD - 2);
        assert_eq!(limiter.admit(read(1), "lost", start + PERIOD), Some(100 - logged as u64));
    }
}
