//! Sets up and trims the C library's allocator, which bounds the daemon's memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The resident size is looked at each time that so much has been allocated for data.
const CHECK_BYTES: usize = 4 << 20;
const SLACK_BYTES: usize = 16 << 20;

static ALLOCATED_BYTES: AtomicUsize = AtomicUsize::new(0);
static PEAK: Peak = Peak(AtomicUsize::new(0));

/// The most that was still resident after a trim, and so was in use.
struct Peak(AtomicUsize);

impl Peak {
    fn trim_if_passed(&self, resident_bytes: impl Fn() -> Option<usize>, trim: impl FnOnce()) {
        if resident_bytes().is_some_and(|bytes| bytes > self.0.load(Relaxed) + SLACK_BYTES) {
            trim();
            self.0.fetch_max(resident_bytes().unwrap_or(0), Relaxed);
        }
    }
}

/// Keeps the resident size near the most that has been in use at once. Buffers of different sizes cannot use
/// all the holes that the others leave, so without trimming the heap would keep growing. Trimming sooner would
/// cost page faults.
pub fn note_allocation(bytes: usize) {
    if ALLOCATED_BYTES.fetch_add(bytes, Relaxed) % CHECK_BYTES + bytes >= CHECK_BYTES {
        PEAK.trim_if_passed(resident_bytes, trim);
    }
}

fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<usize>().ok()? << 10)
}

/// By default each thread keeps what it has freed, so the write buffer and the cache would each
/// hold their peak for good; and each large buffer would come as fresh pages from the kernel.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "mallopt has no safe wrapper")]
pub fn tune() {
    for (setting, value) in
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, 2 << 20), (libc::M_TRIM_THRESHOLD, 128 << 20)]
    {
        // SAFETY: mallopt takes two integers, and no other thread has been started yet.
        unsafe { libc::mallopt(setting, value) };
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn tune() {}

/// Gives the free pages within the heap back to the kernel.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "malloc_trim has no safe wrapper")]
fn trim() {
    // SAFETY: malloc_trim takes an integer, and the allocator's own lock.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(not(target_env = "gnu"))]
fn trim() {}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn the_heap_is_trimmed_only_when_it_outgrows_the_most_that_was_in_use() {
        let peak = Peak(AtomicUsize::new(0));
        let resident_after = |in_use: usize, free: usize| {
            let resident = Cell::new((in_use + free) << 20);
            peak.trim_if_passed(|| Some(resident.get()), || resident.set(in_use << 20));
            resident.get() >> 20
        };
        assert_eq!(resident_after(300, 5), 300);
        assert_eq!(resident_after(100, 210), 310);
        assert_eq!(resident_after(100, 220), 100);
        assert_eq!(resident_after(200, 110), 310);
        assert!(resident_bytes().is_some_and(|bytes| bytes > 0));
    }
}
