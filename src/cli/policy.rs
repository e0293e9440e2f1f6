//! `policy`: lists, adds, imports, sets, grows, deprecates and removes policies.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Subcommand;

use super::CliError;
use super::arguments::{Encoding, compression};
use super::device::name_of;
use super::healing::ask_with_progress;
use super::report::{self, escaped};
use super::target::Target;
use crate::admin::{MigrationPreview, Status};
use crate::archive::Layout;
use crate::codec::{MAX_FRAGMENTS_OF_A_KIND, Scheme};
use crate::config::{self, NewPolicy, SwiftPolicy};
use crate::control::{Reply, Request};
use crate::maintenance::Forecast;
use crate::object::Compression;
use crate::plural::counted;
use crate::pool::Access;

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Show each policy, and how much it holds
    List {
        /// A pool file or a mount point
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Add a policy
    Add {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
        /// Data and parity fragments; 1+2 is three copies [default with --elastic: the parity of the pool]
        #[arg(long, value_name = "K+M", required_unless_present = "elastic")]
        scheme: Option<Scheme>,
        /// Keep M, and let K follow the devices that have room, up to that of --scheme
        #[arg(long)]
        elastic: bool,
        /// Store each fragment this many times
        #[arg(long, value_name = "N")]
        duplication: Option<usize>,
        #[command(flatten)]
        encoding: Encoding,
        /// zstd or none [default: what the pool was made with]
        #[arg(long, value_name = "METHOD", value_parser = compression)]
        compress: Option<Compression>,
        /// Use only these devices: ids or locations, separated by commas [default: all]
        #[arg(long, value_delimiter = ',', value_name = "DEVICE")]
        devices: Vec<PathBuf>,
    },
    /// Add the policies of a swift.conf, and say how each was mapped
    Import {
        /// A pool file or a mount point
        target: PathBuf,
        #[arg(value_name = "SWIFT_CONF")]
        file: PathBuf,
        /// The copies of a replication policy, which swift.conf does not give
        #[arg(long, default_value_t = 3, value_name = "N", value_parser = clap::value_parser!(u8).range(2..=21))]
        replicas: u8,
    },
    /// Give a directory, and all that is below it, a policy for new data
    Set {
        /// A directory on a mounted pool, or with --pool a path from the pool's root
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        name: String,
        /// Encode the stored data again too, and wait
        #[arg(long)]
        migrate: bool,
        /// Also directories that were given a policy of their own
        #[arg(long)]
        all: bool,
        /// Say what would be encoded again and whether it fits, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Print the dry run as JSON
        #[arg(long, requires = "dry_run")]
        json: bool,
        /// The pool file, for a pool that need not be mounted
        #[arg(long)]
        pool: Option<PathBuf>,
    },
    /// Let a policy's K follow the devices that have room; its data need not be written again
    Elastic {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
    },
    /// Store each fragment of a policy more times, as for another region
    Grow {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
        /// How many times in all
        #[arg(long, value_name = "N")]
        duplication: usize,
    },
    /// Keep a policy from being given to more directories
    Deprecate {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
    },
    /// Remove a deprecated policy that nothing uses
    Remove {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
    },
}

