//! Lists of paths for the report, which stay short however many files have the same trouble.

use std::path::PathBuf;

const MAX_LISTED: usize = 1000;

pub struct Notes<T> {
    pub listed: Vec<(PathBuf, T)>,
    /// The number of all notes, listed or not.
    pub count: u64,
}

impl<T> Default for Notes<T> {
    fn default() -> Self {
        Self { listed: Vec::new(), count: 0 }
    }
}

impl<T> Notes<T> {
    pub fn add(&mut self, path: PathBuf, note: T) {
        self.count += 1;
        if self.listed.len() < MAX_LISTED {
            self.listed.push((path, note));
        }
    }
}
