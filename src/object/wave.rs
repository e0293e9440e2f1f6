//! Makes several puts durable together.
//!
//! A disk's filesystem commits its own journal for each sync, which costs a hard disk some seeks. So each phase is
//! sent for all the puts before any is awaited, and they share those commits.

use super::Put;

/// Commits the puts that are closed, and makes durable what the others have been given so far. Each put then
/// knows how it has fared.
pub fn sync_together(puts: &mut [&mut Put]) {
    let phases =
        [Put::send_waiting, Put::sync_archives, Put::mark_archives, Put::sync_marks, Put::note_marks];
    for phase in phases {
        puts.iter_mut().for_each(|put| phase(put));
        puts.iter_mut().for_each(|put| put.await_answers());
    }
}
