//! Says what to do next about a pool that is not in order, in commands that can be pasted.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Health, Status};
use crate::config::Host;
use crate::device::Medium;
use crate::ids::DeviceId;
use crate::maintenance::JobKind;
use crate::object::{DeviceState, Devices, ObjectStore, Policy, Takeover, Topology, Trouble};
use crate::pool::{DeviceStatus, Doubt, ReadOnlyReasons};

/// A pool is nearly full when less than one part in this many is free.
const NEARLY_FULL: u64 = 20;
/// Placeholders for the user to fill in. They are not quoted, so that a shell refuses them as they are.
pub const NEW: &str = "<NEW-DEVICE>";
const DESTINATION: &str = "<DESTINATION>";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub advice: String,
    /// Quoted for a shell.
    pub command: Option<String>,
}

pub(super) fn step(advice: impl Into<String>, words: &[&str]) -> Step {
    let command = format!("ecfs {}", words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" "));
    Step { advice: advice.into(), command: Some(command) }
}

/// Quotes `word` for a shell. Control characters are spelt out, since a terminal would act on them.
pub fn quoted(word: &str) -> String {
    if [NEW, DESTINATION].contains(&word) {
        return word.into();
    }
    if let Some(plain) = shlex::try_quote(word).ok().filter(|_| !word.contains(char::is_control)) {
        return plain.into();
    }
    format!("$'{}'", word.as_bytes().escape_ascii())
}

fn advice(text: &str) -> Step {
    Step { advice: text.into(), command: None }
}

pub fn bring_devices_back() -> Step {
    advice("Bring back the devices that are away, or correct their locations in the pool file.")
}

pub fn choose_a_history(pool: &str) -> Step {
    step("To see each history of the pool that the devices hold, and choose one:", &["recover", pool])
}

pub fn find_the_metadata() -> Step {
    advice(
        "Every device is here, but the metadata on them is damaged. Leave them as they are. If another user or host \
         had the pool mounted last, mount it there: its state directory may still have all of it.",
    )
}

pub fn mend_the_index() -> Step {
    advice(
        "Make room on the disk of the state directory, or mend it, and bring back any device that is away.",
    )
}

/// What the advice depends on besides the status itself.
pub struct Situation<'a> {
    pub read_only_reasons: &'a ReadOnlyReasons,
    pub lacks_margin: bool,
    pub lacks_local_space: bool,
    pub can_upgrade: bool,
    pub is_migrating: bool,
    pub paused: BTreeSet<JobKind>,
}

pub(super) fn next_steps(
    status: &Status,
    situation: &Situation,
    objects: &ObjectStore,
    host: &Host,
) -> Vec<Step> {
    let ReadOnlyReasons { doubt, write_refusal } = situation.read_only_reasons;
    let (topology, file) = (objects.topology(), host.pool_file.to_string_lossy());
    let adviser = Adviser {
        status,
        pool: &file,
        topology: &topology,
        devices: &objects.devices,
        absent: status.devices.iter().filter(|device| !device.is_working()).collect(),
    };
    if objects.devices.takeover() == Some(Takeover::Possible) {
        return vec![advice(
            "Another process holds the devices, and is not seen to have taken the pool over. They rejoin when it ends.",
        )];
    }
    let has_majority = doubt.is_none() && objects.devices.check_write_quorum().is_ok();
    let is_back = *doubt == Some(Doubt::Minority) && adviser.absent.is_empty();
    let mut steps = if matches!(doubt, Some(Doubt::LostJournal | Doubt::Abandoned)) {
        let way_out = step(
            "To see what it would cost to go on from this state, unmount the pool and run:",
            &["recover", &file],
        );
        (!adviser.absent.is_empty()).then(bring_devices_back).into_iter().chain([way_out]).collect()
    } else if is_back || write_refusal.is_some() && status.health != Health::Damaged {
        vec![advice("Once the cause is gone, unmount the pool and mount it again, to write to it.")]
    } else if status.health == Health::Damaged {
        adviser.after_damage(has_majority)
    } else if !has_majority {
        [bring_devices_back()].into_iter().chain(adviser.regain_majority()).collect()
    } else {
        adviser.mend_devices(situation.lacks_margin)
    };
    if status.health == Health::Damaged || !has_majority {
        steps.splice(..0, adviser.before_giving_up());
    }
    if has_majority
        && status.health != Health::Damaged
        && status.tier.as_ref().is_some_and(|tier| !tier.active)
    {
        steps.push(step(
            "New data goes past the tier while that lacks a device. To do without it:",
            &["tier", "off", &file],
        ));
    }
    for kind in &situation.paused {
        steps.push(step(format!("To let {} go on:", kind.name()), &["job", "resume", &file, kind.name()]));
    }
    if situation.lacks_local_space {
        steps.push(advice(&format!("Make room on the disk of {:?}.", host.state.0)));
    }
    if status.free_bytes < status.total_bytes / NEARLY_FULL {
        let wider = status.capacity.iter().filter(|capacity| capacity.elastic_bytes.is_some());
        steps.extend(wider.map(|capacity| Step {
            advice: "The devices have room that the scheme cannot use. To use it:".into(),
            command: Some(capacity.command.clone()),
        }));
        let advice = "The pool is nearly full. Delete files or snapshots, or whatever else has filled its disks, or add a \
                          device. A snapshot may be \
                          the only copy of a file that has since been deleted or changed.";
        steps.push(step(advice, &["device", "add", &file, NEW]));
    }
    if situation.is_migrating
        && status.policies.iter().any(|policy| policy.free_bytes < status.total_bytes / NEARLY_FULL)
    {
        let advice =
            "A migration may be waiting for room. To give it up, so that its directory can be migrated back:";
        steps.push(step(advice, &["job", "cancel", &file, "migrate"]));
    }
    if status.health == Health::Healthy && situation.can_upgrade {
        let advice = "Earlier releases of ecfs can still write to this pool, without its safeguards. \
                          Once none has to open it, run:";
        steps.push(step(advice, &["upgrade", &file]));
    }
    steps
}

