//! Which packs transactions have changed, so that no one has to walk the catalog to find out.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::schema::PackId;
use crate::archive::ObjectInfo;

/// What one transaction has done to packs.
#[derive(Default)]
pub(super) struct Touches {
    pub packs: SmallVec<[PackId; 2]>,
    pub released: Vec<(PackId, ObjectInfo)>,
}

/// What all transactions have done to packs since the last `take_touched`. It only says which rows to read again.
#[derive(Default)]
pub struct Touched {
    /// Packs whose live bytes or whose row in the catalog have changed.
    pub packs: BTreeSet<PackId>,
    /// Objects that no row names any more, each with the pack that it held.
    pub released: Vec<(PackId, ObjectInfo)>,
}

impl Touches {
    pub fn note(&mut self, pack: PackId) {
        if self.packs.last() != Some(&pack) {
            self.packs.push(pack);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }
}

impl Touched {
    pub(super) fn add(&mut self, touches: Touches) {
        self.packs.extend(touches.packs);
        self.released.extend(touches.released);
    }

    /// Puts back what was taken and could not be dealt with.
    pub(super) fn absorb(&mut self, mut other: Self) {
        self.packs.append(&mut other.packs);
        self.released.append(&mut other.released);
    }
}
