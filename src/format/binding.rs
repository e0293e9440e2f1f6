//! Ties a pool's devices to the one database that has its metadata.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Which database a shared pool uses, and where its devices are. It is stored in the root record's tail.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Binding {
    pub server: Server,
    /// Where each device was last used, by its id, unless that is where it joined the pool.
    pub locations: BTreeMap<u16, String>,
}

/// Tells a pool's tables from their copies. A restart changes none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Server {
    /// PostgreSQL's system identifier, which a standby shares.
    pub system: i64,
    /// Grows when a standby is promoted.
    pub timeline: u32,
    pub port: u16,
    /// The object ids of the database and of one table, which a restored dump gets anew.
    pub database: u32,
    pub table: u32,
}
