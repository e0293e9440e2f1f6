//! The ecfs mounts that the kernel lists.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use rustix::io::Errno;

pub(super) const FILESYSTEM_TYPE: &str = "fuse.ecfs";

#[derive(Clone, Debug, PartialEq)]
pub struct MountEntry {
    /// Major and minor, as in `0:52`.
    pub device_number: String,
    pub mount_point: PathBuf,
    pub pool_file: PathBuf,
}

impl MountEntry {
    /// Whether its daemon has died. This does call into the mount.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.mount_point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }
}

/// Oldest first.
pub fn ecfs_mounts() -> Vec<MountEntry> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [_, _, number, _, mount_point, rest @ ..] = &fields[..] else { return None };
    let [_, kind, source, ..] = &rest[rest.iter().position(|field| field == b"-")?..] else { return None };
    (*kind == FILESYSTEM_TYPE.as_bytes()).then(|| MountEntry {
        device_number: String::from_utf8_lossy(number).into_owned(),
        mount_point: unescape(mount_point),
        pool_file: unescape(source),
    })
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
    fn escaped_paths_are_read_back_and_other_filesystems_left_out() {
        let line = br"60 25 0:52 / /mnt/my\040tank rw shared:1 - fuse.ecfs /etc/a\134b.toml rw,user_id=0";
        let entry = parse_line(line).unwrap();
        assert_eq!((entry.mount_point, entry.pool_file), ("/mnt/my tank".into(), r"/etc/a\b.toml".into()));
        assert_eq!(parse_line(b"25 1 8:1 / / rw - ext4 /dev/sda1 rw"), None);
    }
}
