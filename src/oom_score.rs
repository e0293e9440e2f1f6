//! Has the kernel kill other processes first when memory runs out. Children do not share the favour.

use std::io;
use std::process::{Child, Command};

use crate::locks::Mutex;

const ADJUSTMENT: &str = "/proc/self/oom_score_adj";
/// The first adjustment that is permitted is taken; without `CAP_SYS_RESOURCE` that is at best the system's
/// default. -1000 is left out, so that the kernel can still end a daemon that has itself taken all memory.
const WANTED: [i16; 2] = [-900, 0];

/// The adjustment that this process began with, and the one that it has taken.
static LOWERED: Mutex<Option<(i16, i16)>> = Mutex::new(None);

fn read() -> Option<i16> {
    std::fs::read_to_string(ADJUSTMENT).ok()?.trim().parse().ok()
}

fn write(adjustment: i16) -> bool {
    std::fs::write(ADJUSTMENT, adjustment.to_string()).is_ok()
}

fn lower_from(inherited: i16, mut write: impl FnMut(i16) -> bool) -> Option<i16> {
    WANTED.into_iter().find(|&wanted| wanted < inherited && write(wanted))
}

/// Lowers this process's score as far as it may.
pub fn lower() {
    let mut lowered = LOWERED.lock();
    *lowered =
        lowered.or_else(|| read().and_then(|inherited| Some((inherited, lower_from(inherited, write)?))));
}

/// Starts a child with the score that this process began with, by restoring that score for the moment.
pub fn spawn_unprotected(command: &mut Command) -> io::Result<Child> {
    let lowered = LOWERED.lock();
    let Some((inherited, own)) = *lowered else { return command.spawn() };
    write(inherited);
    let child = command.spawn();
    write(own);
    child
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_score_is_lowered_as_far_as_is_permitted_and_never_raised() {
        let privileged = [200, 0, -900, -1000].map(|inherited| lower_from(inherited, |_| true));
        assert_eq!(privileged, [Some(-900), Some(-900), None, None]);
        let unprivileged = [200, 0, -100].map(|inherited| lower_from(inherited, |wanted| wanted >= -100));
        assert_eq!(unprivileged, [Some(0), None, None]);
    }
}
