//! `extract`: copies files out of a pool, without FUSE.

use std::path::Path;

use super::target::Target;
use super::{CliError, report};
use crate::admin::Extractor;
use crate::config::{self, ConfigError};
use crate::control::{Interim, Request};
use crate::plural::counted;
use crate::pool::Access;

pub fn run(
    pool: &Path,
    destination: &Path,
    paths: Vec<std::ffi::OsString>,
    salvages: bool,
    json: bool,
) -> Result<(), CliError> {
    let target = Target::open(pool, Access::Read)?;
    let trusted = [Some(0), Some(rustix::process::geteuid().as_raw())];
    if matches!(&target, Target::Daemon(daemon) if !trusted.contains(&daemon.user())) {
        // Another user's daemon would choose what is written, and where.
        return Err(CliError::Refused(
            "another user has the pool mounted\n  Extract as that user, or unmount it.".into(),
        ));
    }
    if let Some(daemon) = target
        .daemon()
        .filter(|daemon| config::resolve(destination).is_ok_and(|to| to.starts_with(&daemon.mount_point)))
    {
        // The copy would be part of what is being copied.
        let (inner, outer) = (destination.into(), daemon.mount_point.into());
        return Err(ConfigError::Nested {
            inner_role: "the destination",
            inner,
            outer_role: "the mount point",
            outer,
        }
        .into());
    }
    let mut extractor = Extractor::new(destination);
    let request = if salvages { Request::Salvage(paths) } else { Request::Export(paths) };
    target.ask(&request, &mut |interim| {
        if let Interim::Item(item) = interim {
            extractor.take(item)
        }
    })?;
    extractor.finish()?;
    let Extractor { files, failures, losses, .. } = extractor;
    let partial_files = losses.0.len() as u64;
    let mut text = format!("Extracted {} to {destination:?}.\n", counted(files, "file"));
    if json {
        text =
            report::json(&serde_json::json!({ "files": files, "failures": failures, "lost_files": losses }));
    } else if partial_files > 0 {
        let count = counted(partial_files, "other file");
        text +=
            &format!("{count} came out as NAME.partial, with zeros for the bytes that are lost:\n{losses}");
    }
    report::print(&text)?;
    if failures + partial_files > 0 {
        Err(CliError::PartlyExtracted(failures + partial_files))
    } else {
        Ok(())
    }
}
