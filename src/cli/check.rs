//! `check`: verifies that the metadata agrees with itself.

use std::path::PathBuf;
use std::process::ExitCode;

use super::target::Target;
use super::{CliError, report};
use crate::control::{Reply, Request};
use crate::fs::Checked;
use crate::plural::counted;
use crate::pool::Access;

const ADVICE: &str = "Nothing was changed, and no command mends such faults. Stop writing to the pool, copy its files\n\
                      out with `ecfs extract POOL DEST`, and put them in a new pool.\n";

#[derive(clap::Args)]
pub struct Check {
    /// A pool file or a mount point
    target: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Check { target, json }: Check) -> Result<ExitCode, CliError> {
    let Reply::Checked(checked) = Target::open(&target, Access::Read)?.ask(&Request::Check, &mut drop)?
    else {
        return Err(CliError::UnexpectedReply);
    };
    report::print(&if json { report::json(&checked) } else { describe(&checked) })?;
    Ok(if checked.fault_count == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn describe(Checked { rows, inodes, snapshots, packs, fault_count, faults }: &Checked) -> String {
    let [rows, inodes, snapshots, packs] =
        [(rows, "row"), (inodes, "inode"), (snapshots, "snapshot"), (packs, "pack")]
            .map(|(count, noun)| counted(*count, noun));
    let scope = format!("{rows}, with {inodes}, {snapshots} and {packs}");
    if *fault_count == 0 {
        return format!("consistent: no fault in {scope}\n");
    }
    let mut lines: Vec<_> = faults.iter().map(|fault| [fault.rule.to_string(), fault.what.clone()]).collect();
    let unlisted = fault_count.saturating_sub(faults.len() as u64);
    lines.extend((unlisted > 0).then(|| ["...".into(), format!("and {unlisted} more")]));
    format!(
        "inconsistent: {} in {scope}\n\n{}\n{ADVICE}",
        counted(*fault_count, "fault"),
        report::table(&lines)
    )
}