struct Adviser<'a> {
    status: &'a Status,
    pool: &'a str,
    topology: &'a Topology,
    devices: &'a Devices,
    absent: Vec<&'a DeviceStatus>,
}

impl Adviser<'_> {
    /// The steps for a damaged pool. None replaces a device, which could give up the only copy of some data.
    fn after_damage(&self, is_writable: bool) -> Vec<Step> {
        let salvage =
            step("To copy out all that can be read:", &["extract", self.pool, DESTINATION, "--salvage"]);
        let (cure, words): (_, &[&str]) = match is_writable {
            true => (
                "restore or delete the lost files. A snapshot that has them keeps the pool damaged, but it may be \
                 the only copy of other files, so copy those out before you delete it. Then run:",
                &["gc", self.pool],
            ),
            false => (
                "unmount the pool, and see what it would cost to go on without them:",
                &["recover", self.pool],
            ),
        };
        let way_out = match self.absent.is_empty() {
            true => vec![step(format!("No device is away that could help, so {cure}"), words)],
            false => {
                vec![bring_devices_back(), step(format!("Only if they are gone for good, {cure}"), words)]
            }
        };
        way_out.into_iter().chain((!is_writable).then_some(salvage)).collect()
    }

    /// The steps to try before giving up any data.
    fn before_giving_up(&self) -> Vec<Step> {
        let offline = self.absent.iter().filter(|device| device.state == DeviceState::Offline);
        let mut steps: Vec<_> = offline.map(|device| self.mend(device)).collect();
        let is_former = |trouble| matches!(trouble, Trouble::Retired(_) | Trouble::OtherHistory(_));
        if self.status.unreadable_objects > 0
            && self.devices.slots().any(|slot| slot.trouble().is_some_and(is_former))
        {
            steps.push(advice(
                "A device that is set aside may have what is lacking. Before you delete anything, unmount the pool, \
                 copy its archives to a device of the pool with `cp -rn OLD/objects-* NEW/`, and run `ecfs repair`.",
            ));
        }
        if self.devices.write_quorum() == 1 {
            steps.push(step(
                "With one device, every change is refused. Run:",
                &["device", "add", self.pool, NEW],
            ));
        }
        steps
    }

    fn regain_majority(&self) -> Option<Step> {
        let (first, others) = self.absent.split_first()?;
        let ids: Vec<_> = self.absent.iter().map(|device| device.id.to_string()).collect();
        let lost = ids[1..].join(",");
        let mut words = vec!["device", "replace", self.pool, &ids[0], self.new_location(first)];
        if !others.is_empty() {
            words.extend(["--lost", &lost]);
        }
        let advice =
            "Only if they are gone for good, unmount the pool, put an empty disk in place of one, and run:";
        Some(step(advice, &words))
    }

    fn mend_devices(&self, lacks_margin: bool) -> Vec<Step> {
        let devices = || self.status.devices.iter();
        let troubled = devices().filter(|device| device.needs_attention() && !device.leaving);
        let mut steps: Vec<_> = troubled.map(|device| self.mend(device)).collect();
        let shortfall = |policy: &Policy| {
            let own = self.topology.staying().filter(|device| policy.allows(device.id)).count();
            policy.narrowest().scheme.width().saturating_sub(own)
        };
        if let Some(lacking @ 1..) = self.topology.policies().map(shortfall).max().filter(|_| lacks_margin) {
            let advice =
                format!("The pool has {lacking} fewer devices than its scheme needs. For each, run:");
            steps.push(step(advice, &["device", "add", self.pool, NEW]));
            return steps;
        }
        let can_narrow = self.topology.policies().all(|policy| {
            let left =
                self.topology.devices_of(policy).filter(|one| self.devices.online_slot_of(one.id).is_some());
            policy.is_elastic() && left.count() >= policy.narrowest().scheme.width()
        });
        let dead = self.absent.iter().find(|device| !device.leaving && device.state != DeviceState::Offline);
        if let Some(id) = dead
            .filter(|_| can_narrow && lacks_margin && self.has_room_without_the_absent())
            .map(|device| device.id.to_string())
        {
            let advice = format!(
                "If device {id} has died and you have no other, this regains the margin in less space:"
            );
            steps.push(step(advice, &["device", "remove", self.pool, &id]));
        }
        // Until a device that is away has been replaced, a repair has nowhere to put its archives.
        if (lacks_margin || devices().any(|device| device.leaving))
            && self.absent.iter().all(|device| device.leaving)
        {
            steps.push(step("To rebuild and move what needs it, and wait for that:", &["repair", self.pool]));
        }
        steps
    }

    /// Whether the data fits in `total_bytes`, which counts only the devices that are there.
    fn has_room_without_the_absent(&self) -> bool {
        let stored_bytes: u64 = self.status.policies.iter().map(|policy| policy.stored_bytes).sum();
        stored_bytes < self.status.total_bytes
    }

    fn mend(&self, device: &DeviceStatus) -> Step {
        let id = device.id.to_string();
        let cure = match (device.state, Medium::of(&device.location)) {
            (DeviceState::Draining, _) => {
                let advice = format!("Device {id} has failed too many audits. To take it out of the pool:");
                return step(advice, &["device", "remove", self.pool, &id]);
            }
            (DeviceState::Offline, _) => {
                let advice = format!("Device {id} has been taken offline. To bring it back:");
                return step(advice, &["device", "online", self.pool, &id]);
            }
            (DeviceState::Missing, _) if self.is_claimed(&device.location) => {
                return advice(&format!(
                    "Another host has claimed device {id}. To get it back, unmount the pool and mount it again."
                ));
            }
            (DeviceState::Online, _) => "has failed too many audits. To move its data to an empty device:",
            (DeviceState::Slow, _) => "is not answering, and rejoins when it does. To replace it:",
            (DeviceState::Failed, _) => "gives errors, and rejoins when it works. To replace it:",
            (DeviceState::Missing, _) if self.is_taken(&device.location) => {
                "is missing, and another is in its place. Bring it back, or replace it with an empty one:"
            }
            (DeviceState::Missing, Medium::Directory) => {
                "is missing. If its disk is not mounted, mount it. If it has died, mount an empty one there and run:"
            }
            (DeviceState::Missing, _) => {
                "is missing, and rejoins when it can be reached. If it has been emptied:"
            }
        };
        step(format!("Device {id} {cure}"), &["device", "replace", self.pool, &id, self.new_location(device)])
    }

    /// Whether the device's node refuses this writer, as it does after another host's mount has failed
    /// halfway.
    fn is_claimed(&self, location: &str) -> bool {
        self.devices.slots().any(|slot| slot.location == location && slot.is_superseded())
            && !self.is_taken(location)
    }

    fn is_taken(&self, location: &str) -> bool {
        let trouble =
            self.devices.slots().find(|slot| slot.location == location).and_then(|slot| slot.trouble());
        matches!(
            trouble,
            Some(
                Trouble::Stranger(_)
                    | Trouble::Retired(_)
                    | Trouble::OtherHistory(_)
                    | Trouble::Duplicate { .. }
            )
        )
    }

    /// Where to put the replacement for `old`: its location if that is known and vacant, or else a
    /// placeholder.
    fn new_location<'d>(&self, old: &'d DeviceStatus) -> &'d str {
        let is_certain = self.topology.locations.get(&DeviceId(old.id)) == Some(&old.location);
        if old.state == DeviceState::Missing && is_certain && !self.is_taken(&old.location) {
            &old.location
        } else {
            NEW
        }
    }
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
