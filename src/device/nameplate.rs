//! The model and serial of the disks under a volume, so that their owner knows which one to pull.
//!
//! They come from what udev and the kernel noted when each disk appeared, so no disk is woken. A disk's
//! firmware chooses the text, and only printable ASCII is kept of it.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::disk::{MAX_LAYERS, number_of};

const MAX_LETTERS: usize = 80;
/// The bytes before the serial in SCSI's Unit Serial Number page.
const SERIAL_PAGE_HEAD: usize = 4;

/// A disk's model and serial, of which at least one is known.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Nameplate {
    pub model: Option<String>,
    pub serial: Option<String>,
}

impl fmt::Display for Nameplate {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (&self.model, &self.serial) {
            (Some(model), Some(serial)) => write!(out, "{model}, serial {serial}"),
            (None, Some(serial)) => write!(out, "serial {serial}"),
            (model, None) => out.write_str(model.as_deref().unwrap_or_default()),
        }
    }
}

/// A nameplate for each disk that `volume` lies on, and that the system knows something of. `system` holds
/// `sys` and `run`.
pub fn nameplates_under(system: &Path, volume: u64) -> Vec<Nameplate> {
    let Ok(top) = system.join("sys/dev/block").join(number_of(volume)).canonicalize() else {
        return Vec::new();
    };
    // Btrfs is mounted by one of its devices, and lists the others.
    let mut filesystems =
        entries_of(&system.join("sys/fs/btrfs")).into_iter().map(|one| entries_of(&one.join("devices")));
    let mut layer = filesystems.find(|members| members.contains(&top)).unwrap_or_else(|| [top].into());
    for _ in 0..MAX_LAYERS {
        layer = layer.into_iter().flat_map(layer_below).collect();
    }
    // Several paths may lead to one disk.
    BTreeSet::from_iter(layer.iter().filter_map(|disk| nameplate_of(system, disk))).into_iter().collect()
}

/// Where the links in a directory lead.
fn entries_of(directory: &Path) -> BTreeSet<PathBuf> {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.path().canonicalize().ok()).collect()
}

/// The block devices that `device` lies on. A whole disk gives itself.
fn layer_below(mut device: PathBuf) -> BTreeSet<PathBuf> {
    if device.join("partition").exists() {
        device.pop();
    }
    Some(entries_of(&device.join("slaves")))
        .filter(|below| !below.is_empty())
        .unwrap_or_else(|| [device].into())
}

fn nameplate_of(system: &Path, disk: &Path) -> Option<Nameplate> {
    let attribute = |name: &str| plain(&std::fs::read(disk.join(name)).ok()?);
    let record = attribute("dev")
        .and_then(|number| std::fs::read(system.join(format!("run/udev/data/b{number}"))).ok());
    let property = |name: &str| {
        let mut lines = record.as_ref()?.split(|&byte| byte == b'\n');
        lines.find_map(|line| plain(line.strip_prefix(format!("E:{name}=").as_bytes())?))
    };
    // udev's properties come first, since the kernel cuts a SATA disk's model short, and takes a USB bridge's word.
    let model =
        property("ID_MODEL").or_else(|| attribute("device/model")).or_else(|| attribute("device/name"));
    let serial = property("ID_SCSI_SERIAL")
        .or_else(|| property("ID_SERIAL_SHORT"))
        .or_else(|| attribute("device/serial"))
        .or_else(|| plain(std::fs::read(disk.join("device/vpd_pg80")).ok()?.get(SERIAL_PAGE_HEAD..)?))
        .or_else(|| property("ID_SERIAL"))
        // A virtual disk's serial comes last, as reading it sends a request to the hypervisor.
        .or_else(|| attribute("serial"));
    (model.is_some() || serial.is_some()).then_some(Nameplate { model, serial })
}

fn plain(bytes: &[u8]) -> Option<String> {
    let letter = |&byte: &u8| if byte.is_ascii_graphic() { char::from(byte) } else { ' ' };
    let text: String =
        bytes.iter().map(letter).skip_while(|letter| *letter == ' ').take(MAX_LETTERS).collect();
    Some(text.trim_end().to_string()).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each link is from a name to a path, both from the top. The volume is number 1:1.
    fn found_in(files: &[(&str, &[u8])], links: &[(&str, &str)]) -> Vec<String> {
        let system = tempfile::tempdir().unwrap();
        let place = |name: &str| {
            let path = system.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        files.iter().for_each(|(name, bytes)| std::fs::write(place(name), bytes).unwrap());
        links.iter().for_each(|(name, to)| std::os::unix::fs::symlink(place(to), place(name)).unwrap());
        nameplates_under(system.path(), rustix::fs::makedev(1, 1)).iter().map(Nameplate::to_string).collect()
    }

    #[test]
    fn a_disk_is_named_through_encryption_and_partitions_and_by_udev_before_the_kernel() {
        let files: [(_, &[u8]); _] = [
            ("sda/sda1/partition", b"1\n"),
            ("sda/dev", b"8:0\n"),
            ("sda/device/model", b"WDC WD40EFRX-68N\n"),
            ("sda/device/vpd_pg80", b"\0\x80\0\x41     WD-1234\0"),
            (
                "run/udev/data/b8:0",
                b"E:ID_MODEL_ID=1\nE:ID_MODEL=WDC_WD40EFRX-68N32N0\nE:ID_SERIAL_SHORT=WD-5678\n",
            ),
        ];
        let links = [("crypt/slaves/sda1", "sda/sda1"), ("sys/dev/block/1:1", "crypt")];
        assert_eq!(found_in(&files, &links), ["WDC_WD40EFRX-68N32N0, serial WD-5678"]);
        assert_eq!(found_in(&files[..4], &links), ["WDC WD40EFRX-68N, serial WD-1234"]);
        assert_eq!(found_in(&files[..2], &links), [""; 0]);
    }

    #[test]
    fn each_disk_of_an_array_or_of_a_btrfs_is_named() {
        let files: [(_, &[u8]); _] =
            [("a/device/serial", b"A\n"), ("b/serial", b"B"), ("c/device/name", b"C\n")];
        let links = [
            ("md/slaves/a", "a"),
            ("md/slaves/b", "b"),
            ("sys/dev/block/1:1", "md"),
            ("sys/fs/btrfs/one/devices/c", "c"),
            ("sys/fs/btrfs/one/devices/md", "md"),
        ];
        assert_eq!(found_in(&files, &links[..4]), ["serial A", "serial B"]);
        assert_eq!(found_in(&files, &links), ["serial A", "serial B", "C"]);
    }

    #[test]
    fn what_a_disk_calls_itself_is_cut_to_one_short_line_of_plain_text() {
        let files: [(_, &[u8]); _] = [
            ("a/device/model", b"\x1b[2Jx\ny\xff\n"),
            ("a/device/vpd_pg80", b"\0"),
            ("a/serial", &[b'9'; 4000]),
        ];
        let expected = format!("[2Jx y, serial {}", "9".repeat(MAX_LETTERS));
        assert_eq!(found_in(&files, &[("sys/dev/block/1:1", "a")]), [expected]);
    }
}
