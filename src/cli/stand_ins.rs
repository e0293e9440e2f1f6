//! `bench stand-ins`: gives a new pool the rows and the names of a large one, for the benchmark of scale.
//!
//! Only a build with the feature `stand-ins` has it. The archives are empty, so the files cannot be read.

use std::path::Path;

use rustix::fs::{CWD, FileType, Mode};

use super::CliError;
use crate::archive::{ArchiveName, Mark, ObjectInfo};
use crate::config::PoolFile;
use crate::fs::stand_ins;
use crate::pool::{Access, Pool};

pub fn run(pool_file: &Path, objects: u64) -> Result<(), CliError> {
    let pool = Pool::open(&PoolFile::read(pool_file)?, Access::Write)?;
    let (store, mut made) = (&pool.parts().objects, Ok(()));
    let topology = store.topology();
    let make_archives = |object: &ObjectInfo| -> std::io::Result<()> {
        let (policy, partition) = topology.partition_of(object);
        for (index, &device) in (0..).zip(topology.default_policy.ring.primaries(partition)) {
            let name = ArchiveName { policy, partition, object: object.id, index, mark: Mark::InName };
            let top = Path::new(&store.devices.slot_of(device).ok_or(std::io::ErrorKind::NotFound)?.location);
            let make =
                || rustix::fs::mknodat(CWD, top.join(name.path()), FileType::RegularFile, Mode::RUSR, 0);
            if make().is_err() {
                std::fs::create_dir_all(top.join(name.directory()))?;
                make()?;
            }
            store.devices.inventory.add(device, name);
        }
        Ok(())
    };
    stand_ins::add(pool.parts(), objects, &mut |object| {
        made = std::mem::replace(&mut made, Ok(())).and(make_archives(object))
    })?;
    made.map_err(CliError::system("make an archive"))?;
    Ok(pool.close()?)
}
