//! Who has made a request.
//!
//! Once id-mapped mounts are allowed, the kernel names the user only where an inode is made, and it never names
//! groups or capabilities. They are read from /proc. That lacks a caller outside this process's pid namespace, and
//! tells nothing of those for whom a kernel thread acts, as the NFS server's do. Then the answer is `None`.

use std::sync::LazyLock;

use fuser::Request;
use rustix::thread::CapabilitySet;

/// Whether /proc numbers the processes as the kernel does in its requests.
static IS_OWN_PROC: LazyLock<bool> = LazyLock::new(|| {
    std::fs::read_link("/proc/self").is_ok_and(|own| own.as_os_str() == &*std::process::id().to_string())
});

#[derive(Clone, Copy)]
pub struct Caller<'a>(pub &'a Request);

impl Caller<'_> {
    fn status_field(self, name: &str) -> Option<String> {
        let path = IS_OWN_PROC.then(|| format!("/proc/{}/status", self.0.pid()))?;
        let status = String::from_utf8_lossy(&std::fs::read(path).ok()?).into_owned();
        let field = |name| status.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_string()));
        // A kernel thread has no memory of its own.
        field("VmSize:").and(field(name))
    }

    /// The last of the four ids on such a line is the one that counts for files.
    fn filesystem_id(self, name: &str) -> Option<u32> {
        self.status_field(name)?.split_whitespace().nth(3)?.parse().ok()
    }

    pub fn user(self) -> Option<u32> {
        self.0.uid().or_else(|| self.filesystem_id("Uid:"))
    }

    pub fn is_root(self) -> bool {
        self.user() == Some(0)
    }

    pub fn is_member(self, group: u32) -> Option<bool> {
        if self.0.gid().or_else(|| self.filesystem_id("Gid:")) == Some(group) {
            return Some(true);
        }
        Some(self.status_field("Groups:")?.split_whitespace().any(|listed| listed.parse() == Ok(group)))
    }

    /// Whether the caller has a capability over all files. In another user namespace one holds only for some.
    pub fn has(self, capability: CapabilitySet) -> Option<bool> {
        let bits = u64::from_str_radix(&self.status_field("CapEff:")?, 16).ok()?;
        if !CapabilitySet::from_bits_retain(bits).contains(capability) {
            return Some(false);
        }
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/user")).ok();
        (namespace(&self.0.pid().to_string())? == namespace("self")?).then_some(true)
    }
}
