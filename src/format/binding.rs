//! Ties a pool's devices to the one database that has its metadata.

use serde::{Deserialize, Serialize};

/// Part of the root record's tail.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Binding {}
