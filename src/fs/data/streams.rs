//! Notices files that are read in order, and keeps what they will need next on its way.
//!
//! A stream asks for half its window at a time, so a hard disk reads a long run before it turns to another
//! stream. The streams share a budget, within which what they hold is not evicted.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::fs::namespace::InodeId;
use crate::locks::Mutex;
use crate::object::{Ahead, Hint};

/// The kernel reads a stream in larger requests than this.
const MIN_READ_BYTES: u64 = 32 << 10;
/// A run of reads is a stream once it is this long. Until then each object decides on its own read-ahead.
const MIN_STREAM_BYTES: u64 = 2 << 20;
/// The kernel's parallel reads of one stream arrive out of order by up to this much.
const SLACK_BYTES: u64 = 4 << 20;
/// The window can cover a whole object, so that the disks which one object leaves idle are reading the next.
const MAX_WINDOW_BYTES: u64 = 64 << 20;
/// With a window this large, what an object reads ahead by itself is small beside it.
const AMPLE_WINDOW_BYTES: u64 = 16 << 20;
const MIN_WINDOW_BYTES: u64 = 2 << 20;
const MAX_STREAMS: usize = 512;
/// A stream that has not read for this long gives way to others that need its room.
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// A stream gives way to another of the same file after this long, as its reader has probably moved on to there.
const MAX_PAUSE_IN_A_FILE: Duration = Duration::from_secs(1);

pub struct Streams {
    budget_bytes: u64,
    /// The streams, least recently used first, and the last number that was given to one.
    streams: Mutex<(VecDeque<Stream>, u64)>,
}

struct Stream {
    number: u64,
    file: InodeId,
    /// The end of the stream's furthest read.
    position: u64,
    read_bytes: u64,
    last_read: Duration,
    asked_to: u64,
    held: Vec<Held>,
    /// What is being asked for, and is not in `held` yet.
    promised_bytes: u64,
}

/// A segment, with the range of the file that it is for and how much of that has not been read.
struct Held {
    range: Range<u64>,
    unread: u64,
    segment: Arc<Ahead>,
}

/// What one read should do. It keeps the segments that the read needs until it is dropped.
#[derive(Default)]
pub struct Advice {
    pub hint: Hint,
    pub request: Option<Request>,
    _needed: Vec<Arc<Ahead>>,
}

/// A range of the file to read ahead, with segments of at most `room_bytes` in all. `Streams::finish_request` must
/// follow.
pub struct Request {
    stream: u64,
    pub range: Range<u64>,
    pub room_bytes: u64,
}

impl Stream {
    fn is_followed_by(&self, file: InodeId, read: &Range<u64>) -> bool {
        let slack = SLACK_BYTES.min(4 * (read.end - read.start).max(self.read_bytes / 4));
        self.file == file && read.start <= self.position + slack && self.position <= read.end + slack
    }

    fn is_under_way(&self) -> bool {
        self.read_bytes >= MIN_STREAM_BYTES
    }

    fn cost_bytes(&self) -> u64 {
        self.promised_bytes + self.held.iter().map(|held| held.segment.cost_bytes()).sum::<u64>()
    }

    /// Returns the segments that `read` needs, and those that no read will.
    fn consume(&mut self, read: &Range<u64>) -> Vec<Arc<Ahead>> {
        let (mut handed_on, behind) = (Vec::new(), read.start.saturating_sub(SLACK_BYTES));
        self.held.retain_mut(|held| {
            let overlap = held.range.end.min(read.end).saturating_sub(held.range.start.max(read.start));
            held.unread = held.unread.saturating_sub(overlap);
            let is_kept = held.unread > 0 && held.range.end > behind;
            handed_on.extend((overlap > 0 || !is_kept).then(|| held.segment.clone()));
            is_kept
        });
        handed_on
    }
}

impl Streams {
    pub fn new(budget_bytes: usize) -> Self {
        Self { budget_bytes: budget_bytes as u64, streams: Mutex::default() }
    }

