//! The fields that rows have gained since version 1.

use serde::{Deserialize, Serialize};

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredPackTail {
    pub is_prefix: bool,
}
