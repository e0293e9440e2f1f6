//! Remembers which disks each local device was last seen on, in the state directory. A disk that has died no
//! longer says what it is, and that is when its owner needs to know.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{StateDirectory, replace_file};
use crate::device::{Medium, Nameplate, nameplates_under};
use crate::format::Format;
use crate::ids::DeviceId;
use crate::locks::{Mutex, rank};
use crate::object::Devices;

const RECORD: Format = Format { name: "record of disks", magic: *b"ECFSDISK", version: 1 };
/// A virtual disk's serial comes from its hypervisor, which may hang.
const LOOK_TIMEOUT: Duration = Duration::from_secs(1);

pub type DisksByDevice = BTreeMap<DeviceId, Vec<Nameplate>>;
/// The `volume` of each local device that is online.
type Volumes = BTreeMap<DeviceId, u64>;

pub struct KnownDisks {
    path: PathBuf,
    /// Held while the system is asked, and the file written.
    known: Mutex<Known, rank::StateFile>,
}

struct Known {
    disks: DisksByDevice,
    /// The devices' filesystems at the last look, and the count of device arrivals by then.
    looked_at: (Volumes, u64),
}

impl KnownDisks {
    pub fn load(state: &StateDirectory) -> Self {
        let path = state.0.join("disks");
        let disks = std::fs::read(&path).ok().and_then(|bytes| RECORD.open(&bytes).ok()).unwrap_or_default();
        Self { path, known: Mutex::new(Known { disks, looked_at: Default::default() }) }
    }

    pub fn last_seen(&self) -> DisksByDevice {
        self.known.lock().disks.clone()
    }

    /// Looks up the devices that have come or moved. A pool that is only read saves nothing, as its devices may
    /// be copies on other disks.
    pub fn update(&self, devices: &Devices, is_writable: bool) {
        let local = devices.online().filter(|(_, slot)| slot.medium == Medium::Directory);
        let volumes = local.map(|(device, slot)| (device, slot.space().volume)).collect();
        self.update_from(Path::new("/"), (volumes, devices.arrivals()), is_writable);
    }

    fn update_from(&self, system: &Path, now: (Volumes, u64), is_writable: bool) {
        let known = &mut *self.known.lock();
        if known.looked_at == now {
            return;
        }
        let (volumes, (earlier, _)) = (now.0.clone(), std::mem::replace(&mut known.looked_at, now));
        let before = known.disks.clone();
        for (device, disks) in look_up(system, volumes.clone()).unwrap_or_default() {
            // A disk that has just died leaves the system before its device is seen to fail.
            if !disks.is_empty() || earlier.get(&device) != volumes.get(&device) {
                known.disks.insert(device, disks);
            }
        }
        known.disks.retain(|_, disks| !disks.is_empty());
        if is_writable
            && known.disks != before
            && let Err(error) = replace_file(&self.path, &RECORD.frame(&known.disks), None)
        {
            log::warn!("cannot note in {:?} which disks the devices are on: {error}", self.path);
        }
    }
}

fn look_up(system: &Path, volumes: Volumes) -> Option<DisksByDevice> {
    let (system, (sender, found)) = (system.to_owned(), crossbeam_channel::bounded(1));
    let look = move || {
        sender.send(
            volumes.into_iter().map(|(device, volume)| (device, nameplates_under(&system, volume))).collect(),
        )
    };
    std::thread::Builder::new().name("disks".into()).spawn(look).ok()?;
    found.recv_timeout(LOOK_TIMEOUT).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Both a system and a state directory. Volume N is a disk with the serial SN.
    fn two_disks() -> (tempfile::TempDir, StateDirectory) {
        let top = tempfile::tempdir().unwrap();
        for number in [1, 2] {
            let disk = top.path().join(format!("sys/dev/block/0:{number}"));
            std::fs::create_dir_all(&disk).unwrap();
            std::fs::write(disk.join("serial"), format!("S{number}")).unwrap();
        }
        let state = StateDirectory(top.path().into());
        (top, state)
    }

    fn on(volume: u64) -> Volumes {
        [(DeviceId(0), volume)].into()
    }

    fn serials(known: &KnownDisks) -> Vec<String> {
        known.last_seen().into_values().flatten().filter_map(|disk| disk.serial).collect()
    }

    #[test]
    fn a_disk_that_has_gone_is_remembered_until_its_device_is_seen_on_another() {
        let (top, state) = two_disks();
        let known = KnownDisks::load(&state);
        known.update_from(top.path(), (on(1), 1), true);
        std::fs::remove_dir_all(top.path().join("sys/dev/block/0:1")).unwrap();
        known.update_from(top.path(), (on(1), 2), true);
        known.update_from(top.path(), (Volumes::new(), 2), true);
        assert_eq!(serials(&KnownDisks::load(&state)), ["S1"]);
        known.update_from(top.path(), (on(9), 3), true);
        assert_eq!(serials(&KnownDisks::load(&state)), [""; 0]);
    }

    #[test]
    fn reading_a_copy_on_other_disks_leaves_the_record_of_the_real_ones() {
        let (top, state) = two_disks();
        KnownDisks::load(&state).update_from(top.path(), (on(1), 1), true);
        let of_copy = KnownDisks::load(&state);
        of_copy.update_from(top.path(), (on(2), 1), false);
        assert_eq!([serials(&of_copy), serials(&KnownDisks::load(&state))], [["S2"], ["S1"]]);
    }

    #[test]
    fn a_disk_that_never_answers_is_not_waited_for() {
        let (top, state) = two_disks();
        let serial = top.path().join("sys/dev/block/0:2/serial");
        std::fs::remove_file(&serial).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &serial, rustix::fs::Mode::RWXU).unwrap();
        let known = KnownDisks::load(&state);
        known.update_from(top.path(), (on(2), 1), true);
        assert_eq!(serials(&known), [""; 0]);
    }
}
