//! A root's line of descent, by which the roots of one history are told from those of another.
//!
//! Epochs cannot tell them apart, as a copy of the devices gives out the same ones. So each writer also draws
//! an id, and each root lists the writers before its own.

use super::root::Version;
use crate::format::root as stored;
use crate::ids::DeviceId;

/// A root from more than this many writers ago is taken for an ancestor. It is far too old to win an
/// election.
const MAX_ANCESTORS: usize = 500;
const MAX_REJECTED: usize = 32;
/// The writer of a root that has no lineage, because the first release wrote it. It matches any other.
const UNKNOWN_WRITER: u64 = 0;

/// Names one root among those of all histories.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub version: Version,
    pub writer: u64,
}

#[derive(Clone, Default)]
pub struct Lineage {
    pub writer: u64,
    /// The last root of each earlier writer, oldest first.
    pub ancestors: Vec<Point>,
    /// The newest root of this line that a majority is known to have accepted.
    pub parent: Option<Point>,
    /// The devices that did not promise the writer its epoch.
    pub missed_claim: Vec<DeviceId>,
    /// Roots of other histories, which were there when this one was chosen.
    pub rejected: Vec<Point>,
}

impl Point {
    /// Whether the same writer wrote both roots, and wrote `self` no earlier than `other`.
    fn covers(self, other: Self) -> bool {
        let is_same_writer =
            self.writer == other.writer || [self.writer, other.writer].contains(&UNKNOWN_WRITER);
        is_same_writer && self.version.epoch == other.version.epoch && self.version >= other.version
    }
}

impl Lineage {
    /// A random id for a writer. Its top bit is set, so that it is never `UNKNOWN_WRITER`.
    pub fn draw_writer() -> u64 {
        let bytes = crate::cipher::random_bytes();
        bytes.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes)) | 1 << 63
    }

    pub fn is_known(&self) -> bool {
        self.writer != UNKNOWN_WRITER
    }

    /// Whether `point` is on the line that leads to `own`, the root that has this lineage.
    pub fn passes_through(&self, own: Point, point: Point) -> bool {
        let oldest = self.ancestors.first().unwrap_or(&own);
        point.version.epoch < oldest.version.epoch
            || self.ancestors.iter().chain([&own]).any(|last| last.covers(point))
    }

    pub fn rejects(&self, point: Point) -> bool {
        self.rejected.iter().any(|rejected| rejected.covers(point))
    }

    pub fn reject(&mut self, point: Point) {
        if !self.rejects(point) {
            push_bounded(&mut self.rejected, point, MAX_REJECTED);
        }
    }

    pub fn add_ancestor(&mut self, point: Point) {
        push_bounded(&mut self.ancestors, point, MAX_ANCESTORS);
    }
}

fn push_bounded(points: &mut Vec<Point>, point: Point, limit: usize) {
    points.push(point);
    points.drain(..points.len().saturating_sub(limit));
}

impl From<Point> for stored::Point {
    fn from(Point { version, writer }: Point) -> Self {
        (version.epoch, version.sequence, writer)
    }
}

impl From<stored::Point> for Point {
    fn from((epoch, sequence, writer): stored::Point) -> Self {
        Self { version: Version { epoch, sequence }, writer }
    }
}
