//! Makes a new pool. Everything is checked first, and a failure leaves the directories as they were.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::capacity::Addressee;
use super::policies::{PolicyError, elastic_layout, repair_threshold};
use super::upgrade::UpgradeError;
use super::{AdminError, Capacity};
use crate::archive::{Layout, SegmentSize};
use crate::codec::{CodeType, MAX_FRAGMENTS_OF_A_KIND, Scheme};
use crate::config::{
    ConfigError, Key, MAX_DEVICES, PoolFile, StateDirectory, absolute_location, check_apart,
    connect_with_retries, disk_of, hold_if, holder_with, host_of, make_directories,
};
use crate::device::node::{ClusterSecret, Scope};
use crate::device::{Connections, Connector, Device, DeviceError, Label, LabelError, Medium, Space, erase};
use crate::format::{FormatError, NEWEST_VERSION};
use crate::fs::{Owner, Parts};
use crate::ids::{DeviceId, PoolId};
use crate::meta::{Embedded, IndexFile, Root, Roots};
use crate::object::{Compression, Devices, Models, ObjectStore, Policy, Topology};
use crate::pool::platform_with;
use crate::ring::RingDevice;

pub struct NewPool<'a> {
    pub devices: &'a [PathBuf],
    pub scheme: Option<Scheme>,
    /// If set, `scheme` is the widest that the policy may become. Without a `scheme`, the policy is elastic
    /// whenever its code allows.
    pub is_elastic: bool,
    pub code: CodeType,
    pub segment_size: SegmentSize,
    pub compression: Compression,
    pub key: Option<Key>,
    pub secret_file: Option<&'a Path>,
    pub repair_threshold: Option<u8>,
    /// `weights` and the lists of failure domains are each empty, or have one value for each device.
    pub weights: &'a [u64],
    pub regions: &'a [String],
    pub zones: &'a [String],
    pub hosts: &'a [String],
}

pub struct Created {
    pub policy: Policy,
    pub capacity: Capacity,
}

pub fn create(path: &Path, new: &NewPool) -> Result<Created, AdminError> {
    let given = new.devices.len();
    if path.symlink_metadata().is_ok() {
        return Err(AdminError::PoolExists(path.into()));
    }
    let count = AdminError::DeviceCount { given, max: MAX_DEVICES };
    let scheme =
        new.scheme.or(Scheme::suited_to(given).ok()).filter(|_| given <= MAX_DEVICES).ok_or(count)?;
    let needed = if new.is_elastic { Scheme::new(1, scheme.parity()).unwrap_or(scheme) } else { scheme };
    if given < needed.width() {
        return Err(AdminError::TooFewDevices { scheme: needed, given });
    }
    let layout = Layout::try_from((new.code, scheme, new.segment_size)).map_err(PolicyError::Code)?;
    if new.is_elastic && !Policy::can_be_elastic(layout) {
        return Err(PolicyError::NotElastic(layout).into());
    }
    repair_threshold(new.repair_threshold, layout)?;
    let domains = [("--regions", new.regions), ("--zones", new.zones), ("--hosts", new.hosts)];
    for (option, values) in domains
        .map(|(option, values)| (option, values.len()))
        .into_iter()
        .chain([("--weights", new.weights.len())])
    {
        if values != 0 && values != given {
            return Err(AdminError::ListLength { option, given: values, devices: given });
        }
    }
    check_apart(new.devices)?;
    new.key.as_ref().map_or(Ok(()), |key| key.check_place(new.devices))?;
    let mut undo = Undo::default();

    build(path, new, layout, &mut undo).inspect_err(|_| undo.run())
}

/// What a failed creation takes away again.
#[derive(Default)]
struct Undo {
    /// Outermost first.
    made_directories: Vec<PathBuf>,
    /// Devices that were empty until they were labelled.
    labelled: Vec<(String, PoolId)>,
    connections: Option<Arc<Connections>>,
    state: Option<StateDirectory>,
}

impl Undo {
    /// Undoes the creation. Errors are ignored, since the error that made the creation fail matters more.
    fn run(&self) {
        for ((location, pool), connections) in self.labelled.iter().zip(self.connections.iter().cycle()) {
            let _ = erase_own(connections, location, *pool);
        }
        self.made_directories.iter().rev().for_each(|directory| drop(std::fs::remove_dir(directory)));
        self.state.iter().for_each(|state| drop(std::fs::remove_dir_all(&state.0)));
    }
}

