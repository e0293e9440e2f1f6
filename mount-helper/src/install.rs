//! Copies `ecfs` and this program to where mount(8) finds them, under `DESTDIR` if that is set.
//!
//! They are copies and not links, so that root never runs a file that a user can change. Each takes
//! its place by a rename, so a running daemon keeps its program and a new mount finds a whole one.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

const ECFS: &str = "usr/local/bin/ecfs";
const HELPER: &str = "sbin/mount.ecfs";
/// A mounted pool has the type fuse.ecfs, so a remount or umount looks for helpers under that name too.
const LINKS: [&str; 3] = ["sbin/umount.ecfs", "sbin/mount.fuse.ecfs", "sbin/umount.fuse.ecfs"];

#[derive(Debug, thiserror::Error)]
pub enum InstallError {
    #[error("there is no {0:?}\n  Run the mount-ecfs that cargo put beside ecfs.")]
    NoEcfs(PathBuf),
    #[error("the helpers belong to the ecfs package\n  Upgrade or remove that with apt.")]
    Packaged,
    #[error("cannot change {0:?}: permission denied\n  Run this with sudo.")]
    Denied(PathBuf),
    #[error("cannot {0} {1:?}: {2}")]
    Io(&'static str, PathBuf, io::Error),
}

impl InstallError {
    fn changing(action: &'static str, path: &Path, cause: io::Error) -> Self {
        match cause.kind() {
            ErrorKind::PermissionDenied => Self::Denied(path.into()),
            _ => Self::Io(action, path.into(), cause),
        }
    }
}

/// Returns what to tell the user.
pub fn install() -> Result<String, InstallError> {
    let root = unpackaged_root()?;
    let helper =
        std::env::current_exe().map_err(|cause| InstallError::Io("find", "mount-ecfs".into(), cause))?;
    let ecfs = helper.with_file_name("ecfs");
    if !ecfs.is_file() {
        return Err(InstallError::NoEcfs(ecfs));
    }
    for (source, name) in [(ecfs, ECFS), (helper, HELPER)] {
        let program = File::open(&source).map_err(|cause| InstallError::Io("read", source, cause))?;
        replace(&root.join(name), |draft| copy_program(program, draft))?;
    }
    for link in LINKS {
        replace(&root.join(link), |draft| symlink("mount.ecfs", draft))?;
    }
    Ok(format!("Installed {:?}, and {:?} with its links.", root.join(ECFS), root.join(HELPER)))
}

/// Returns what to tell the user.
pub fn uninstall() -> Result<String, InstallError> {
    let root = unpackaged_root()?;
    // The helper is removed last, so that the uninstall can be run again after a failure.
    for path in LINKS.into_iter().chain([ECFS, HELPER]).map(|name| root.join(name)) {
        remove_if_present(&path).map_err(|cause| InstallError::changing("remove", &path, cause))?;
    }
    Ok(format!("Removed {:?}, and {:?} with its links.", root.join(ECFS), root.join(HELPER)))
}

/// The directory to install under. Fails if the Debian package is installed there: with /sbin a link to
/// /usr/sbin, its helpers would be overwritten.
fn unpackaged_root() -> Result<PathBuf, InstallError> {
    let root =
        PathBuf::from(std::env::var_os("DESTDIR").filter(|root| !root.is_empty()).unwrap_or("/".into()));
    let mut query = Command::new("dpkg-query");
    query.arg("--admindir").arg(root.join("var/lib/dpkg")).args(["--search", "/usr/sbin/mount.ecfs"]);
    match query.output() {
        Ok(found) if found.status.success() => Err(InstallError::Packaged),
        _ => Ok(root),
    }
}

fn replace(path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> Result<(), InstallError> {
    let draft = path.with_file_name(format!(".ecfs-install-{}", std::process::id()));
    fs::create_dir_all(path.with_file_name(""))
        .and_then(|()| remove_if_present(&draft))
        .and_then(|()| make(&draft))
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .map_err(|cause| InstallError::changing("write", path, cause))
}

fn copy_program(mut program: File, path: &Path) -> io::Result<()> {
    let mut copy = File::options().write(true).create_new(true).mode(0o700).open(path)?;
    io::copy(&mut program, &mut copy)?;
    copy.set_permissions(Permissions::from_mode(0o755))?;
    copy.sync_all()
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
