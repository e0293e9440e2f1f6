//! The state of each of a pool's devices, the absent ones too.

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::KnownDisks;
use crate::device::Nameplate;
use crate::ids::DeviceId;
use crate::object::{DeviceState, Devices, ObjectStore, Reputation, Slot};

const NOTABLE_STALL: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceStatus {
    pub id: u16,
    pub location: String,
    /// The disks under a local device, where the system tells. For one that is away, those it was last seen on.
    pub disks: Vec<Nameplate>,
    /// The device's failure domains; empty where none was given.
    pub region: String,
    pub zone: String,
    pub host: String,
    pub state: DeviceState,
    /// The device is being removed or replaced.
    pub leaving: bool,
    pub problem: Option<String>,
    /// The device's share of its disk, while it is online.
    pub total_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    /// Requests that failed since the pool was opened. `read_bytes` and `written_bytes` count from then too.
    pub errors: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reputation: Reputation,
}

impl DeviceStatus {
    fn new(id: DeviceId, joined_at: Option<&String>, slot: Option<&Arc<Slot>>, devices: &Devices) -> Self {
        let is_offline = devices.offline().contains_key(&id);
        Self {
            id: id.0,
            location: slot.map(|slot| &slot.location).or(joined_at).cloned().unwrap_or_default(),
            disks: Vec::new(),
            region: String::new(),
            zone: String::new(),
            host: String::new(),
            state: if is_offline {
                DeviceState::Offline
            } else {
                slot.map_or(DeviceState::Missing, |slot| slot.state())
            },
            leaving: false,
            problem: match slot {
                _ if is_offline => Some("it has been taken offline".into()),
                Some(slot) if slot.device().is_some() && !slot.is_readable() => {
                    slot.trouble().map(|trouble| format!("nothing on it can be read: {trouble}"))
                }
                Some(slot) => slot.trouble().map(|trouble| trouble.to_string()),
                None => Some("it is at none of the pool file's locations".into()),
            },
            total_bytes: None,
            free_bytes: None,
            errors: slot.map_or(0, |slot| slot.meter.errors()),
            read_bytes: slot.map_or(0, |slot| slot.meter.read_bytes()),
            written_bytes: slot.map_or(0, |slot| slot.meter.written_bytes()),
            reputation: devices.reputations.of(id),
        }
    }

    pub fn is_working(&self) -> bool {
        matches!(self.state, DeviceState::Online | DeviceState::Draining)
    }

    pub fn needs_attention(&self) -> bool {
        !self.is_working() || self.reputation.is_poor
    }

    /// How full the device is, from 0 to 1.
    pub fn fill(&self) -> Option<f64> {
        let total = self.total_bytes.filter(|&total| total > 0)?;
        Some(total.saturating_sub(self.free_bytes?) as f64 / total as f64)
    }

    /// As in "last on ST4000VN008, serial ZDH1234". Empty if no disk is known.
    pub fn describe_disks(&self) -> String {
        let disks = self.disks.iter().map(Nameplate::to_string).collect::<Vec<_>>().join(" + ");
        let is_away = matches!(self.state, DeviceState::Missing | DeviceState::Offline);
        if is_away && !disks.is_empty() { format!("last on {disks}") } else { disks }
    }

    /// As in "0.81 (2 failed audits)".
    pub fn describe_reputation(&self) -> String {
        match self.reputation {
            Reputation { score, audits_failed: 0, .. } => format!("{score:.2}"),
            Reputation { score, audits_failed: 1, .. } => format!("{score:.2} (1 failed audit)"),
            Reputation { score, audits_failed, .. } => format!("{score:.2} ({audits_failed} failed audits)"),
        }
    }
}

/// The status of each of `members`. Each id comes with the location at which it joined, if that is known.
fn of_members(devices: &Devices, members: Vec<(DeviceId, Option<&String>)>) -> Vec<DeviceStatus> {
    // A missing device is shown at a location that holds none: where it joined, or else any.
    let mut vacant: Vec<_> = devices.slots().filter(|slot| slot.device().is_none()).collect();
    let offline = devices.offline();
    let last_seen_at = |id| offline.get(&id).and_then(Option::as_ref);
    let mut found: Vec<_> = members
        .into_iter()
        .map(|(id, joined_at)| (id, last_seen_at(id).or(joined_at), devices.slot_of(id)))
        .collect();
    for is_exact in [true, false] {
        for (_, joined_at, slot) in found.iter_mut().filter(|(.., slot)| slot.is_none()) {
            let free = vacant.iter().position(|slot| !is_exact || Some(&slot.location) == *joined_at);
            *slot = free.map(|position| vacant.remove(position));
        }
    }
    found.into_iter().map(|(id, joined_at, slot)| DeviceStatus::new(id, joined_at, slot, devices)).collect()
}

/// The devices' statuses when no root can be read. Device N is taken to be at the pool file's Nth location,
/// counting from 0. `device_count` is zero when it is not known.
pub fn without_topology(devices: &Devices, device_count: usize) -> Vec<DeviceStatus> {
    let count = if device_count == 0 { devices.slots().count() } else { device_count };
    let lines: Vec<_> = devices.slots().map(|slot| &slot.location).collect();
    let found = devices.slots().filter_map(|slot| slot.device()).filter(|id| usize::from(id.0) >= count);
    let ids = (0..count as u16).map(DeviceId).chain(found);
    of_members(devices, ids.map(|id| (id, lines.get(usize::from(id.0)).copied())).collect())
}

pub fn name_disks(devices: &mut [DeviceStatus], known: &KnownDisks) {
    let mut disks = known.last_seen();
    devices
        .iter_mut()
        .for_each(|device| device.disks = disks.remove(&DeviceId(device.id)).unwrap_or_default());
}

/// An indented line for each device that is not online, each after a line break.
pub fn describe_absent(devices: &[DeviceStatus]) -> String {
    let mut text = String::new();
    for device in devices.iter().filter(|device| !device.is_working()) {
        let problem = device.problem.as_deref().unwrap_or("not ready");
        let _ = write!(text, "\n  device {} at {:?}: {problem}", device.id, Path::new(&device.location));
    }
    text
}

pub fn device_statuses(store: &ObjectStore) -> Vec<DeviceStatus> {
    let topology = store.topology();
    let members =
        topology.devices.iter().map(|device| (device.id, topology.locations.get(&device.id))).collect();
    let mut statuses = of_members(&store.devices, members);
    let has_a_spare = topology.staying().count() > topology.metadata_policy().layout.scheme.width();
    for (device, member) in statuses.iter_mut().zip(&topology.devices) {
        (device.region, device.zone, device.host) =
            (member.region.clone(), member.zone.clone(), member.host.clone());
        device.leaving = topology.draining.contains(&member.id);
        let Some(slot) = store.devices.online_slot_of(member.id) else { continue };
        (device.total_bytes, device.free_bytes) = Some(store.raw_space(slot)).unzip();
        if slot.stalled_for() > NOTABLE_STALL {
            device.problem = Some(format!("it has not answered for {} s", slot.stalled_for().as_secs()));
        }
        if device.reputation.is_poor {
            device.problem = Some("it has failed too many audits; replace it".into());
        }
        if device.leaving || device.reputation.is_poor && has_a_spare {
            device.state = DeviceState::Draining;
        }
    }
    statuses
}
