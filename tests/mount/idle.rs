//! A mount that nobody uses lets its disks sleep, and still sees one die.

use std::time::Duration;

use crate::harness::{Scratch, eventually};

/// Longer than the intervals of the listings, of compaction's pause and of the kernel's writeback.
const WATCHED: Duration = Duration::from_secs(40);

#[test]
fn an_idle_mount_sends_its_disk_no_request_and_notices_when_its_filesystem_shuts_down() {
    let pool = Scratch::empty();
    pool.sh("truncate -s 256M image; mkfs.ext4 -qE lazy_itable_init=0,lazy_journal_init=0 image
             mkdir -p disks/1; mount -o loop,noatime image disks/1
             ecfs create pool.toml disks/1/device disks/{2,3} --scheme 2+1 --mount mnt")
        .ok();
    pool.fill_from_source();
    // The device's files are dropped from the cache, so that any read by the daemon reaches the disk.
    let requests = || {
        let script = "find disks/1 -type f -exec dd if={} iflag=nocache count=0 status=none ';'
                      sync -f disks/1; cat /sys/dev/block/$(mountpoint -d disks/1)/stat";
        pool.sh(script).ok()
    };
    let is_quiet = || {
        let before = requests();
        std::thread::sleep(WATCHED);
        pool.sh("cat /sys/dev/block/$(mountpoint -d disks/1)/stat").ok() == before
    };
    eventually("the disk gets no request", is_quiet);

    // `status` would list the devices, so the log has to tell.
    pool.unmount();
    pool.sh("ecfs mount pool.toml mnt --foreground 2> log > /dev/null &").ok();
    eventually("it is mounted", || pool.sh("test -e mnt/large").code == 0);
    std::thread::sleep(Duration::from_secs(3));
    let shut_down = "
        EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587d, 2
        fcntl.ioctl(os.open('../disks/1', os.O_RDONLY), EXT4_IOC_SHUTDOWN, bytes(ctypes.c_uint32(WITHOUT_FLUSHING)))";
    pool.python(shut_down);
    eventually("the death is logged", || pool.sh("grep -q 'out of service' log").code == 0);
}
