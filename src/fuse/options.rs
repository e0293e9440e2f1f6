//! Mount options, as mount(8) and fstab spell them. A later one overrides an earlier one.

use std::path::PathBuf;

use rustix::mount::MountFlags;

use crate::config::ListenAddress;
use crate::size::parse_size;

/// Each flag with the option that sets it and the one that clears it.
const FLAGS: [(MountFlags, &str, &str); 11] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
    (MountFlags::NOATIME, "noatime", "atime"),
    (MountFlags::NODIRATIME, "nodiratime", "diratime"),
    (MountFlags::RELATIME, "relatime", "norelatime"),
    (MountFlags::STRICTATIME, "strictatime", "nostrictatime"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
];

/// Options that are ignored, as they are meant for mount(8) or systemd, or are always in force.
const IGNORED: [&str; 24] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "comment",
    "helper",
    "uhelper",
    "lazytime",
    "nolazytime",
    "silent",
    "loud",
    "default_permissions",
    "user_id",
    "group_id",
    "acl",
    "user_xattr",
    "seclabel",
];

#[derive(Clone, Debug, PartialEq)]
pub struct MountOptions {
    pub(super) flags: MountFlags,
    /// Whether other users may use the mount. They always may when root mounts.
    pub(super) allows_others: bool,
    pub cache_bytes: Option<u64>,
    pub listen: Option<ListenAddress>,
    pub is_remount: bool,
    /// The snapshot to mount in the pool's place.
    pub snapshot: Option<String>,
    /// The directory of that snapshot to mount, by its path in the pool.
    pub subdir: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum OptionError {
    #[error("unknown mount option {0:?}")]
    Unknown(String),
    #[error("mount option cache_size: {0}")]
    CacheSize(String),
    #[error("mount option listen: {0}")]
    Listen(String),
    #[error("mount option snapshot needs a name, as in snapshot=NAME")]
    NoSnapshotName,
    #[error("mount option subdir goes only with snapshot=NAME")]
    SubdirAlone,
}

impl MountOptions {
    pub fn parse(lists: &[String]) -> Result<Self, OptionError> {
        let flags = MountFlags::NOSUID | MountFlags::NODEV;
        let mut options = Self {
            flags,
            allows_others: false,
            cache_bytes: None,
            listen: None,
            is_remount: false,
            snapshot: None,
            subdir: None,
        };
        for option in lists.iter().flat_map(|list| list.split(',')) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            if let Some((flag, sets, _)) =
                FLAGS.iter().find(|(_, sets, clears)| option == *sets || option == *clears)
            {
                options.flags.set(*flag, option == *sets);
            } else if option == "allow_other" {
                options.allows_others = true;
            } else if option == "remount" {
                options.is_remount = true;
            } else if name == "cache_size" {
                options.cache_bytes = Some(parse_size(value).map_err(OptionError::CacheSize)?);
            } else if name == "snapshot" {
                options.snapshot = Some(
                    Some(value).filter(|name| !name.is_empty()).ok_or(OptionError::NoSnapshotName)?.into(),
                );
            } else if name == "subdir" {
                options.subdir = Some(value.into());
            } else if name == "listen" {
                options.listen = Some(value.parse().map_err(OptionError::Listen)?);
            } else if !IGNORED.contains(&name) && !name.starts_with("x-") && !name.starts_with("X-") {
                return Err(OptionError::Unknown(option.into()));
            }
        }
        if options.snapshot.is_some() {
            // mount(8) passes `rw` unasked, and the helper `suid` and `dev`, so these are no errors.
            options.flags |= MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
        } else if options.subdir.is_some() {
            return Err(OptionError::SubdirAlone);
        }
        Ok(options)
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<MountOptions, OptionError> {
        MountOptions::parse(&[list.into()])
    }

    #[test]
    fn fstab_options_are_honoured_or_ignored_and_a_misspelt_one_is_named() {
        let options =
            parse("ro,nofail,_netdev,user=anna,x-systemd.automount,suid,noexec,rw,cache_size=1M").unwrap();
        assert_eq!(options.flags, MountFlags::NODEV | MountFlags::NOEXEC);
        assert_eq!(options.cache_bytes, Some(1 << 20));
        assert_eq!(parse("ro,noatme").unwrap_err().to_string(), "unknown mount option \"noatme\"");
    }
}
