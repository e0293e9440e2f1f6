//! Which calls and faults a run draws from. The usual script has all, and the others have few, to show one fence.

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    ReadRegister,
    ReadLog,
    ReadOpenFile,
    Replace,
    Append,
    Count,
    ChangeDirectories,
    Gc,
    Check,
    Snapshot,
    Statfs,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Noise,
    Cut,
    CutAfterCommit,
    Restart,
    Promotion,
    Pause,
    Kill,
    Unmount,
    OfNodes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disaster {
    /// As when a virtual machine goes back to a snapshot, with the server running in it.
    Rewind,
    LaggingStandby,
    /// Some hosts stay with the former primary.
    Fork,
    Loss,
}

#[derive(Clone, Copy)]
pub struct Script {
    pub actions: &'static [(Action, u8)],
    pub faults: &'static [(Fault, u8)],
    /// How many short faults come, one at a time. No call may fail for them.
    pub short_faults: usize,
    /// How many long faults follow the short ones. They overlap.
    pub long_faults: usize,
    /// A disaster is drawn from this list, and takes the place of a late long fault.
    pub disasters: &'static [Option<Disaster>],
    /// One run in so many starts with a pool that has not been upgraded.
    pub old_pool_odds: u32,
    /// In how many periods out of five only one host writes.
    pub quiet_periods: u64,
}

impl Action {
    pub fn only_reads(self) -> bool {
        matches!(self, Self::ReadRegister | Self::ReadLog | Self::ReadOpenFile)
    }
}

/// Draws an item, with a chance in proportion to its weight.
pub fn draw<T: Copy>(weighted: &[(T, u8)]) -> Option<T> {
    fastrand::choice(Vec::from_iter(
        weighted.iter().flat_map(|&(one, weight)| std::iter::repeat_n(one, weight.into())),
    ))
}

impl Script {
    pub const USUAL: Self = {
        use Action::*;
        use Fault::*;
        Self {
            actions: &[
                (ReadRegister, 30),
                (ReadLog, 12),
                (ReadOpenFile, 6),
                (Replace, 24),
                (Append, 24),
                (Count, 18),
                (ChangeDirectories, 24),
                (Gc, 1),
                (Check, 1),
                (Snapshot, 2),
                (Statfs, 2),
            ],
            faults: &[
                (Noise, 4),
                (Cut, 2),
                (CutAfterCommit, 1),
                (Restart, 2),
                (Promotion, 1),
                (Pause, 3),
                (Kill, 1),
                (Unmount, 1),
                (OfNodes, 5),
            ],
            short_faults: 12,
            long_faults: 40,
            disasters: &[
                None,
                None,
                None,
                None,
                Some(Disaster::Rewind),
                Some(Disaster::LaggingStandby),
                Some(Disaster::Fork),
                Some(Disaster::Loss),
            ],
            old_pool_odds: 4,
            quiet_periods: 3,
        }
    };

    /// All hosts work all the time, and nothing goes wrong.
    pub const BRIEF: Self = Self {
        faults: &[],
        short_faults: 6,
        long_faults: 0,
        disasters: &[],
        old_pool_odds: u32::MAX,
        quiet_periods: 0,
        ..Self::USUAL
    };
}