fn erase_own(connections: &Connections, location: &str, pool: PoolId) -> Result<(), DeviceError> {
    let device = match Medium::of(location) {
        Medium::Bucket => connections.connect_to_undo(location)?,
        _ => connect_with_retries(connections, location)?,
    };
    device.hold()?;
    // Another pool may have taken the device since it was labelled. In a bucket, nothing precedes the label.
    let is_ours = match Label::read(&*device) {
        Ok(label) => label.pool == pool,
        Err(error) => matches!(error, LabelError::Absent) && Medium::of(location) != Medium::Bucket,
    };
    let erased = if is_ours { erase(&*device) } else { Ok(()) };
    device.release();
    erased
}

fn build(path: &Path, new: &NewPool, layout: Layout, undo: &mut Undo) -> Result<Created, AdminError> {
    for directory in new.devices.iter().map(PathBuf::as_path).chain(path.parent()) {
        make_directories(directory, &mut undo.made_directories)?;
    }
    // Checked again, as a symlink may lead to a directory that has only now been made.
    check_apart(new.devices)?;
    let mut id = PoolId([0; 16]);
    rustix::rand::getrandom(&mut id.0[..], rustix::rand::GetRandomFlags::empty())
        .map_err(ConfigError::io("draw an id for", path))?;
    let index = undo.state.insert(StateDirectory::of(id)?).lock_index()?;
    let connections = undo
        .connections
        .insert(Connections::new(holder_with(&index, true, Scope::Device), None).into())
        .clone();
    connections.set_secret(new.secret_file.map(ClusterSecret::read).transpose()?);
    let locations: Vec<String> =
        new.devices.iter().map(|device| absolute_location(device)).collect::<Result<_, _>>()?;
    let blanks = new
        .devices
        .iter()
        .map(|device| connect_blank(&connections, &device.to_string_lossy()))
        .collect::<Result<Vec<_>, _>>()?;
    let spaces = blanks
        .iter()
        .zip(new.devices)
        .map(|(blank, location)| blank.space().map_err(ConfigError::device(location)));
    let spaces = spaces.collect::<Result<Vec<_>, _>>()?;
    let described = describe(new, &spaces);
    warn_of_shared_disks(&described, new.devices);

    let max_data = match new.scheme {
        Some(scheme) => new.is_elastic.then_some(scheme.data()),
        None => Policy::can_be_elastic(layout).then_some(MAX_FRAGMENTS_OF_A_KIND),
    };
    let layout = max_data.map_or(Ok(layout), |max_data| elastic_layout(layout, max_data, &described))?;
    let mut root = first_root(id, PoolFile::name_from(path), described, &locations, layout)?;
    let policy = &mut root.topology.default_policy;
    policy.repair_threshold = repair_threshold(new.repair_threshold, layout)?;
    (policy.compression, policy.max_data) = (new.compression, max_data.map(|max_data| max_data as u8));
    new.key.as_ref().inspect(|key| root.encrypt(&key.secret));
    for ((blank, location), device) in blanks.into_iter().zip(&locations).zip(&root.topology.devices) {
        undo.labelled.push((location.clone(), id));
        let label = Label { pool: id, pool_name: root.name.clone(), device: device.id };
        label.write(&*blank).map_err(ConfigError::device(location))?;
    }
    let devices = Devices::discover(&platform_with(&connections), id, &locations)
        .map_err(ConfigError::io("start threads for", path))?;
    let owner =
        Owner { user: rustix::process::geteuid().as_raw(), group: rustix::process::getegid().as_raw() };
    let formatted = format(&devices, root.clone(), Arc::new(index), owner);
    // A device's own trouble says more than the lack of a quorum that follows from it.
    let trouble = devices.slots().find_map(|slot| Some(ConfigError::device(&slot.location)(slot.trouble()?)));
    devices.release();
    trouble.map_or(formatted, |trouble| Err(trouble.into()))?;
    let key_file = new.key.as_ref().and_then(|key| key.file.as_deref());
    PoolFile::write_new(path, &root, key_file, new.secret_file, new.devices)?;
    Ok(describe_pool(path, &root.topology, &spaces))
}

