//! Empty loop devices, which go away with their last user. Their names show in `losetup`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use rustix::fs::MemfdFlags;

const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// The most that memfd_create takes.
const MAX_NAME_BYTES: usize = 249;
/// Another process may take a free device first.
const MAX_ATTEMPTS: usize = 64;

/// The kernel's `struct loop_config`, with names only for the fields that are set.
#[repr(C, align(8))]
struct LoopConfig {
    backing_file: i32,
    before_flags: [u8; 56],
    flags: u32,
    after_flags: [u8; 240],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

pub struct LoopDevice {
    pub path: PathBuf,
    _held: File,
}

impl LoopDevice {
    pub fn new(name: &str) -> io::Result<Self> {
        let backing =
            rustix::fs::memfd_create(&name[..name.floor_char_boundary(MAX_NAME_BYTES)], MemfdFlags::CLOEXEC)?;
        let config = LoopConfig {
            backing_file: backing.as_raw_fd(),
            before_flags: [0; _],
            flags: LO_FLAGS_AUTOCLEAR,
            after_flags: [0; _],
        };
        let control = File::open("/dev/loop-control")?;
        for _ in 0..MAX_ATTEMPTS {
            let path = PathBuf::from(format!("/dev/loop{}", ioctl(&control, LOOP_CTL_GET_FREE, &config)?));
            let device = File::options().read(true).write(true).open(&path)?;
            match ioctl(&device, LOOP_CONFIGURE, &config) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                configured => return configured.map(|_| Self { path, _held: device }),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    /// The device numbers, as in `7:0`, of those whose names begin with `prefix`.
    pub fn numbers_of(prefix: &str) -> Vec<String> {
        let number = |device: std::fs::DirEntry| {
            let read = |name| std::fs::read_to_string(device.path().join(name)).ok();
            read("loop/backing_file")?.strip_prefix("/memfd:")?.strip_prefix(prefix)?;
            Some(read("dev")?.trim().to_string())
        };
        std::fs::read_dir("/sys/block").into_iter().flatten().flatten().filter_map(number).collect()
    }
}

#[expect(unsafe_code, reason = "the loop driver's ioctls have no safe wrapper")]
fn ioctl(device: &File, request: libc::Ioctl, config: &LoopConfig) -> io::Result<i32> {
    // SAFETY: LOOP_CONFIGURE only reads a `struct loop_config`, and LOOP_CTL_GET_FREE ignores its argument.
    let answer = unsafe { libc::ioctl(device.as_raw_fd(), request, std::ptr::from_ref(config)) };
    if answer < 0 { Err(io::Error::last_os_error()) } else { Ok(answer) }
}
