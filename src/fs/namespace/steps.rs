//! Works off a stack of tasks in transactions of bounded size.

use std::time::Duration;

use super::{Namespace, Transaction};
use crate::clock::{self, awake};
use crate::fs::FsError;

/// How many entries of a directory one task takes. Tiny in the simulation, whose directories are small.
pub const ENTRIES_AT_ONCE: usize = if cfg!(test) { 2 } else { 64 };
const TASKS_AT_ONCE: usize = if cfg!(test) { 3 } else { 512 };
/// How long a command waits for another's rollback, or for a volume to be made.
const BUSY_TIMEOUT: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// A callback that is told how much has been done so far, and says whether to go on.
pub type GoesOn<'a> = &'a mut dyn FnMut(u64) -> bool;

/// Long work. Each task does a bounded part of it, and may push further tasks.
pub trait Steps {
    type Task: Clone;
    /// What a transaction has done that matters beyond the rows.
    type Notes: Default;

    /// Runs before each transaction, outside it.
    fn admit(&mut self) -> Result<(), FsError>;
    /// Runs first in each transaction.
    fn prepare(&self, _: &mut Transaction) -> Result<(), FsError> {
        Ok(())
    }
    fn perform(
        &self,
        transaction: &mut Transaction,
        task: Self::Task,
        tasks: &mut Vec<Self::Task>,
        notes: &mut Self::Notes,
    ) -> Result<(), FsError>;
    /// Runs after each transaction that has taken effect.
    fn note(&mut self, notes: Self::Notes);

    /// Performs `tasks`, the last one first, and all that they push.
    fn run(
        &mut self,
        namespace: &Namespace,
        mut tasks: Vec<Self::Task>,
        goes_on: GoesOn,
    ) -> Result<(), FsError> {
        let mut done = 0;
        while !tasks.is_empty() {
            self.admit()?;
            // A transaction may be run again, so it works on a copy of all that it can reach.
            let reachable = tasks.split_off(tasks.len().saturating_sub(TASKS_AT_ONCE));
            let (left, notes, performed) = namespace.change(|transaction| {
                let (mut left, mut notes, mut performed) = (reachable.clone(), Self::Notes::default(), 0);
                self.prepare(transaction)?;
                while performed < TASKS_AT_ONCE
                    && (performed == 0 || !transaction.is_large())
                    && let Some(task) = left.pop()
                {
                    self.perform(transaction, task, &mut left, &mut notes)?;
                    performed += 1;
                }
                Ok((left, notes, performed))
            })?;
            tasks.extend(left);
            self.note(notes);
            done += performed as u64;
            if !goes_on(done) {
                return Err(FsError::Stopped);
            }
        }
        Ok(())
    }
}

/// The position after which the next page of a listing starts, if `page` is full.
pub fn next_page<T>(page: &[(u64, T)]) -> Option<u64> {
    page.get(ENTRIES_AT_ONCE - 1).map(|(position, _)| *position)
}

/// Repeats `work` while other work on a volume is in its way.
pub fn retry_while_busy<T>(
    goes_on: GoesOn,
    work: impl Fn(GoesOn) -> Result<T, FsError>,
) -> Result<T, FsError> {
    let started = awake();
    loop {
        match work(goes_on) {
            Err(FsError::Busy) if awake() - started < BUSY_TIMEOUT && goes_on(0) => {
                clock::sleep(RETRY_INTERVAL)
            }
            outcome => return outcome,
        }
    }
}