pub fn run(command: PolicyCommand) -> Result<(), CliError> {
    match command {
        PolicyCommand::List { target, json } => {
            let status = status_of(&target)?;
            report::print(&if json {
                report::json(&status.policies)
            } else {
                report::policies(&status.policies)
            })
        }
        PolicyCommand::Add { target, name, scheme, elastic, duplication, encoding, compress, devices } => {
            let scheme = scheme.map_or_else(|| widest_with_the_parity_of(&target), Ok)?;
            let scheme =
                duplication.map_or(Ok(scheme), |times| scheme.duplicated(times)).map_err(CliError::usage)?;
            let layout =
                Layout::try_from((encoding.code, scheme, encoding.segment_size)).map_err(CliError::usage)?;
            let devices = devices.iter().map(|device| name_of(device)).collect::<Result<_, _>>()?;
            let repair_threshold = encoding.repair_threshold;
            let new = NewPolicy {
                is_elastic: elastic,
                name,
                layout,
                compression: compress,
                repair_threshold,
                devices,
                is_deprecated: false,
            };
            match add_all(&target, vec![new.clone()])?.pop().ok_or(CliError::UnexpectedReply)? {
                Ok(true) => report::print(&format!("Added {}.\n", describe(&new))),
                Ok(false) => Err(CliError::Refused(format!("the pool has policy {:?} already", new.name))),
                Err(reason) => Err(CliError::Refused(reason)),
            }
        }
        PolicyCommand::Import { target, file, replicas } => import(&target, &file, replicas.into()),
        PolicyCommand::Set { directory, name, migrate, all, dry_run: true, json, pool } => {
            let (target, file) = Target::of_path(&directory, pool.as_deref(), Access::Read)?;
            let request = Request::PreviewPolicy {
                directory: file,
                name: name.clone(),
                migrates: migrate,
                overrides: all,
            };
            let Reply::PolicyPreview(preview) = ask_with_progress(target, &request)? else {
                return Err(CliError::UnexpectedReply);
            };
            let text = format!("New data below {directory:?} would get policy {name:?}.\n");
            report::print(&match (json, migrate) {
                (true, _) => preview_as_json(&preview),
                (false, true) => text + &describe_forecast(&preview.forecast),
                (false, false) => text + "Nothing would be encoded again without --migrate.\n",
            })?;
            if preview.forecast.fits() {
                return Ok(());
            }
            let unless = if preview.forecast.may_compress { " unless the data compresses" } else { "" };
            Err(CliError::Refused(format!("the migration cannot fit{unless}\n  {}", preview.shortfall())))
        }
        PolicyCommand::Set { directory, name, migrate, all, pool, .. } => {
            let (target, file) = Target::of_path(&directory, pool.as_deref(), Access::Write)?;
            let request =
                Request::SetPolicy { directory: file, name: name.clone(), migrates: migrate, overrides: all };
            let Reply::PolicySet(done) = ask_with_progress(target, &request)? else {
                return Err(CliError::UnexpectedReply);
            };
            let mut text = format!("New data below {directory:?} gets policy {name:?}.\n");
            if migrate {
                let _ = writeln!(text, "Encoded {} again.", ByteSize(done.moved_bytes));
            } else if done.file_bytes > 0 {
                text += "What is stored there stays as it is; --migrate encodes it again.\n";
            }
            if done.kept_files > 0 {
                let kept = counted(done.kept_files, "file");
                let _ = writeln!(
                    text,
                    "{kept} with several names kept a stronger policy, which --all would change."
                );
            }
            if done.kept_directories > 0 {
                let kept = counted(done.kept_directories, "directory");
                let whose = if done.kept_directories == 1 { "its" } else { "their" };
                let _ =
                    writeln!(text, "{kept} below it kept a policy of {whose} own, which --all would change.");
            }
            report::print(&text)
        }
        PolicyCommand::Elastic { target, name } => {
            Target::open(&target, Access::Write)?.ask(&Request::MakeElastic(name.clone()), &mut drop)?;
            report::print(&format!(
                "Policy {name:?} is elastic. Its stored data is written again only where that gains space.\n"
            ))
        }
        PolicyCommand::Grow { target, name, duplication } => {
            let request = Request::GrowPolicy { name: name.clone(), duplication };
            Target::open(&target, Access::Write)?.ask(&request, &mut drop)?;
            report::print(&format!(
                "Policy {name:?} now stores each fragment {duplication} times. A mounted pool writes its stored \
                 data again; `ecfs repair` does so too, and waits.\n"
            ))
        }
        PolicyCommand::Deprecate { target, name } => {
            Target::open(&target, Access::Write)?.ask(&Request::DeprecatePolicy(name.clone()), &mut drop)?;
            report::print(&format!("Policy {name:?} is deprecated. Directories that have it keep it.\n"))
        }
        PolicyCommand::Remove { target, name } => {
            Target::open(&target, Access::Write)?.ask(&Request::RemovePolicy(name.clone()), &mut drop)?;
            report::print(&format!("Removed policy {name:?}.\n"))
        }
    }
}

