//! Requests about a pool: answered by its daemon over a socket, or directly when it has none.

mod client;
mod server;
mod wire;

use std::ffi::OsString;
use std::io;

use serde::{Deserialize, Serialize};

use crate::fs::Collected;
use crate::pool::{FileName, Item, Located, Pool, PoolError, Status};

pub use client::{Client, ControlError};
pub use server::Server;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Locate(FileName),
    Gc,
    Sync,
    Export(Vec<OsString>),
    /// For a daemon only: answered when it has made everything durable and let go of the pool.
    AwaitExit,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// Any number of these may come before the reply that ends an export.
    Item(Item),
    Status(Status),
    Located(Located),
    Collected(Collected),
    Done,
    Failed(String),
}

/// What a daemon says first on each connection.
#[derive(Clone, Serialize, Deserialize)]
pub struct Greeting {
    pub pid: u32,
    pub mount_point: OsString,
    pub locations: Vec<String>,
    pub is_writable: bool,
    /// It has been unmounted, and will soon let go of the pool.
    pub is_closing: bool,
}

pub fn answer(
    pool: &Pool,
    request: &Request,
    emit: &mut dyn FnMut(Item) -> io::Result<()>,
) -> Result<Reply, PoolError> {
    Ok(match request {
        Request::Status => Reply::Status(pool.status()?),
        Request::Locate(file) => Reply::Located(pool.locate(file)?),
        Request::Gc => Reply::Collected(pool.fs.gc()?),
        Request::Export(paths) => pool.export(paths, emit).map(|()| Reply::Done)?,
        Request::Sync | Request::AwaitExit => pool.fs.sync().map(|()| Reply::Done)?,
    })
}
