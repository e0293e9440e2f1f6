//! A policy as a user describes it, on the command line or in `swift.conf`.

use serde::{Deserialize, Serialize};

use crate::archive::Layout;
use crate::object::Compression;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewPolicy {
    pub name: String,
    /// For an elastic policy, the widest layout that it may have.
    pub layout: Layout,
    pub is_elastic: bool,
    /// `None` means the compression that the pool was made with.
    pub compression: Option<Compression>,
    pub repair_threshold: Option<u8>,
    /// Ids or absolute locations. If there are none, the policy uses all devices.
    pub devices: Vec<String>,
    pub is_deprecated: bool,
}
