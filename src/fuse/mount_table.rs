//! The ecfs mounts that the kernel lists.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::panic::resume_unwind;
use std::path::PathBuf;

use rustix::io::Errno;
use rustix::process::{Gid, Uid};

use super::adapter::CONTROL_XATTR;

pub(super) const FILESYSTEM_TYPE: &str = "fuse.ecfs";

#[derive(Clone, Debug, PartialEq)]
pub struct MountEntry {
    /// Major and minor, as in `0:52`.
    pub device_number: String,
    pub mount_point: PathBuf,
    pub pool_file: PathBuf,
    /// The user and group that mounted it.
    pub owner: (u32, u32),
}

impl MountEntry {
    /// Whether its daemon has died. This does call into the mount.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.mount_point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Where its daemon listens. This does call into the mount.
    pub fn socket(&self) -> io::Result<PathBuf> {
        let ask = || {
            let mut path = [0; 4096];
            let length = rustix::fs::getxattr(&self.mount_point, CONTROL_XATTR, &mut path[..])?;
            Ok(OsString::from_vec(path[..length].into()).into())
        };
        if !rustix::process::geteuid().is_root() || self.owner.0 == 0 {
            return ask();
        }
        // The kernel keeps even root out of a user's mount, so a thread becomes that user for good.
        let as_owner = || {
            let (user, group) = (Uid::from_raw(self.owner.0), Gid::from_raw(self.owner.1));
            rustix::thread::set_thread_res_gid(group, group, group)?;
            rustix::thread::set_thread_res_uid(user, user, user)?;
            ask()
        };
        std::thread::scope(|threads| threads.spawn(as_owner).join())
            .unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Hands the daemon the pages that were changed through a mapping, and has it make everything durable.
    pub fn sync(&self) -> io::Result<()> {
        let root = File::open(&self.mount_point)?;
        rustix::fs::syncfs(&root)?;
        root.sync_all()
    }
}

/// Oldest first, and without those that another filesystem has been mounted over.
pub fn ecfs_mounts() -> Vec<MountEntry> {
    parse_table(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
}

fn parse_table(table: &[u8]) -> Vec<MountEntry> {
    let lines: Vec<Vec<&[u8]>> =
        table.split(|&byte| byte == b'\n').map(|line| line.split(|&byte| byte == b' ').collect()).collect();
    let covers = |other: &[&[u8]], id: &[u8], place: &[u8]| matches!(other, [_, parent, _, _, mount_point, ..] if *parent == id && *mount_point == place);
    let parse = |fields: &Vec<&[u8]>| {
        let [id, _, number, _, mount_point, rest @ ..] = &fields[..] else { return None };
        let separator = rest.iter().position(|field| field == b"-")?;
        let [_, kind, source, options, ..] = &rest[separator..] else { return None };
        if *kind != FILESYSTEM_TYPE.as_bytes() || lines.iter().any(|other| covers(other, id, mount_point)) {
            return None;
        }
        let options = String::from_utf8_lossy(options);
        let value = |name| options.split(',').find_map(|option| option.strip_prefix(name)?.parse().ok());
        Some(MountEntry {
            device_number: String::from_utf8_lossy(number).into_owned(),
            mount_point: unescape(mount_point),
            pool_file: unescape(source),
            owner: (value("user_id=")?, value("group_id=")?),
        })
    };
    lines.iter().filter_map(parse).collect()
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
    fn escaped_paths_are_read_back_and_other_filesystems_and_covered_mounts_left_out() {
        let table = br"25 1 8:1 / / rw - ext4 /dev/sda1 rw
60 25 0:52 / /mnt/my\040tank rw shared:1 - fuse.ecfs /etc/a\134b.toml rw,user_id=7,group_id=8
61 25 0:53 / /mnt/covered rw - fuse.ecfs /etc/c.toml rw,user_id=0,group_id=0
62 61 0:54 / /mnt/covered rw - tmpfs tmpfs rw
63 60 0:55 / /mnt/my\040tank/inner rw - tmpfs tmpfs rw
";
        let expected = MountEntry {
            device_number: "0:52".into(),
            mount_point: "/mnt/my tank".into(),
            pool_file: r"/etc/a\b.toml".into(),
            owner: (7, 8),
        };
        assert_eq!(parse_table(table), [expected]);
    }
}
