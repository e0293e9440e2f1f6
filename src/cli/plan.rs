//! `plan`: compares schemes for some disks, by usable space and yearly chance of loss.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::{ByteSize, KB, MB, PB, TB};
use serde::Serialize;

use super::{CliError, report};
use crate::codec::Scheme;
use crate::config::{MAX_DEVICES, space_for};
use crate::device::Space;
use crate::plan::{Candidate, Forecast, PlanError, Scenario};
use crate::size::parse_size;

const DISK_BYTES: RangeInclusive<u64> = MB..=PB;
const MAX_WAIT: Duration = Duration::from_secs(366 * 24 * 3600);
/// Beyond this load, rebuilds wait for each other so often that the model is too hopeful.
const HIGHEST_REBUILD_LOAD: f64 = 0.25;
const MODEL: &str = "\
Model: disks die independently, and data is lost when M+1 that share an object are dead or not yet rebuilt.
It leaves out disks that fail together, unreadable sectors and mistakes, so expect loss to be likelier.
";
const ELASTIC: &str = "\
Elastic: K+M is the widest scheme, and K falls as disks fill up. Loss and rebuild time are upper bounds.
";

/// The disks that one argument names.
#[derive(Clone)]
enum Disks {
    Sized { count: usize, bytes: u64 },
    Directory { path: PathBuf, space: Space },
}

#[derive(clap::Args)]
pub struct Plan {
    /// Each disk's size, such as 4TB, or 6x8TB for six, or a directory on it; TB is decimal, and T or TiB binary
    #[arg(required = true, value_name = "SIZE|DIR", value_parser = disks)]
    disks: Vec<Disks>,
    /// How many of the disks die in a year
    #[arg(long, value_name = "PERCENT", default_value = "2%", value_parser = percentage)]
    failure_rate: f64,
    /// How much of a dead disk is rebuilt in a second
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = speed)]
    rebuild_speed: u64,
    /// How long it takes to notice a dead disk and put in a new one
    #[arg(long, value_name = "TIME", default_value = "3days", value_parser = wait)]
    replace_after: Duration,
    /// How much of the usable space holds data
    #[arg(long, value_name = "PERCENT", default_value = "80%", value_parser = percentage)]
    full: f64,
    /// A scheme to compare; may be repeated [default: several that suit the disks]
    #[arg(long = "scheme", value_name = "K+M")]
    schemes: Vec<Scheme>,
    /// Compare only elastic policies; the K of a --scheme is then the most data fragments
    #[arg(long)]
    elastic: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Comparison {
    #[serde(flatten)]
    scenario: Scenario,
    schemes: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    /// For an elastic policy, its widest scheme.
    scheme: String,
    elastic: bool,
    /// Whether `create` would choose this policy.
    default: bool,
    tolerance: usize,
    #[serde(flatten)]
    forecast: Forecast,
}

pub fn run(plan: Plan) -> Result<(), CliError> {
    let disk_bytes = sizes_of(&plan.disks);
    let count = disk_bytes.len();
    if !(2..=MAX_DEVICES).contains(&count) {
        return Err(CliError::usage(format!("a pool has from 2 to {MAX_DEVICES} disks, not {count}")));
    }
    let scenario = Scenario {
        disk_bytes,
        failure_rate: plan.failure_rate,
        rebuild_bytes_per_second: plan.rebuild_speed,
        replace_after_seconds: plan.replace_after.as_secs_f64(),
        full: plan.full,
    };
    let row = |candidate: Candidate| {
        scenario.forecast(candidate).map(|forecast| Row {
            scheme: candidate.scheme().to_string(),
            elastic: candidate.is_elastic(),
            default: scenario.default_candidate() == Some(candidate),
            tolerance: candidate.scheme().parity(),
            forecast,
        })
    };
    let rows = candidates(&plan, &scenario).and_then(|all| all.into_iter().map(row).collect());
    let schemes: Vec<_> = rows.map_err(CliError::usage)?;
    if schemes.iter().any(|row| row.forecast.rebuild_load > HIGHEST_REBUILD_LOAD) {
        log::warn!("rebuilds would often wait for each other, so loss may be far likelier than is shown");
    }
    let comparison = Comparison { scenario, schemes };
    report::print(&if plan.json { report::json(&comparison) } else { describe(&comparison) })
}

/// The size of each disk. Directories on one volume are one disk.
fn sizes_of(arguments: &[Disks]) -> Vec<u64> {
    let (mut sizes, mut volumes) = (Vec::new(), BTreeSet::new());
    for argument in arguments {
        match argument {
            Disks::Sized { count, bytes } => sizes.extend(std::iter::repeat_n(bytes, *count)),
            Disks::Directory { space, .. } if volumes.insert(space.volume) => sizes.push(space.total_bytes),
            Disks::Directory { path, .. } => {
                log::warn!("{path:?} is on a disk that has been counted already")
            }
        }
    }
    sizes
}

fn candidates(plan: &Plan, scenario: &Scenario) -> Result<Vec<Candidate>, PlanError> {
    let usual = || scenario.usual_candidates().into_iter().filter(|one| one.is_elastic() || !plan.elastic);
    let named =
        |&scheme| if plan.elastic { scenario.elastic_up_to(scheme) } else { Ok(Candidate::Strict(scheme)) };
    if plan.schemes.is_empty() { Ok(usual().collect()) } else { plan.schemes.iter().map(named).collect() }
}

