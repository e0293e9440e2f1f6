//! Remembers which data the receiver has already, so that files which share data go on sharing it.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::format::stream::Source;
use crate::fs::namespace::schema::{Origin, PackId};

/// Bounds the memory. Beyond it, shared data is sent once for each file.
const MAX_RUNS: usize = 1 << 19;

#[derive(Clone)]
pub struct Run {
    pub length: u64,
    pub source: Rc<Source>,
    pub source_offset: u64,
}

/// Runs of bytes by their origin. None overlaps another.
#[derive(Default)]
pub struct Known(BTreeMap<(PackId, u64), Run>);

impl Known {
    /// The first run of `length` bytes at an origin: `Ok` if the receiver has it, or else `Err` with its length.
    pub fn first_of(&self, Origin { pack, offset }: Origin, length: u64) -> Result<Run, u64> {
        let before = self.0.range((pack, 0)..=(pack, offset)).next_back();
        if let Some((&(_, start), run)) = before.filter(|((_, start), run)| offset < start + run.length) {
            let skipped = offset - start;
            let (length, source_offset) = (length.min(run.length - skipped), run.source_offset + skipped);
            return Ok(Run { length, source_offset, source: run.source.clone() });
        }
        Err(self
            .0
            .range((pack, offset)..(pack, offset + length))
            .next()
            .map_or(length, |((_, start), _)| start - offset))
    }

    /// Notes the parts of a run that are not known yet.
    pub fn add(&mut self, origin: Origin, run: &Run) {
        let mut done = 0;
        while done < run.length && self.0.len() < MAX_RUNS {
            let at = origin.skip(done);
            done += self.first_of(at, run.length - done).map(|known| known.length).unwrap_or_else(|length| {
                let part =
                    Run { length, source: run.source.clone(), source_offset: run.source_offset + done };
                self.0.insert((at.pack, at.offset), part);
                length
            });
        }
    }
}
