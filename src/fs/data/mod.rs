//! File data: how it gets into packs and objects, and how it is read back.
//!
//! No row ever points at bytes that a crash could lose while keeping the row. The two write paths keep
//! that promise in different ways, and one of them is chosen when the pool is opened.

mod catalog;
mod census;
mod credit;
mod journaled;
mod landing;
mod ledger;
mod limits;
mod loss;
mod outage;
mod pack;
pub mod pieces;
pub mod plan;
mod published;
mod read;
mod staged;
mod stall;
mod streams;
mod unpacked;
mod verified;
mod windows;
mod write_path;

use std::sync::Arc;

pub use catalog::Catalog;
pub use census::{CensusTaker, Roll};
pub use credit::{Claim, Credit};
pub use journaled::Journaled;
pub use landing::{Fill, Holdings, Landing};
pub use ledger::{Authors, Ledger, PackRow, Stock, THOROUGH_DEAD_DIVISOR};
pub use limits::Limits;
pub use loss::{LossFinder, PackLoss};
pub use outage::through_outages;
pub use published::Published;
pub use read::{NoPlanCache, PlanCache, Reader};
pub use unpacked::Copier;
pub use verified::Verified;
pub use windows::Windows;
pub use write_path::{Destination, Need, Repoint, WritePath, Writer};

use super::namespace::Namespace;
use crate::cipher::Cipher;
use crate::meta::{Durability, Mounts, RootStore};
use crate::object::ObjectStore;

/// What the filesystem's parts are built on. Each takes from this what it needs, and does not keep the rest.
pub struct Base {
    pub objects: Arc<ObjectStore>,
    pub cipher: Cipher,
    pub namespace: Arc<Namespace>,
    pub durability: Arc<dyn Durability>,
    pub root: Arc<dyn RootStore>,
    pub mounts: Arc<dyn Mounts>,
    pub limits: Limits,
    pub credit: Arc<Credit>,
    pub landing: Arc<Landing>,
    pub is_writable: bool,
}