    pub fn note_read(&self, file: InodeId, read: Range<u64>, now: Duration) -> Advice {
        if read.end - read.start < MIN_READ_BYTES {
            return Advice::default();
        }
        // Ended streams are dropped after the lock is released, as dropping a segment takes the cache's lock.
        let mut ended = Vec::new();
        let (streams, last_number) = &mut *self.streams.lock();
        let known = streams.iter().rposition(|stream| stream.is_followed_by(file, &read));
        let mut stream = known.and_then(|position| streams.remove(position)).unwrap_or_else(|| {
            *last_number += 1;
            let (number, held) = (*last_number, Vec::new());
            Stream {
                number,
                file,
                position: 0,
                read_bytes: 0,
                last_read: now,
                asked_to: 0,
                held,
                promised_bytes: 0,
            }
        });
        (stream.position, stream.last_read) = (stream.position.max(read.end), now);
        stream.read_bytes += read.end - read.start;
        let mut advice = Advice { _needed: stream.consume(&read), ..Advice::default() };
        if stream.is_under_way() {
            let has_stopped = |other: &Stream| {
                now > other.last_read + if other.file == file { MAX_PAUSE_IN_A_FILE } else { MAX_PAUSE }
            };
            while let Some(position) = streams.iter().position(has_stopped) {
                ended.extend(streams.remove(position));
            }
            (advice.hint, advice.request) = self.plan(&mut stream, &read, streams);
        }
        if streams.len() >= MAX_STREAMS {
            // Scattered reads must not push out the streams.
            let weakest = streams.iter().position(|other| other.held.is_empty()).unwrap_or(0);
            ended.extend(streams.remove(weakest));
        }
        streams.push_back(stream);
        advice
    }

    fn plan(
        &self,
        stream: &mut Stream,
        read: &Range<u64>,
        others: &VecDeque<Stream>,
    ) -> (Hint, Option<Request>) {
        let others = others.iter().filter(|other| other.is_under_way());
        let is_active = |other: &&Stream| {
            other.cost_bytes() > 0 || stream.last_read < other.last_read + MAX_PAUSE_IN_A_FILE
        };
        let share = self.budget_bytes / (1 + others.clone().filter(is_active).count() as u64);
        let window = share.min(MAX_WINDOW_BYTES).min(4 * stream.read_bytes);
        let hint = match share {
            AMPLE_WINDOW_BYTES.. => Hint::None,
            _ if window < MIN_WINDOW_BYTES || stream.held.is_empty() => Hint::OnlyThis,
            _ => Hint::NoFurther,
        };
        if window < MIN_WINDOW_BYTES || stream.asked_to > stream.position + window / 2 {
            return (hint, None);
        }
        let (own, of_others) = (stream.cost_bytes(), others.map(Stream::cost_bytes).sum::<u64>());
        let room_bytes = share.min(self.budget_bytes.saturating_sub(of_others)).saturating_sub(own);
        let start = stream.asked_to.max(read.start);
        let range = start..(stream.position + window).min(start + room_bytes);
        if range.end < start + window / 4 {
            return (hint, None);
        }
        (stream.asked_to, stream.promised_bytes) = (range.end, stream.promised_bytes + room_bytes);
        (hint, Some(Request { stream: stream.number, range, room_bytes }))
    }

    /// Takes in the segments that were asked for, each with its range of the file. They end at `reach` in the file.
    /// `read` is the read that caused the request.
    pub fn finish_request(
        &self,
        request: &Request,
        read: &Range<u64>,
        segments: Vec<(Range<u64>, Arc<Ahead>)>,
        reach: u64,
    ) {
        let mut held = Vec::new();
        for (range, segment) in &segments {
            let unread = range.end.saturating_sub(range.start.max(read.end));
            held.extend((unread > 0).then(|| Held {
                range: range.clone(),
                unread,
                segment: segment.clone(),
            }));
        }
        let (streams, _) = &mut *self.streams.lock();
        if let Some(stream) = streams.iter_mut().rfind(|stream| stream.number == request.stream) {
            stream.held.append(&mut held);
            stream.promised_bytes -= request.room_bytes;
            if stream.asked_to == request.range.end {
                stream.asked_to = reach;
            }
        }
    }
}
