//! The keys below a bucket's prefix: repeats requests that fail for a moment, and pages through listings.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;

use super::service::{Answer, Cursor, Failure, Listed, Page, Query, Request, Service};
use crate::backoff::Backoff;
use crate::clock::{self, awake};
use crate::device::{DeviceError, note_progress, printable};
use crate::locks::Mutex;

const REQUESTS_AT_ONCE: usize = 32;
/// A request that has failed is tried again, at growing intervals, for this long.
const RETRY_TIME: Duration = Duration::from_secs(15);
const RETRIES: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(4));

/// Runs before each attempt at a request, and can forbid it.
pub type Permit<'a> = &'a dyn Fn() -> Result<(), DeviceError>;

/// For requests that need no lease.
pub const ALWAYS: Permit = &|| Ok(());

pub struct Store {
    service: Arc<dyn Service>,
    location: String,
    is_silent: AtomicBool,
    /// The last answer that told of a lack of space, which is logged only once.
    last_refusal: Mutex<String>,
}

fn unfitting() -> DeviceError {
    DeviceError::remote("its service gave an answer that does not fit the request")
}

impl Store {
    pub fn new(service: Arc<dyn Service>, location: String) -> Self {
        Self { service, location, is_silent: false.into(), last_refusal: Mutex::default() }
    }

    /// Whether the last request went unanswered.
    pub fn is_silent(&self) -> bool {
        self.is_silent.load(Ordering::Relaxed)
    }

    fn send_all(&self, requests: &[Request], permit: Permit) -> Result<Vec<Answer>, DeviceError> {
        let mut answers = Vec::new();
        for some in requests.chunks(REQUESTS_AT_ONCE) {
            answers.extend(self.send_together(some, permit)?);
            note_progress();
        }
        Ok(answers)
    }

    fn send_together(&self, requests: &[Request], permit: Permit) -> Result<Vec<Answer>, DeviceError> {
        let mut answers: Vec<_> = requests.iter().map(|_| None).collect();
        let (mut retries, mut first_failed) = (RETRIES, None);
        loop {
            permit()?;
            crate::locks::assert_may_block();
            let open: Vec<_> = (0..requests.len()).filter(|number| answers[*number].is_none()).collect();
            let outcomes =
                self.service.send(&Vec::from_iter(open.iter().map(|number| requests[*number].clone())));
            let is_silent = outcomes.iter().all(|outcome| matches!(outcome, Err(Failure::Unanswered(_))));
            self.is_silent.store(is_silent, Ordering::Relaxed);
            let mut transient = None;
            for (number, outcome) in open.into_iter().zip(outcomes) {
                match outcome.or_else(|failure| excuse(&requests[number], failure)) {
                    Ok(answer) => (answers[number], first_failed) = (Some(answer), None),
                    Err(failure) if failure.is_transient() => transient = Some(failure),
                    Err(failure) => return Err(self.report(failure)),
                }
            }
            let Some(failure) = transient else {
                return answers.into_iter().collect::<Option<_>>().ok_or_else(unfitting);
            };
            if awake() > *first_failed.get_or_insert_with(awake) + RETRY_TIME {
                return Err(failure.into());
            }
            // The jitter parts requests that were throttled together.
            clock::sleep(retries.next_delay().mul_f32(0.5 + fastrand::f32() / 2.0));
        }
    }

    /// `DeviceError::Full` has no room for the service's words, so they go to the log.
    fn report(&self, failure: Failure) -> DeviceError {
        let words = printable(&failure.to_string());
        if failure.is_lack_of_space()
            && std::mem::replace(&mut *self.last_refusal.lock(), words.clone()) != words
        {
            log::warn!("{:?} is full: {words}", self.location);
        }
        failure.into()
    }

    fn send(&self, request: Request, permit: Permit) -> Result<Answer, DeviceError> {
        self.send_all(&[request], permit)?.pop().ok_or_else(unfitting)
    }

    pub fn put(&self, path: &str, bytes: Bytes, permit: Permit) -> Result<(), DeviceError> {
        self.send(Request::Put(path.into(), bytes), permit).map(drop)
    }

    /// Keys that are not there count as deleted.
    pub fn delete(&self, paths: impl IntoIterator<Item = String>, permit: Permit) -> Result<(), DeviceError> {
        self.send_all(&Vec::from_iter(paths.into_iter().map(Request::Delete)), permit).map(drop)
    }

    pub fn size(&self, path: &str) -> Result<u64, DeviceError> {
        match self.send(Request::Head(path.into()), ALWAYS)? {
            Answer::Size(bytes) => Ok(bytes),
            _ => Err(unfitting()),
        }
    }

    pub fn get(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>, DeviceError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        bytes_of(self.send(Request::Get(path.into(), range), ALWAYS)?)
    }

    /// The contents of `files`, which lie in `directory`, in their order.
    pub fn get_all(&self, directory: &str, files: &[Listed]) -> Result<Vec<Vec<u8>>, DeviceError> {
        let get = |file: &Listed| Request::Get(format!("{directory}/{}", file.name), 0..file.bytes.max(1));
        self.send_all(&Vec::from_iter(files.iter().map(get)), ALWAYS)?.into_iter().map(bytes_of).collect()
    }

    fn each_page(
        &self,
        directory: &str,
        is_shallow: bool,
        mut each: impl FnMut(Page),
    ) -> Result<(), DeviceError> {
        let start = if directory.is_empty() { String::new() } else { format!("{directory}/") };
        let mut query = Query { start, is_shallow, cursor: Cursor::First };
        loop {
            let Answer::Page(mut page) = self.send(Request::List(query.clone()), ALWAYS)? else {
                return Err(unfitting());
            };
            let next = page.next.take();
            each(page);
            match next {
                None => return Ok(()),
                Some(cursor) if cursor == query.cursor => {
                    return Err(DeviceError::remote("its service gives the same page of a listing again"));
                }
                Some(cursor) => query.cursor = cursor,
            }
        }
    }

    /// The files in a directory, and the directories that have any key.
    pub fn entries_of(&self, directory: &str) -> Result<Page, DeviceError> {
        let mut all = Page::default();
        self.each_page(directory, true, |page| {
            all.files.extend(page.files);
            all.directories.extend(page.directories);
        })?;
        Ok(all)
    }

    /// Every file below a directory, in order.
    pub fn each_below(&self, directory: &str, mut each: impl FnMut(Listed)) -> Result<(), DeviceError> {
        self.each_page(directory, false, |page| page.files.into_iter().for_each(&mut each))
    }

    pub fn all_below(&self, directory: &str) -> Result<Vec<Listed>, DeviceError> {
        let mut files = Vec::new();
        self.each_below(directory, |file| files.push(file)).map(|()| files)
    }
}

fn bytes_of(answer: Answer) -> Result<Vec<u8>, DeviceError> {
    if let Answer::Bytes(bytes) = answer { Ok(bytes) } else { Err(unfitting()) }
}

/// Turns into answers the refusals that are no failures: of a range past the end, and of a key that has gone.
fn excuse(request: &Request, failure: Failure) -> Result<Answer, Failure> {
    match (request, &failure) {
        (Request::Get(..), Failure::Refused { status, code, .. })
            if *status == 416 || code == "InvalidRange" =>
        {
            Ok(Answer::Bytes(Vec::new()))
        }
        (Request::Delete(_), Failure::Refused { status: 404, code, .. }) if code != "NoSuchBucket" => {
            Ok(Answer::Done)
        }
        _ => Err(failure),
    }
}
