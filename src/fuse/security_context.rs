//! SELinux's mount options, which only the kernel interprets.

use std::collections::BTreeMap;
use std::path::Path;

const NAMES: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];
/// Exists only where SELinux is enabled.
const SELINUX_SWITCH: &str = "/sys/fs/selinux/enforce";

/// Each label by the name of its option, without quotes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SecurityContexts(BTreeMap<String, String>);

#[derive(Debug, thiserror::Error)]
#[error("mount option {0} needs a label, as in {0}=\"system_u:object_r:samba_share_t:s0\"")]
pub struct BadLabel(String);

impl SecurityContexts {
    pub fn is_option(name: &str) -> bool {
        NAMES.contains(&name)
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<(), BadLabel> {
        let label = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
        if label.is_empty() || label.contains('"') {
            return Err(BadLabel(name.into()));
        }
        self.0.insert(name.into(), label.into());
        Ok(())
    }

    /// The options for the kernel, with commas between them.
    pub fn for_kernel(&self) -> String {
        self.for_kernel_with(Path::new(SELINUX_SWITCH).exists())
    }

    /// A kernel without SELinux would refuse them, so there they are dropped, as mount(8) drops them.
    pub(super) fn for_kernel_with(&self, has_selinux: bool) -> String {
        let passed = self.0.iter().filter(|_| has_selinux);
        passed.map(|(name, label)| format!("{name}=\"{label}\"")).collect::<Vec<_>>().join(",")
    }
}
