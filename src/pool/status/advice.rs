//! Says what to do next about a pool that is not in order, in commands that can be pasted.

use serde::{Deserialize, Serialize};

use super::{DeviceStatus, Health, Status};
use crate::device::Medium;
use crate::object::DeviceState;
use crate::pool::{Doubt, Pool};

/// A pool is nearly full when less than one part in this many is free.
const NEARLY_FULL: u64 = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub advice: String,
    /// Quoted for a shell. A word in capitals is for the user to fill in.
    pub command: Option<String>,
}

fn step(advice: impl Into<String>, words: &[&str]) -> Step {
    let command = format!("ecfs {}", words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" "));
    Step { advice: advice.into(), command: Some(command) }
}

/// Control characters are spelt out, since a terminal would act on them.
fn quoted(word: &str) -> String {
    if let Some(plain) = shlex::try_quote(word).ok().filter(|_| !word.contains(char::is_control)) {
        return plain.into();
    }
    format!("$'{}'", word.as_bytes().escape_ascii())
}

pub fn bring_devices_back() -> Step {
    let advice = "Bring back the devices that are away, or correct their locations in the pool file.";
    Step { advice: advice.into(), command: None }
}

impl Pool {
    pub(super) fn next_steps(&self, status: &Status) -> Vec<Step> {
        let Some(local) = &self.local else { return Vec::new() };
        let pool = &*local.file.to_string_lossy();
        let absent: Vec<_> = status.devices.iter().filter(|device| !device.is_working()).collect();
        let mut steps = if status.health == Health::Damaged {
            // Replacing a device now could give up the only copy of something.
            let rest = match self.doubt {
                Some(_) => {
                    step("If that is not possible, copy out what is left:", &["extract", pool, "DEST"])
                }
                None => step(
                    "Restore or delete the files that are lost, delete the snapshots that have them, and run:",
                    &["gc", pool],
                ),
            };
            let is_any_away = !absent.is_empty() || self.doubt.is_some();
            is_any_away.then(bring_devices_back).into_iter().chain([rest]).collect()
        } else if self.doubt == Some(Doubt::Minority) || self.fs.objects.devices.check_write_quorum().is_err()
        {
            [bring_devices_back()].into_iter().chain(regain_majority(pool, &absent)).collect()
        } else {
            let troubled = status.devices.iter().filter(|device| device.needs_attention() && !device.leaving);
            let mut steps: Vec<_> = troubled.map(|device| mend_device(pool, device)).collect();
            let is_leaving = status.devices.iter().any(|device| device.leaving);
            let is_only_away = absent.iter().any(|device| !device.leaving);
            if (is_leaving || status.health == Health::Degraded) && !is_only_away {
                steps.push(step("To rebuild and move what needs it, and wait for that:", &["repair", pool]));
            }
            steps
        };
        if status.free_bytes < status.total_bytes / NEARLY_FULL {
            let advice = "The pool is nearly full. Delete files or snapshots, or add a device:";
            steps.push(step(advice, &["device", "add", pool, "NEW"]));
        }
        steps
    }
}

fn regain_majority(pool: &str, absent: &[&DeviceStatus]) -> Option<Step> {
    let (first, others) = absent.split_first()?;
    let ids: Vec<_> = absent.iter().map(|device| device.id.to_string()).collect();
    let lost = ids[1..].join(",");
    let mut words = vec!["device", "replace", pool, &ids[0], new_location(first)];
    words.extend(if others.is_empty() { None } else { Some(["--lost", &lost]) }.into_iter().flatten());
    Some(step(
        "If they are gone for good, unmount the pool, put an empty disk in place of one, and run:",
        &words,
    ))
}

fn mend_device(pool: &str, device: &DeviceStatus) -> Step {
    let id = device.id.to_string();
    let cure = match (device.state, Medium::of(&device.location)) {
        (DeviceState::Draining, _) => {
            let advice = format!("Device {id} has failed too many audits. To take it out of the pool:");
            return step(advice, &["device", "remove", pool, &id]);
        }
        (DeviceState::Online, _) => "has failed too many audits. To move its data to an empty device:",
        (DeviceState::Slow, _) => "is not answering, and rejoins when it does. To replace it:",
        (DeviceState::Failed, _) => "gives errors, and rejoins when it works. To replace it:",
        (DeviceState::Missing, Medium::Directory) => {
            "is missing. If its disk is not mounted, mount it. If it has died, mount an empty one there and run:"
        }
        (DeviceState::Missing, _) => {
            "is missing, and rejoins when it can be reached. If it has been emptied:"
        }
    };
    step(format!("Device {id} {cure}"), &["device", "replace", pool, &id, new_location(device)])
}

/// The old location, unless something is still there.
fn new_location(old: &DeviceStatus) -> &str {
    if old.state == DeviceState::Missing && !old.location.is_empty() { &old.location } else { "NEW" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_word_as_it_was() {
        for word in
            ["/plain/path", "it's $(here) `x` \\ \"é\"", "line\nbreak\x1b[31m'\\é", "s3://b/p?a=1&b=2"]
        {
            let script = format!("printf %s {}", quoted(word));
            assert!(!script.contains(char::is_control), "{script}");
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, word.as_bytes());
        }
    }
}
