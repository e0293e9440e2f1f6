//! One round trip to a database. The simulation implements these traits with a store of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::DatabaseError;
use super::statement::{Begin, Statement};
use super::value::{Row, Value, column, number};

/// One run of one server, with one copy of the pool's tables.
pub type Instance = Arc<str>;

/// Where a database is.
pub trait Endpoint {
    /// Does not connect yet.
    fn prepare(&self, schema: &str) -> Result<Box<dyn Dial>, DatabaseError>;
}

pub trait Dial: Send + Sync {
    fn dial(&self) -> Result<Box<dyn RawConnection>, DatabaseError>;
}

pub trait RawConnection: Send {
    /// After `Away`, any part of the request may have taken effect, or may yet.
    fn exchange(&mut self, request: &Request) -> Result<Reply, DatabaseError>;
}

/// One round trip, whose parts are done in the order of the fields.
#[derive(Default)]
pub struct Request<'a> {
    pub rolls_back: bool,
    pub begin: Option<Begin>,
    /// Asks for the standing, in the transaction that is begun.
    pub check: Option<Coverage>,
    pub statement: Option<(Statement, &'a [Value])>,
    pub commits: bool,
    pub deadline: Duration,
}

pub struct Reply {
    pub standing: Option<Standing>,
    /// The statement's rows or its failure. A failure comes with the standing, which may explain it.
    pub rows: Result<Vec<Row>, DatabaseError>,
}

/// Which rows of `mounts` a check reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Coverage {
    Of(u32),
    All,
}

/// Which server has answered, and how far the mounts have got on it.
#[derive(Clone)]
pub struct Standing {
    pub is_standby: bool,
    pub instance: Instance,
    /// The tables have their second format.
    pub is_upgraded: bool,
    /// By epoch.
    pub mounts: BTreeMap<u32, MountRow>,
    /// Grows whenever a mount goes, by more than its count of commits. Only the functions tell it.
    pub departed: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct MountRow {
    pub holder: i64,
    /// The number of the mount's last commit.
    pub committed: u64,
    /// The mount has given notice that it may change what users see. Only the functions tell it.
    pub is_changing: bool,
}

impl Standing {
    /// How many columns of a function's answer are its standing. They come first.
    pub const COLUMNS: usize = 4;

    pub fn of_function(row: &[Value]) -> Result<Self, DatabaseError> {
        let numbers: Vec<i64> = column(row, 2)?;
        let mount = |&[epoch, holder, committed, is_changing]: &[i64; 4]| {
            let committed = committed.try_into().ok()?;
            Some((epoch.try_into().ok()?, MountRow { holder, committed, is_changing: is_changing != 0 }))
        };
        Ok(Self {
            is_standby: column(row, 0)?,
            instance: column::<String>(row, 1)?.into(),
            is_upgraded: true,
            mounts: numbers
                .as_chunks()
                .0
                .iter()
                .map(mount)
                .collect::<Option<_>>()
                .ok_or(DatabaseError::Damaged)?,
            departed: Some(number(row, 3)?),
        })
    }

    fn others(&self, own_epoch: u32) -> impl Iterator<Item = &MountRow> {
        self.mounts.iter().filter(move |(epoch, _)| **epoch != own_epoch).map(|(_, mount)| mount)
    }

    /// Grows with each commit by any other mount.
    pub fn version(&self, own_epoch: u32) -> Option<u64> {
        Some(self.others(own_epoch).fold(self.departed?, |sum, mount| sum.saturating_add(mount.committed)))
    }

    /// Whether no other mount has given notice, so that none may change what users see.
    pub fn is_quiet(&self, own_epoch: u32) -> bool {
        self.others(own_epoch).all(|mount| !mount.is_changing)
    }
}