fn describe_pool(path: &Path, topology: &Topology, spaces: &[Space]) -> Created {
    let (policy, pool_file) = (topology.default_policy.clone(), path.to_string_lossy().into());
    let devices: Vec<_> =
        topology.devices.iter().zip(spaces).map(|(device, space)| (device, *space, 0)).collect();
    let empty = Models::of_spaces(topology.spread_of(&policy), &devices).total;
    Created {
        capacity: Capacity::of(topology, &policy, &empty, Addressee { pool_file, needs_upgrade: false }),
        policy,
    }
}

fn connect_blank(connections: &Connections, location: &str) -> Result<Box<dyn Device>, AdminError> {
    // The label is read before the device is locked, so that a device of a mounted pool is named as such.
    match Label::read(&*connections.peek(location).map_err(ConfigError::device(location))?) {
        Ok(Label { pool_name, device, .. }) => {
            return Err(AdminError::AlreadyLabelled {
                location: location.into(),
                device: device.0,
                pool_name,
            });
        }
        Err(
            unfit @ (LabelError::Format(FormatError::UnknownVersion { .. })
            | LabelError::Device(DeviceError::Remote(_))),
        ) => {
            return Err(ConfigError::device(location)(unfit).into());
        }
        _ => {}
    }
    let device = connections.connect(location).map_err(ConfigError::device(location))?;
    hold_if(device, location, |device| {
        // A node that runs an earlier release would take the root record, and then refuse every request, even
        // to remove it.
        if device.newest_format().map_err(ConfigError::device(location))? < NEWEST_VERSION {
            return Err(UpgradeError::OldNode(location.into()).into());
        }
        let names = device.list("").map_err(ConfigError::device(location))?;
        if names.iter().any(|name| name != "lost+found") {
            Err(AdminError::NotEmpty(location.into()))
        } else {
            Ok(())
        }
    })
}

fn describe(new: &NewPool, spaces: &[Space]) -> Vec<RingDevice> {
    let disks: Vec<_> = new
        .devices
        .iter()
        .zip(spaces)
        .map(|(location, space)| disk_of(&location.to_string_lossy(), space.volume))
        .collect();
    let described = spaces.iter().enumerate().map(|(position, space)| {
        let sharers = spaces.iter().filter(|other| other.volume == space.volume).count() as u64;
        let location = new.devices[position].to_string_lossy();
        let first_on_its_disk = disks.iter().position(|disk| *disk == disks[position]).unwrap_or(position);
        RingDevice {
            id: DeviceId(position as u16),
            weight: new.weights.get(position).copied().unwrap_or((space.total_bytes / sharers) >> 20).max(1),
            region: new.regions.get(position).cloned().unwrap_or_default(),
            zone: new.zones.get(position).cloned().unwrap_or_default(),
            host: new.hosts.get(position).cloned().or_else(|| host_of(&location)).unwrap_or_default(),
            disk: RingDevice::disk_named_after(DeviceId(first_on_its_disk as u16)),
        }
    });
    described.collect()
}

fn warn_of_shared_disks(devices: &[RingDevice], locations: &[PathBuf]) {
    let mut by_disk: BTreeMap<_, Vec<_>> = BTreeMap::new();
    devices
        .iter()
        .zip(locations)
        .for_each(|(device, location)| by_disk.entry(&device.disk).or_default().push(location));
    for sharers in by_disk.values().filter(|sharers| sharers.len() > 1) {
        log::warn!("{} devices share a disk, and are lost together if it fails: {sharers:?}", sharers.len());
    }
}

pub fn first_root(
    id: PoolId,
    name: String,
    devices: Vec<RingDevice>,
    locations: &[String],
    layout: Layout,
) -> Result<Root, AdminError> {
    let default_policy = Policy::first(layout, &devices).ok_or(AdminError::TooFewRegions(layout.scheme))?;
    Ok(Root::of_new_pool(id, name, Topology::of_new_pool(devices, locations, default_policy)))
}

/// Writes an empty filesystem to devices that have their labels.
pub fn format(
    devices: &Arc<Devices>,
    root: Root,
    index: Arc<dyn IndexFile>,
    owner: Owner,
) -> Result<(), AdminError> {
    let roots = Roots::of_new_pool(root.clone());
    let objects = ObjectStore::new(devices.clone(), root.topology, roots.next_epoch(), 0);
    let meta = Embedded::open(objects.clone(), &roots, index, false)?;
    meta.start_writing(roots)?;
    Ok(Parts::format(objects, Arc::new(meta), owner)?)
}
