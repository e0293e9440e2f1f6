//! Replaces a small file so that a crash leaves either the old one or the new one.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// With a `model`, the new file gets the model's mode and, if this process may, its owner.
pub fn replace_file(path: &Path, bytes: &[u8], model: Option<&Path>) -> io::Result<()> {
    crate::locks::assert_may_block();
    let (temporary, model) = (path.with_added_extension("new"), model.map(Path::metadata).transpose()?);
    let _ = std::fs::remove_file(&temporary);
    let mut file = File::create_new(&temporary)?;
    if let Some(model) = model {
        // A pool file's owner decides whether `on_health_change` is run. Only root can give the new file to
        // another user.
        if rustix::process::geteuid().is_root() && file.metadata()?.uid() != model.uid() {
            std::os::unix::fs::fchown(&file, Some(model.uid()), Some(model.gid()))?;
        }
        file.set_permissions(model.permissions())?;
    }
    file.write_all(bytes)?;
    file.sync_all()?;
    std::fs::rename(&temporary, path)?;
    File::open(path.with_file_name(""))?.sync_all()
}
