//! Brings new devices into the pool, beside the others or in the place of one.
//!
//! The device's id is reserved first, then it is labelled and entered in the pool file, and only then does
//! a root record name it. A crash before that leaves a directory that can be added again.
//!
//! Several devices are all checked first, and then join one by one: a topology gains one device at a time, so
//! that any majority of it meets any majority of the one before.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{ChangeError, NewDevice, OfflineAdmin, Preview, Previewer, owner};
use crate::admin::AdminError;
use crate::admin::policies::find_policy;
use crate::admin::upgrade::UpgradeError;
use crate::config::{
    self, ConfigError, Host, MAX_DEVICES, PoolFile, connect_with_retries, disk_of, hold_if, host_of,
};
use crate::device::node::ClusterSecret;
use crate::device::{
    Device, DeviceError, JOURNAL_DIRECTORY, LABEL_PATHS, Label, LabelError, Medium, RESERVE_DIRECTORY,
    ROOT_PATH, STAGING_DIRECTORY, Space,
};
use crate::format::NEWEST_VERSION;
use crate::ids::DeviceId;
use crate::maintenance::TopologyEditor;
use crate::meta::RootStore;
use crate::object::{DeviceState, ObjectStore, Topology, Trouble};
use crate::pool::Pool;
use crate::ring::RingDevice;

fn reserving(id: DeviceId, topology: &Topology) -> Topology {
    Topology { next_device: DeviceId(id.0 + 1), ..topology.clone() }
}

fn with_device(
    mut topology: Topology,
    device: RingDevice,
    new: &NewDevice,
    old: Option<DeviceId>,
) -> Result<Topology, AdminError> {
    let (id, before) = (device.id, topology.clone());
    let named = new.policies.iter().map(|name| Ok(find_policy(&topology, name)?.id));
    let named = named.collect::<Result<Vec<_>, AdminError>>()?;
    topology.devices.push(device);
    topology.locations.insert(id, new.location.clone());
    topology.draining.extend(old);
    // A device that was declared lost still has its places in the rings, which the next new device takes.
    let staying: Vec<_> = topology.staying().map(|device| device.id).collect();
    let vacated = old.or_else(|| {
        topology.policies().flat_map(|policy| policy.ring.devices()).find(|used| !staying.contains(used))
    });
    for policy in topology.policies_mut() {
        if named.contains(&policy.id) || vacated.is_some_and(|vacated| policy.allows(vacated)) {
            policy.devices.iter_mut().for_each(|devices| devices.extend([id]));
        }
        policy.avoided.extend(vacated.is_some_and(|vacated| policy.avoided.contains(&vacated)).then_some(id));
    }
    topology.change_rings(|ring, _| Some(ring.with_replaced(vacated?, id)));
    topology.refit(&before);
    Ok(topology)
}

/// A device that has passed its checks.
struct Newcomer {
    id: DeviceId,
    location: String,
    space: Space,
    /// The topology once it has joined.
    next: Topology,
}

/// A newcomer's location, held, with the directories that were made for it.
type Blank = (Box<dyn Device>, Vec<PathBuf>);

pub struct Joiner<'a> {
    name: &'a str,
    objects: &'a Arc<ObjectStore>,
    root: &'a dyn RootStore,
    host: Option<&'a Host>,
    previewer: Previewer<'a>,
    offline: OfflineAdmin<'a>,
}