fn describe_forecast(forecast: &Forecast) -> String {
    if !forecast.fits() {
        return String::new();
    }
    let [bytes, kept, before, after] =
        [forecast.bytes, forecast.kept_bytes, forecast.free_bytes_before, forecast.free_bytes_after]
            .map(ByteSize);
    let mut text = format!(
        "{bytes} would be encoded again, and fits. Free under that policy: {before} before, {after} after.\n"
    );
    if forecast.kept_bytes > 0 {
        let _ = writeln!(text, "Snapshots or clones would keep the old copies of {kept}.");
    }
    text
}

fn preview_as_json(MigrationPreview { forecast, command }: &MigrationPreview) -> String {
    #[derive(serde::Serialize)]
    struct Fields<'a> {
        fits: bool,
        #[serde(flatten)]
        forecast: &'a Forecast,
        command: &'a Option<String>,
    }
    report::json(&Fields { fits: forecast.fits(), forecast, command })
}

fn status_of(target: &Path) -> Result<Status, CliError> {
    match Target::open(target, Access::Read)?.ask(&Request::Status, &mut drop)? {
        Reply::Status(status) => Ok(status),
        _ => Err(CliError::UnexpectedReply),
    }
}

fn widest_with_the_parity_of(target: &Path) -> Result<Scheme, CliError> {
    let status = status_of(target)?;
    let main = status.policies.iter().find(|policy| Some(&policy.name) == status.policy.as_ref());
    Scheme::new(MAX_FRAGMENTS_OF_A_KIND, main.map_or(0, |main| main.tolerance)).map_err(CliError::usage)
}

fn add_all(target: &Path, policies: Vec<NewPolicy>) -> Result<Vec<Result<bool, String>>, CliError> {
    match Target::open(target, Access::Write)?.ask(&Request::AddPolicies(policies), &mut drop)? {
        Reply::PoliciesAdded(outcomes) => Ok(outcomes),
        _ => Err(CliError::UnexpectedReply),
    }
}

fn describe(NewPolicy { name, layout, is_elastic, is_deprecated, .. }: &NewPolicy) -> String {
    let (segment, tolerance) = (ByteSize(layout.segment_size.into()), layout.tolerance());
    let standing = if *is_deprecated { "deprecated " } else { "" };
    let width = layout.scheme.width();
    if *is_elastic {
        return format!(
            "elastic policy {name:?}: at most {layout}, with segments of {segment}; any {tolerance} archives can be lost"
        );
    }
    format!(
        "{standing}policy {name:?}: {layout} with segments of {segment}; any {tolerance} of {width} archives can be lost"
    )
}

/// Fails only if no policy could be mapped.
fn import(target: &Path, file: &Path, replicas: usize) -> Result<(), CliError> {
    let found = config::read_swift_conf(file, replicas)?;
    let mut outcomes =
        add_all(target, found.iter().filter_map(|swift| swift.policy.clone().ok()).collect())?.into_iter();
    let (mut text, mut mapped) = (String::new(), 0);
    for SwiftPolicy { section, policy, notes } in &found {
        let outcome = match policy {
            Ok(new) => (outcomes.next().ok_or(CliError::UnexpectedReply)?)
                .map(|is_new| format!("{} {}", if is_new { "added" } else { "is already" }, describe(new)))
                .map_err(|reason| format!("{:?}: {reason}", new.name)),
            Err(reason) => Err(reason.clone()),
        };
        mapped += usize::from(outcome.is_ok());
        let notes = notes.iter().filter(|_| outcome.is_ok()).map(|note| format!("  {}\n", escaped(note)));
        let line = outcome.clone().unwrap_or_else(|reason| format!("could not be mapped: {reason}"));
        let _ = write!(text, "[{}] {}\n{}", escaped(section), escaped(&line), notes.collect::<String>());
    }
    report::print(&format!("{text}Mapped {mapped} of {}.\n", counted(found.len(), "policy")))?;
    if mapped > 0 { Ok(()) } else { Err(CliError::Refused("no policy could be mapped".into())) }
}
