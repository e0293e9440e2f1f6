//! Settings for the C library's allocator, which bound the daemon's memory.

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
