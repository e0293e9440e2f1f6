//! The index of a pool that is read on a host with no writable state directory, such as a rescue system.
//! The file has no name, so nothing is left of it however the process ends.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{self, MemfdFlags, Mode, OFlags};

/// An empty file where there is most room, since a large pool's index takes gigabytes. The names in an encrypted
/// pool are not put on a disk that its owner has not chosen for them.
pub fn create(is_encrypted: bool) -> io::Result<File> {
    let system = rustix::system::sysinfo();
    let half_of_memory = (system.totalram as u64).saturating_mul(system.mem_unit.into()) / 2;
    let places = [std::env::temp_dir(), "/var/tmp".into()];
    let on_disks = places.iter().filter(|_| !is_encrypted).filter_map(|place| unnamed_in(place).ok());
    match on_disks.filter(|(_, room)| *room > half_of_memory).max_by_key(|(_, room)| *room) {
        Some((file, _)) => Ok(file),
        None => Ok(fs::memfd_create("ecfs-index", MemfdFlags::CLOEXEC)?.into()),
    }
}

/// The file, and the room for it.
fn unnamed_in(directory: &Path) -> io::Result<(File, u64)> {
    let file =
        fs::open(directory, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)?;
    let volume = fs::fstatvfs(&file)?;
    Ok((file.into(), volume.f_bavail.saturating_mul(volume.f_frsize)))
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn the_names_of_an_encrypted_pool_stay_in_memory() {
        let file = create(true).unwrap();
        let name = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
        assert!(name.to_string_lossy().starts_with("/memfd:"), "{name:?}");
    }
}
