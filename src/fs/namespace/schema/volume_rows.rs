//! The rows of volumes. The program works with their stored types, so only their limits are checked here.

use super::rows::are_small;
use super::{Account, Tally, Transition, Volume, Work};
use crate::fs::namespace::InodeId;
use crate::fs::namespace::table::{NoTail, Row};

macro_rules! stored_as_it_is {
    ($row:ty, $is_within_limits:expr) => {
        impl Row for $row {
            type Body<'a> = Self;
            type Tail = NoTail;

            fn to_stored(&self) -> (Self, NoTail) {
                (self.clone(), NoTail {})
            }

            fn from_stored(row: Self, _: NoTail) -> Option<Self> {
                Some(row).filter($is_within_limits)
            }
        }
    };
}

stored_as_it_is!(Account, |account| are_small(&[account.bytes, account.files]));

stored_as_it_is!(Tally, |tally| {
    are_small(&[tally.account.bytes, tally.account.files, tally.held_bytes, tally.counted_below])
});

stored_as_it_is!(Volume, |volume| {
    are_small(&[volume.since, volume.placed])
        && volume.within < InodeId::LIMIT.0
        && volume.eras.first().is_some_and(|era| era.from == 0)
        && volume.eras.is_sorted_by(|earlier, later| earlier.from < later.from)
        && volume.eras.iter().all(|era| are_small(&[era.from]))
});

stored_as_it_is!(Transition, |transition| match transition {
    Transition::Dividing { .. } => true,
    Transition::Rewriting { shown, work: Work::Receiving(receipt), .. } => {
        are_small(&[*shown, receipt.attempt, receipt.records]) && receipt.node < InodeId::LIMIT.0
    }
    Transition::Rewriting { shown, .. } => are_small(&[*shown]),
});
