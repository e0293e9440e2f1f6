//! The mounts that the kernel lists. Reading them touches none, so one that hangs holds up nothing.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The `kind` of a pool's mount.
pub const ECFS: &str = "fuse.ecfs";
/// A mount of one snapshot has a type of its own, so that no one calls into it to look for the pool's daemon.
pub const ECFS_SNAPSHOT: &str = "fuse.ecfs-snapshot";

pub struct Mount {
    pub id: u64,
    parent: u64,
    /// Major and minor, as in `0:52`.
    pub device_number: String,
    /// The directory of the filesystem that is mounted; not `/` for some bind mounts.
    root: PathBuf,
    pub mount_point: PathBuf,
    pub kind: String,
    pub source: PathBuf,
    /// The filesystem's mount options, separated by commas.
    pub options: String,
}

/// Oldest first.
pub struct MountTable(pub Vec<Mount>);

impl MountTable {
    pub fn read() -> Self {
        Self::parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
    }

    pub fn parse(table: &[u8]) -> Self {
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        let parse = |line: &[u8]| {
            let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
            let [id, parent, number, root, mount_point, rest @ ..] = &fields[..] else { return None };
            let separator = rest.iter().position(|field| field == b"-")?;
            let [_, kind, source, options, ..] = &rest[separator..] else { return None };
            Some(Mount {
                id: text(id).parse().ok()?,
                parent: text(parent).parse().ok()?,
                device_number: text(number),
                root: unescape(root),
                mount_point: unescape(mount_point),
                kind: text(kind),
                source: unescape(source),
                options: text(options),
            })
        };
        Self(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
    }

    /// Whether another filesystem has been mounted over `mount`.
    pub fn is_covered(&self, mount: &Mount) -> bool {
        self.0.iter().any(|other| {
            other.parent == mount.id && other.id != mount.id && other.mount_point == mount.mount_point
        })
    }

    /// Whether the way to `inner` leads through `outer`, under any name that a bind mount gives it.
    /// Both paths are absolute and have no symlinks.
    pub fn is_inside(&self, inner: &Path, outer: &Path) -> bool {
        let mut tops = self.places_of(outer);
        // A pool's mount point also stands for the directory that it covers, where the pool is mounted next time.
        let is_pool = tops.last().is_some_and(|(mount, _)| mount.kind == ECFS && mount.mount_point == outer);
        tops.drain(..tops.len().saturating_sub(1 + usize::from(is_pool)));
        inner.ancestors().filter_map(|step| self.places_of(step).pop()).any(|(holder, path)| {
            tops.iter()
                .any(|(mount, top)| mount.device_number == holder.device_number && path.starts_with(top))
        })
    }

    /// Each mount on the way to `path`, with where `path` would be from the root of its filesystem.
    fn places_of(&self, path: &Path) -> Vec<(&Mount, PathBuf)> {
        let is_top =
            |mount: &Mount| self.0.iter().all(|other| other.id != mount.parent || other.id == mount.id);
        let mut places: Vec<(&Mount, PathBuf)> = Vec::new();
        while places.len() < self.0.len() {
            let is_next = |mount: &Mount| match places.last() {
                Some((above, _)) => mount.parent == above.id && mount.id != above.id,
                None => is_top(mount),
            };
            let on_the_way =
                self.0.iter().filter_map(|mount| Some((mount, path.strip_prefix(&mount.mount_point).ok()?)));
            // The first mount on the way hides any deeper one.
            let next =
                on_the_way.filter(|(mount, _)| is_next(mount)).max_by_key(|(_, rest)| rest.as_os_str().len());
            let Some((mount, rest)) = next else { break };
            places.push((mount, mount.root.join(rest)));
        }
        places
    }
}

/// The kernel writes a space, tab, line break or backslash as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                ((high & 7) << 6 | (middle & 7) << 3 | low & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_inside_a_directory_through_any_bind_mount_of_it_or_of_a_part() {
        let table = MountTable::parse(
            b"25 1 8:1 / / rw - ext4 /dev/sda1 rw
30 25 8:1 /mnt/tank /whole rw - ext4 /dev/sda1 rw
31 25 8:1 /mnt/tank/part /part rw - ext4 /dev/sda1 rw
32 31 8:17 / /part/disk rw - ext4 /dev/sdb1 rw
33 25 8:1 /mnt/tanker /beside rw - ext4 /dev/sda1 rw
34 25 8:1 /mnt/tank /hidden/deep rw - ext4 /dev/sda1 rw
35 25 0:40 / /hidden rw - tmpfs tmpfs rw
",
        );
        let is_inside = |path: &str| table.is_inside(path.as_ref(), "/mnt/tank".as_ref());
        assert_eq!(["/mnt/tank/d", "/whole/d", "/part", "/part/disk/d"].map(is_inside), [true; 4]);
        assert_eq!(["/mnt", "/mnt/d", "/beside/d", "/hidden/deep/d"].map(is_inside), [false; 4]);
    }
}
