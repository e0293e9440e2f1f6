//! `extract`: copies files out of a pool, without FUSE.

use std::path::Path;

use super::target::Target;
use super::{CliError, report};
use crate::control::{Interim, Request};
use crate::plural::counted;
use crate::pool::{self, Access, Extractor, PoolError};

pub fn run(pool: &Path, destination: &Path, paths: Vec<std::ffi::OsString>) -> Result<(), CliError> {
    let target = Target::open(pool, Access::Read)?;
    let trusted = [Some(0), Some(rustix::process::geteuid().as_raw())];
    if matches!(&target, Target::Daemon(daemon) if !trusted.contains(&daemon.user())) {
        // Its daemon would choose what is written, and where.
        return Err(CliError::Refused(
            "another user has the pool mounted\n  Extract as that user, or unmount it.".into(),
        ));
    }
    if let Some(daemon) = target
        .daemon()
        .filter(|daemon| pool::resolve(destination).is_ok_and(|to| to.starts_with(&daemon.mount_point)))
    {
        // The copy would be part of what is being copied.
        let (inner, outer) = (destination.into(), daemon.mount_point.into());
        return Err(PoolError::Nested {
            inner_role: "the destination",
            inner,
            outer_role: "the mount point",
            outer,
        }
        .into());
    }
    let mut extractor = Extractor::new(destination);
    target.ask(&Request::Export(paths), &mut |interim| {
        if let Interim::Item(item) = interim {
            extractor.take(item)
        }
    })?;
    extractor.finish()?;
    report::print(&format!("Extracted {} to {destination:?}.\n", counted(extractor.files, "file")))?;
    if extractor.failures > 0 { Err(CliError::PartlyExtracted(extractor.failures)) } else { Ok(()) }
}