impl<'a> Joiner<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            name: pool.name(),
            objects: &pool.parts().objects,
            root: &*pool.parts().root,
            host: pool.host(),
            previewer: Previewer::of(pool),
            offline: OfflineAdmin::of(pool),
        }
    }

    /// The first of `new` takes the place of `old`.
    pub(super) fn join(
        &self,
        editor: &TopologyEditor,
        new: &[NewDevice],
        old: Option<DeviceId>,
        is_dry_run: bool,
    ) -> Result<Preview, AdminError> {
        let newcomers = self.plan(new, old)?;
        let preview = self.preview(&newcomers)?;
        if old.is_some() {
            preview.check_room()?;
        }
        if is_dry_run {
            return Ok(preview);
        }

        if let Err(cause) = self.objects.devices.check_write_quorum() {
            return Err(ChangeError::NoMajority(cause).into());
        }
        if let Some((host, secret_file)) = new.iter().find_map(|new| self.first_secret(new)) {
            PoolFile::edit_secret_file(&host.pool_file, secret_file)?;
        }
        let mut joined = Vec::new();
        for (newcomer, blank) in newcomers.iter().zip(self.hold_all(&newcomers)?) {
            match self.admit(editor, newcomer, blank) {
                Ok(()) => joined.push(newcomer.location.clone()),
                Err(cause) if joined.is_empty() => return Err(cause),
                Err(cause) => return Err(ChangeError::PartlyJoined { joined, cause: cause.into() }.into()),
            }
        }
        self.host.inspect(|host| host.disks.update(&self.objects.devices, true));
        Ok(preview)
    }

    /// Checks each device, and changes nothing.
    fn plan(&self, new: &[NewDevice], old: Option<DeviceId>) -> Result<Vec<Newcomer>, AdminError> {
        let present = self.objects.topology();
        if present.devices.len() + new.len() > MAX_DEVICES
            || usize::from(present.next_device.0) + new.len() > u16::MAX.into()
        {
            return Err(ChangeError::TooManyDevices.into());
        }
        if let Some(old) = old.filter(|old| present.draining.contains(old)) {
            return Err(ChangeError::AlreadyDraining(old).into());
        }
        if self.host.is_some() && new.len() > 1 {
            let locations: Vec<_> = new.iter().map(|new| new.location.as_str()).collect();
            config::check_apart(&locations)?;
            // Otherwise a read-only disk would show only when the ones before it have joined.
            let mut local = locations.iter().filter(|location| Medium::of(location) == Medium::Directory);
            local.try_for_each(|location| config::check_writable(location.as_ref()))?;
        }
        let mut newcomers: Vec<Newcomer> = Vec::new();
        for new in new {
            let new = &NewDevice { location: self.as_listed(&new.location), ..new.clone() };
            let (space, old) = (self.check_new_device(new)?, old.filter(|_| newcomers.is_empty()));
            let before = newcomers.last().map_or(&*present, |last| &last.next);
            let id = before.next_device;
            let next =
                with_device(reserving(id, before), self.describe(id, new, space, old, &newcomers), new, old)?;
            newcomers.push(Newcomer { id, location: new.location.clone(), space, next });
        }
        Ok(newcomers)
    }

    /// The pool file's spelling of `location`, if it lists that directory already, so that no second line is
    /// added.
    fn as_listed(&self, location: &String) -> String {
        let slots = self.objects.devices.slots();
        let mut empty_slots =
            slots.filter(|slot| slot.state() == DeviceState::Missing && self.host.is_some());
        let listed = empty_slots.find(|slot| {
            config::shares_a_directory(std::slice::from_ref(&slot.location), std::slice::from_ref(location))
        });
        listed.map_or(location, |slot| &slot.location).clone()
    }

    fn preview(&self, newcomers: &[Newcomer]) -> Result<Preview, AdminError> {
        let present = self.objects.topology();
        let spaces: Vec<_> = newcomers.iter().map(|new| (new.id, new.space)).collect();
        let is_on_root_filesystem = |new: &&Newcomer| {
            self.host.is_some()
                && Medium::of(&new.location) == Medium::Directory
                && config::space_for("/".as_ref()).is_ok_and(|root| root.volume == new.space.volume)
                && self.objects.devices.online().all(|(_, slot)| slot.space().volume != new.space.volume)
        };
        let last = newcomers.last().map_or(&*present, |last| &last.next);
        Ok(Preview {
            on_root_filesystem: newcomers.iter().filter(is_on_root_filesystem).map(|new| new.id.0).collect(),
            ..self.previewer.preview(present.next_device, last, &spaces)?
        })
    }

    /// Makes and holds every location, or leaves none made.
    fn hold_all(&self, newcomers: &[Newcomer]) -> Result<Vec<Blank>, AdminError> {
        let mut made = Vec::new();
        let hold = |new: &Newcomer| {
            if self.host.is_some() {
                config::make_directories(new.location.as_ref(), &mut made)?;
            }
            let own = made.iter().filter(|directory| Path::new(&new.location).starts_with(directory));
            Ok((self.connect_unused(&new.location)?, own.cloned().collect()))
        };
        let held: Result<_, AdminError> = newcomers.iter().map(hold).collect();
        held.inspect_err(|_| made.iter().rev().for_each(|directory| drop(std::fs::remove_dir(directory))))
    }

    fn admit(
        &self,
        editor: &TopologyEditor,
        newcomer: &Newcomer,
        (blank, made): Blank,
    ) -> Result<(), AdminError> {
        let (devices, present) = (&self.objects.devices, self.objects.topology());
        let Newcomer { id, location, next, .. } = newcomer;
        editor.record(reserving(*id, &present))?;
        if let Some(host) = self.host {
            PoolFile::edit_devices(&host.pool_file, Some(location), None)?;
        }
        let label = Label { pool: devices.pool, pool_name: self.name.into(), device: *id };
        label.write(&*blank).map_err(ConfigError::device(location))?;
        owner::give_to_owner(devices, self.host, location, &made)?;
        drop(blank);
        self.offline.vacate(editor, location)?;

        let recorded = self.attach(next, *id, location).and_then(|()| Ok(editor.record(next.clone())?));
        recorded
            .inspect_err(|_| devices.set_members(present.devices.iter().map(|device| device.id).collect()))
    }

    /// A pool has one secret, which its first node brings.
    fn first_secret<'n>(&self, new: &'n NewDevice) -> Option<(&'a Host, &'n String)> {
        let has_nodes = self.objects.devices.slots().any(|slot| slot.medium == Medium::Node);
        self.host.zip(new.secret_file.as_ref()).filter(|_| !has_nodes)
    }

    /// Fails unless a device could be made at the new location. Returns the space that it would have.
    pub fn check_new_device(&self, new: &NewDevice) -> Result<Space, AdminError> {
        if let Some((host, secret_file)) = self.first_secret(new) {
            host.connections.set_secret(Some(ClusterSecret::read(secret_file.as_ref())?));
        }
        self.check_new_location(&new.location)
    }

    fn check_new_location(&self, location: &str) -> Result<Space, AdminError> {
        let slots = self.objects.devices.slots();
        let mut others: Vec<_> =
            slots.filter(|slot| slot.is_answering()).map(|slot| slot.location.as_str()).collect();
        if self.host.is_none() {
            return Ok(self.connect_unused(location)?.space().map_err(ConfigError::device(location))?);
        }
        others.push(location);
        config::check_apart(&others)?;
        if Medium::of(location) != Medium::Directory {
            return Ok(self.connect_unused(location)?.space().map_err(ConfigError::device(location))?);
        }
        if Path::new(location).exists() {
            self.connect_unused(location)?;
        }
        Ok(config::space_for(location.as_ref())?)
    }

    /// Holds a location that is blank, or that an earlier attempt labelled and that never held anything.
    fn connect_unused(&self, location: &str) -> Result<Box<dyn Device>, AdminError> {
        let connected = connect_with_retries(self.objects.devices.connector(), location);
        hold_if(connected.map_err(ConfigError::device(location))?, location, |device| {
            self.check_unused(device, location)
        })
    }

    fn check_unused(&self, device: &dyn Device, location: &str) -> Result<(), AdminError> {
        match Label::read(device) {
            Ok(label)
                if label.pool != self.objects.devices.pool || self.objects.topology().has(label.device) =>
            {
                return Err(AdminError::AlreadyLabelled {
                    location: location.into(),
                    device: label.device.0,
                    pool_name: label.pool_name,
                });
            }
            Ok(_) | Err(LabelError::Absent) => {}
            Err(other) => return Err(ConfigError::device(location)(other).into()),
        }
        let is_upgraded = !self.root.root().features.is_empty();
        if is_upgraded && device.newest_format().map_err(ConfigError::device(location))? < NEWEST_VERSION {
            return Err(UpgradeError::OldNode(location.into()).into());
        }
        let is_ours = |name: &str| {
            LABEL_PATHS
                .iter()
                .chain(&[ROOT_PATH, JOURNAL_DIRECTORY, STAGING_DIRECTORY, RESERVE_DIRECTORY])
                .any(|own| *own == name.trim_end_matches(".new"))
        };
        let is_labelled = Label::read(device).is_ok();
        let is_harmless =
            |name: &String| name == "lost+found" || name == "label.new" || is_labelled && is_ours(name);
        if !device.list("").map_err(ConfigError::device(location))?.iter().all(is_harmless) {
            return Err(AdminError::NotEmpty(location.into()));
        }
        Ok(())
    }

    fn describe(
        &self,
        id: DeviceId,
        new: &NewDevice,
        space: Space,
        old: Option<DeviceId>,
        earlier: &[Newcomer],
    ) -> RingDevice {
        let (devices, topology) = (&self.objects.devices, self.objects.topology());
        let replaced = topology.devices.iter().find(|device| Some(device.id) == old);
        let domain = |given: &Option<String>, of: fn(&RingDevice) -> &String| {
            given.as_ref().or(replaced.map(of)).cloned().unwrap_or_default()
        };
        let old_host = old.and_then(|old| host_of(topology.locations.get(&old)?));
        let moved_to =
            Some(host_of(&new.location)).filter(|host| *host != old_host).map(Option::unwrap_or_default);
        // Weights may be in any unit, so the new weight is in proportion to the present ones.
        let known: Vec<_> = topology
            .devices
            .iter()
            .filter_map(|device| Some((device.weight, devices.online_slot_of(device.id)?.space())))
            .collect();
        let share = |space: &Space| {
            space.total_bytes as f64
                / known.iter().filter(|(_, other)| other.volume == space.volume).count().max(1) as f64
        };
        let weight_of_a_byte = known.iter().map(|(weight, _)| *weight as f64).sum::<f64>()
            / known.iter().map(|(_, space)| share(space)).sum::<f64>();
        let by_capacity = ((share(&space) * weight_of_a_byte).round() as u64).max(1);
        let is_alike = |replaced: &&RingDevice| replaced.weight.abs_diff(by_capacity) <= replaced.weight / 20;
        let disk = disk_of(&new.location, space.volume);
        let neighbour = topology.devices.iter().find(|device| {
            devices
                .online_slot_of(device.id)
                .is_some_and(|slot| disk_of(&slot.location, slot.space().volume) == disk)
        });
        let neighbour = neighbour.or_else(|| {
            let fellow = earlier.iter().find(|other| disk_of(&other.location, other.space.volume) == disk)?;
            fellow.next.device(fellow.id)
        });
        RingDevice {
            id,
            weight: new
                .weight
                .or(replaced.filter(is_alike).map(|replaced| replaced.weight))
                .unwrap_or(by_capacity),
            region: domain(&new.region, |device| &device.region),
            zone: domain(&new.zone, |device| &device.zone),
            host: domain(&new.host.clone().or(moved_to), |device| &device.host),
            disk: neighbour.map_or_else(|| RingDevice::disk_named_after(id), |device| device.disk.clone()),
        }
    }

    fn attach(&self, next: &Topology, id: DeviceId, location: &str) -> Result<(), AdminError> {
        let devices = &self.objects.devices;
        devices.set_members(next.devices.iter().map(|device| device.id).collect());
        if devices.slots().all(|slot| slot.location != location) {
            devices.add_slot(location).map_err(ConfigError::io("start threads for", location))?;
        }
        // A probe that was already under way may have seen the directory blank.
        for _ in 0..50 {
            devices.inspect();
            if devices.online_slot_of(id).is_some() {
                return Ok(());
            }
            devices.await_late_devices(next.devices.len());
        }
        let trouble = devices.slots().find(|slot| slot.location == location).and_then(|slot| slot.trouble());
        Err(ConfigError::device(location)(trouble.unwrap_or(Trouble::Device(DeviceError::TimedOut))).into())
    }
}
