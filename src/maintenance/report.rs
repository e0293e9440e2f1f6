//! What a scrub, an audit or a repair came to.

use serde::{Deserialize, Serialize};

use crate::heal::Finding;

const MAX_FINDINGS: usize = 1000;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub audited_objects: u64,
    pub audited_bytes: u64,
    pub stripes: u64,
    pub inconsistent_stripes: u64,
    pub repaired_objects: u64,
    pub unrepaired_objects: u64,
    /// The first `MAX_FINDINGS` findings.
    pub findings: Vec<Finding>,
    /// The first reason that something could not be audited or repaired.
    pub problem: Option<String>,
}

impl Report {
    pub(super) fn add_findings(&mut self, findings: Vec<Finding>) {
        self.findings.extend(findings);
        self.findings.truncate(MAX_FINDINGS);
    }

    pub(super) fn note_problem(&mut self, problem: String) {
        self.problem.get_or_insert(problem);
    }
}
