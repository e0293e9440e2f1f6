//! Finds the filesystem whose free space a directory draws on, and the disk under that filesystem. The answers
//! hold until the next boot, so they are only ever compared, and never stored.

use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, StatxFlags};
use twox_hash::XxHash3_64;

use super::DeviceError;
use crate::mount_table::{Mount, MountTable};

const BTRFS_MAGIC: u32 = 0x9123_683e;
const ZFS_MAGIC: u32 = 0x2fc1_2fc1;
/// Bounds the way down through partitions, encryption and logical volumes.
pub(super) const MAX_LAYERS: usize = 8;

/// A number that is the same for all directories which draw on the same free space. The kernel gives each Btrfs
/// subvolume and each ZFS dataset a device number of its own, so for those it comes from what was mounted.
pub fn volume_of(directory: &impl AsFd) -> Result<u64, DeviceError> {
    let own = fs::fstat(directory)?.st_dev;
    if ![BTRFS_MAGIC, ZFS_MAGIC].contains(&(fs::fstatfs(directory)?.f_type as u32)) {
        return Ok(own);
    }
    let id = fs::statx(directory, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).map(|found| found.stx_mnt_id);
    let mount = MountTable::read().0.into_iter().find(|mount| Ok(mount.id) == id);
    Ok(mount.map_or(own, |mount| volume_mounted_as(&mount)))
}

fn volume_mounted_as(mount: &Mount) -> u64 {
    if mount.kind == "zfs" {
        let pool = mount.source.iter().next().unwrap_or_default();
        return XxHash3_64::oneshot(pool.as_bytes());
    }
    let device = mount.source.metadata().ok().filter(|found| found.file_type().is_block_device());
    device.map_or_else(|| XxHash3_64::oneshot(mount.device_number.as_bytes()), |found| found.rdev())
}

/// A volume's major and minor numbers, as in `8:1`.
pub(super) fn number_of(volume: u64) -> String {
    format!("{}:{}", fs::major(volume), fs::minor(volume))
}

/// A name that all local volumes of one disk share: its partitions, and whatever is mapped onto one of them.
pub fn disk_under(volume: u64) -> String {
    let number = number_of(volume);
    let known = Path::new("/sys/dev/block").join(&number).canonicalize();
    known.map_or(number, |device| lowest_layer(device).to_string_lossy().into_owned())
}

fn lowest_layer(mut device: PathBuf) -> PathBuf {
    for _ in 0..MAX_LAYERS {
        if device.join("partition").exists() {
            device.pop();
        }
        let below = std::fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
        match &Vec::from_iter(below.filter_map(|entry| entry.path().canonicalize().ok()))[..] {
            [only] => device.clone_from(only),
            _ => break,
        }
    }
    device
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datasets_of_one_pool_and_subvolumes_of_one_filesystem_are_one_volume() {
        let table = MountTable::parse(
            b"1 1 0:41 / /a rw - zfs tank/a rw
2 1 0:42 / /b rw - zfs tank/deep/b rw
3 1 0:43 / /c rw - zfs tanker rw
4 1 0:50 /x /x rw - btrfs /dev/gone rw
5 1 0:50 /y /y rw - btrfs /dev/gone rw
6 1 0:51 / /z rw - btrfs /dev/other rw
",
        );
        let volumes: Vec<_> = table.0.iter().map(volume_mounted_as).collect();
        assert_eq!(volumes.chunk_by(|a, b| a == b).map(<[u64]>::len).collect::<Vec<_>>(), [2, 1, 2, 1]);
    }

    #[test]
    fn a_mapping_onto_one_partition_is_on_that_disk_and_an_array_is_a_disk_of_its_own() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        for (upper, lower) in [("lv", "crypt"), ("crypt", "a/a1"), ("array", "a/a2"), ("array", "b")] {
            [format!("{upper}/slaves"), lower.into()]
                .iter()
                .for_each(|name| std::fs::create_dir_all(top.join(name)).unwrap());
            let link = top.join(upper).join("slaves").join(lower.replace('/', "-"));
            std::os::unix::fs::symlink(top.join(lower), link).unwrap();
        }
        ["a/a1", "a/a2"]
            .iter()
            .for_each(|name| std::fs::write(top.join(name).join("partition"), "1").unwrap());
        assert_eq!(
            ["lv", "a/a2", "array"].map(|name| lowest_layer(top.join(name))),
            ["a", "a", "array"].map(|name| top.join(name))
        );
    }
}
