//! Mount options, as mount(8) and fstab spell them. A later one overrides an earlier one.

use std::path::PathBuf;

use rustix::mount::MountFlags;

use super::security_context::{BadLabel, SecurityContexts};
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
    /// Whether `rw` was given, and is not merely the default.
    pub says_writable: bool,
    /// The snapshot to mount in the pool's place.
    pub snapshot: Option<String>,
    /// The directory of that snapshot to mount, by its path in the pool.
    pub subdir: Option<PathBuf>,
    pub(super) contexts: SecurityContexts,
    /// The options that `sloppy` has let pass.
    pub(super) unknown: Vec<String>,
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
    #[error(transparent)]
    Context(#[from] BadLabel),
    #[error("the mount options {0:?} have a quote that is not closed")]
    OpenQuote(String),
}

/// Splits at the commas that are not in double quotes.
fn split(list: &str) -> Result<Vec<&str>, OptionError> {
    let mut is_quoted = false;
    let options = list.split(|letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    });
    let options = options.collect();
    if is_quoted { Err(OptionError::OpenQuote(list.into())) } else { Ok(options) }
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
            says_writable: false,
            snapshot: None,
            subdir: None,
            contexts: SecurityContexts::default(),
            unknown: Vec::new(),
        };
        let given = lists.iter().map(|list| split(list)).collect::<Result<Vec<_>, _>>()?.concat();
        let is_sloppy = given.contains(&"sloppy");
        for option in given.into_iter().filter(|option| *option != "sloppy") {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            if let Some((flag, sets, _)) =
                FLAGS.iter().find(|(_, sets, clears)| option == *sets || option == *clears)
            {
                options.flags.set(*flag, option == *sets);
                options.says_writable |= option == "rw";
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
            } else if SecurityContexts::is_option(name) {
                options.contexts.set(name, value)?;
            } else if !IGNORED.contains(&name) && !name.starts_with("x-") && !name.starts_with("X-") {
                if !is_sloppy {
                    return Err(OptionError::Unknown(option.into()));
                }
                options.unknown.push(option.into());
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

    pub fn warn_of_unknown(&self) {
        self.unknown.iter().for_each(|option| log::warn!("ignoring unknown mount option {option:?}"));
    }

    pub fn read_only(&self) -> Self {
        Self { flags: self.flags | MountFlags::RDONLY, ..self.clone() }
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

    #[test]
    fn sloppy_lets_unknown_options_pass_wherever_it_stands_but_no_bad_value() {
        let options = parse("noatme,noexec,sloppy,size=1").unwrap();
        assert!(options.flags.contains(MountFlags::NOEXEC));
        assert_eq!(options.unknown, ["noatme", "size=1"]);
        assert!(parse("sloppy,cache_size=much").is_err());
    }

    #[test]
    fn selinux_labels_reach_the_kernel_whole_and_only_if_it_has_selinux() {
        let list =
            r#"context=old,context="u:r:t:s0:c1,c2",ro,fscontext=u:r:f:s0,defcontext=d,rootcontext="r""#;
        let options = parse(list).unwrap();
        assert!(options.is_read_only());
        assert_eq!(
            options.contexts.for_kernel_with(true),
            r#"context="u:r:t:s0:c1,c2",defcontext="d",fscontext="u:r:f:s0",rootcontext="r""#
        );
        assert_eq!(options.contexts.for_kernel_with(false), "");
        for bad in ["context", r#"context="""#, r#"context="a,ro"#, r#"context=a",suid,"b"#] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