fn describe(Comparison { scenario, schemes }: &Comparison) -> String {
    let decimal = |bytes| ByteSize(bytes).display().si().to_string();
    let raw_bytes: u64 = scenario.disk_bytes.iter().sum();
    let mut rows = vec![
        ["scheme", "usable", "in df", "of raw", "survives", "yearly loss", "rebuild", ""].map(String::from),
    ];
    rows.extend(schemes.iter().map(|Row { scheme, elastic, default, tolerance, forecast }| {
        let start = if forecast.spares > 0 { "at once" } else { "once replaced" };
        [
            if *elastic { format!("{scheme} elastic") } else { scheme.clone() },
            decimal(forecast.usable_bytes),
            ByteSize(forecast.usable_bytes).to_string(),
            format!("{:.0}%", 100.0 * forecast.usable_bytes as f64 / raw_bytes as f64),
            tolerance.to_string(),
            odds(forecast.yearly_chance_of_loss),
            format!("{}, {start}", roughly(forecast.rebuild_seconds)),
            if *default { "<- what create chooses" } else { "" }.into(),
        ]
    }));
    // Through f32, so that 7% does not come back as 7.000000000000001%.
    let percent = |part: f64| (100.0 * part) as f32;
    format!(
        "{} disks, {} in all, {}% full. {}% die in a year, are replaced after {}, and rebuild at {}/s.\n\n{}\n{}{MODEL}",
        scenario.disk_bytes.len(),
        decimal(raw_bytes),
        percent(scenario.full),
        percent(scenario.failure_rate),
        roughly(scenario.replace_after_seconds),
        decimal(scenario.rebuild_bytes_per_second),
        report::table(&rows),
        if schemes.iter().any(|row| row.elastic) { ELASTIC } else { "" }
    )
}

/// Formats a chance to two digits, which is more than the inputs are good for.
fn odds(chance: f64) -> String {
    let one_in: f64 = format!("{:.1e}", 1.0 / chance).parse().unwrap_or(f64::INFINITY);
    match one_in {
        ..10.0 => format!("{:.0}%", 100.0 * chance),
        ..1e3 => format!("1 in {one_in}"),
        ..1e6 => format!("1 in {},{:03}", one_in as u32 / 1000, one_in as u32 % 1000),
        ..1e9 => format!("1 in {} million", one_in / 1e6),
        ..1e12 => format!("1 in {} billion", one_in / 1e9),
        ..1e300 => format!("1 in {one_in:e}"),
        _ => "under 1 in 1e300".into(),
    }
}

fn roughly(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (length, unit) =
        units.into_iter().find(|(length, _)| seconds >= 2.0 * length).unwrap_or((1.0, "seconds"));
    format!("{} {unit}", (10.0 * seconds / length).round() / 10.0)
}

/// A size comes first, so a directory that is named like one is given as ./4TB.
fn disks(text: &str) -> Result<Disks, String> {
    sized_disks(text).or_else(|rule| match Path::new(text) {
        path if path.is_dir() => disk_under(path),
        _ => Err(format!("it is not a directory, and {rule}")),
    })
}

fn sized_disks(text: &str) -> Result<Disks, String> {
    let counted = text.split_once(['x', 'X']).filter(|_| !text.contains('/'));
    let (count, size) = counted.unwrap_or(("1", text));
    let count = count.parse().ok().filter(|count| (1..=MAX_DEVICES).contains(count));
    let count = count.ok_or_else(|| format!("a count of disks is from 1 to {MAX_DEVICES}, as in 6x8TB"))?;
    let bytes = size_within(size, DISK_BYTES).ok_or("a disk's size is from 1MB to 1PB, such as 4TB")?;
    Ok(Disks::Sized { count, bytes })
}

fn disk_under(path: &Path) -> Result<Disks, String> {
    let space = space_for(path).map_err(|error| error.to_string())?;
    if !DISK_BYTES.contains(&space.total_bytes) {
        return Err(format!(
            "its filesystem has {} bytes, and a disk's size is from 1MB to 1PB",
            space.total_bytes
        ));
    }
    Ok(Disks::Directory { path: path.into(), space })
}

fn speed(text: &str) -> Result<u64, &'static str> {
    size_within(text.strip_suffix("/s").unwrap_or(text), KB..=TB)
        .ok_or("a speed is from 1kB to 1TB a second, such as 100MB")
}

fn size_within(text: &str, allowed: RangeInclusive<u64>) -> Option<u64> {
    parse_size(text).ok().filter(|bytes| allowed.contains(bytes))
}

/// Parses a percentage. The `%` is required, as a bare 0.5 could be a half or half a percent.
fn percentage(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').and_then(|number| number.parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.001..=100.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or("a percentage is from 0.001% to 100%, with the % sign")
}

fn wait(text: &str) -> Result<Duration, &'static str> {
    let wait = humantime::parse_duration(text).ok().filter(|wait| *wait <= MAX_WAIT);
    wait.ok_or("a time is from 0s to 1year, such as 12h or 3days")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chances_of_every_size_read_as_odds() {
        for (chance, text) in [
            (1.0, "100%"),
            (0.25, "25%"),
            (0.0123, "1 in 81"),
            (1.0 / 999.0, "1 in 1,000"),
            (1.0 / 45_678.0, "1 in 46,000"),
            (3e-7, "1 in 3.3 million"),
            (4e-12, "1 in 250 billion"),
            (3e-40, "1 in 3.3e39"),
            (0.0, "under 1 in 1e300"),
        ] {
            assert_eq!(odds(chance), text);
        }
    }
}
