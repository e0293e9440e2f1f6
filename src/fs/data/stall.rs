//! Remembers that changes could not be made durable, so that no more are accepted until they can.

use crate::fs::FsError;
use crate::locks::RwLock;

/// Holds the reason that the last commit failed.
#[derive(Default)]
pub struct Stall(RwLock<Option<FsError>>);

impl Stall {
    pub fn is_on(&self) -> bool {
        self.0.read().is_some()
    }

    pub fn is_for_space(&self) -> bool {
        self.0.read().as_ref().is_some_and(FsError::is_lack_of_space)
    }

    pub fn check(&self) -> Result<(), FsError> {
        self.0.read().clone().map_or(Ok(()), Err)
    }

    pub fn note_commit(&self, outcome: &Result<(), FsError>) {
        let before = std::mem::replace(&mut *self.0.write(), outcome.clone().err());
        match (before, outcome) {
            (None, Err(error)) => log::error!("changes are refused until they can be made durable: {error}"),
            (Some(_), Ok(())) => log::info!("changes are accepted again"),
            _ => {}
        }
    }
}
