//! Random file operations, and how each is done on the real filesystem.

use fastrand::Rng;

use super::model::Model;
use super::world::OWNER;
use crate::fs::namespace::schema;
use crate::fs::{
    Allocation, AttributeChanges, Flags, FsError, InodeId, Kind, NewInode, RenameMode, VolumeSettings,
    Volumes, Writer, XattrMode,
};
use crate::pool::Pool;
use crate::simulation::driver::Driver;

pub const XATTR: &[u8] = b"user.note";
const MAX_OFFSET: usize = 60_000;

pub type Name = (InodeId, Vec<u8>);

pub struct Bytes(pub Vec<u8>);

#[derive(Debug)]
pub enum Operation {
    Create { name: Option<Name>, kind: Kind, target: Vec<u8> },
    Link { id: InodeId, name: Name },
    Remove { name: Name, is_directory: bool },
    Rename { from: Name, to: Name, mode: RenameMode },
    Write { id: InodeId, offset: usize, bytes: Bytes, stream: u32 },
    Truncate { id: InodeId, size: usize },
    Allocate { id: InodeId, offset: usize, length: usize, how: Allocation },
    SetFlags { id: InodeId, flags: Flags },
    Clone { from: (InodeId, usize), to: (InodeId, usize), length: usize },
    SetPermissions { id: InodeId, permissions: u16 },
    SetXattr { id: InodeId, value: Option<Vec<u8>> },
    TakeSnapshot { volume: InodeId, name: String },
    DeleteSnapshot { volume: InodeId, name: String },
    SetPoolSnapshots { volume: InodeId, wants: bool },
}

impl std::fmt::Debug for Bytes {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

/// Random bytes, which are compressible half of the time.
fn bytes(length: usize, random: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    if random.bool() {
        bytes.chunks_mut(50).for_each(|run| run.fill(run[0]));
    }
    bytes
}

impl Operation {
    /// Draws an operation. Names come from a small set, so that many operations collide and must be refused.
    pub fn draw(model: &Model, takes_snapshots: bool, random: &mut Rng) -> Self {
        // Now and then an operation tries to change a snapshot. A clone's source may be in one at any time.
        let all = |kind| {
            Vec::from_iter(model.nodes.iter().filter(|(_, node)| node.kind == kind).map(|(id, _)| *id))
        };
        let is_reckless = random.u8(..20) == 0;
        let [files, directories] =
            [Kind::File, Kind::Directory].map(|kind| if is_reckless { all(kind) } else { model.live(kind) });
        let mut name = || (*random.choice(&directories).unwrap(), vec![random.u8(b'a'..=b'e')]);
        let (name, other_name) = (name(), name());
        let (Some(&id), Some(&other)) = (random.choice(&files), random.choice(&all(Kind::File))) else {
            return Self::Create { name: Some(name), kind: Kind::File, target: Vec::new() };
        };
        let size = model.nodes[&id].bytes.len();
        let offset =
            if random.bool() { size.min(MAX_OFFSET) } else { random.usize(..=(size + 5000).min(MAX_OFFSET)) };
        let length = match random.u8(..20) {
            0 => random.usize(65_536..80_000),
            1..=6 => random.usize(1..20_000),
            _ => random.usize(1..2000),
        };
        let has_room = model.nodes.range(..InodeId::SNAPSHOTS).count() < 16;
        let snapshot = random.char('a'..='c').to_string();
        let volume = random.choice(Vec::from_iter(model.tops())).unwrap();
        match random.u8(..44) {
            40 | 41 if takes_snapshots => Self::TakeSnapshot { volume, name: snapshot },
            42 if takes_snapshots => Self::DeleteSnapshot { volume, name: snapshot },
            43 if volume != InodeId::ROOT => Self::SetPoolSnapshots { volume, wants: random.u8(..3) > 0 },
            0..=3 if has_room => Self::Create { name: Some(name), kind: Kind::File, target: Vec::new() },
            4 if has_room => Self::Create { name: None, kind: Kind::File, target: Vec::new() },
            5 if directories.len() < 4 + model.volumes.len() => {
                Self::Create { name: Some(name), kind: Kind::Directory, target: Vec::new() }
            }
            6 if has_room => Self::Create {
                name: Some(name),
                kind: Kind::Symlink,
                target: bytes(length % 300 + 1, random),
            },
            7 => Self::Link { id, name },
            0..=11 => Self::Remove { name, is_directory: random.u8(..3) == 0 },
            12..=14 => Self::Rename {
                from: name,
                to: other_name,
                mode: RenameMode::Move { may_replace: random.u8(..4) > 0, whiteout: None },
            },
            15 => Self::Rename { from: name, to: other_name, mode: RenameMode::Exchange },
            16 | 17 => Self::Truncate { id, size: random.usize(..=offset) },
            18 => Self::Truncate { id, size: offset + length },
            19 => Self::Allocate { id, offset, length, how: Allocation::Punch },
            26 => Self::Allocate { id, offset, length, how: Allocation::Zero { keeps_size: random.bool() } },
            27 => {
                Self::Allocate { id, offset, length, how: Allocation::Reserve { keeps_size: random.bool() } }
            }
            28 => {
                // A protection is soon lifted again, so that most operations still succeed. The root stays open
                // to the files that the runs make for themselves.
                let protected =
                    model.nodes.range(..InodeId::SNAPSHOTS).find(|(_, node)| node.flags.protects());
                match protected {
                    Some((id, _)) => Self::SetFlags { id: *id, flags: Flags::default() },
                    None => Self::SetFlags {
                        id: if random.bool() && name.0 != InodeId::ROOT { name.0 } else { id },
                        flags: Flags::among(random.u64(..)),
                    },
                }
            }
            20..=22 => Self::Clone {
                from: (other, random.usize(..=model.nodes[&other].bytes.len())),
                to: (id, offset),
                length: length * 3 % 70_000 + 1,
            },
            23 => Self::SetPermissions { id, permissions: random.u16(..0o1000) },
            24 | 25 => {
                Self::SetXattr { id, value: (random.u8(..4) > 0).then(|| bytes(length % 3000, random)) }
            }
            _ => Self::Write { id, offset, bytes: Bytes(bytes(length, random)), stream: random.u32(..8) },
        }
    }

    /// Whether a pool that has not been upgraded refuses the operation with this error.
    pub fn needs_upgrade(&self, error: &FsError, pool: &Pool) -> bool {
        let has_volumes = || pool.parts().namespace.view(|view| schema::volumes().page(view, &0, 1));
        matches!((self, error), (Self::SetFlags { .. }, FsError::Unsupported))
            && !has_volumes().is_ok_and(|first| !first.is_empty())
    }

    pub fn changed_inodes(&self) -> Vec<InodeId> {
        match self {
            Self::Create { name, .. } => name.iter().map(|name| name.0).collect(),
            Self::Link { id, name } => vec![*id, name.0],
            Self::Remove { name, .. } => vec![name.0],
            Self::Rename { from, to, .. } => vec![from.0, to.0],
            Self::Clone { to: (id, _), .. }
            | Self::Write { id, .. }
            | Self::Truncate { id, .. }
            | Self::Allocate { id, .. }
            | Self::SetFlags { id, .. }
            | Self::SetPermissions { id, .. }
            | Self::SetXattr { id, .. } => vec![*id],
            Self::TakeSnapshot { .. } | Self::DeleteSnapshot { .. } | Self::SetPoolSnapshots { .. } => {
                Vec::new()
            }
        }
    }

    /// Does the operation on `pool`, and returns the inode that it made, if any. A clone's length is cut down
    /// to what was cloned.
    pub fn perform(&mut self, pool: &Pool) -> Result<Option<InodeId>, FsError> {
        let set = |id, changes| pool.fs().set_attributes(id, &changes).map(drop);
        match self {
            Self::Create { name, kind, target } => {
                let parent = name.as_ref().map_or(InodeId::ROOT, |name| name.0);
                let new = NewInode { target, ..NewInode::new(*kind, 0o640, OWNER) };
                return Ok(Some(pool.fs().create(parent, name.as_ref().map(|name| &name.1[..]), &new)?.0));
            }
            Self::TakeSnapshot { volume, name } => {
                return pool.snapshots().take(volume.0, name, None).map(Some);
            }
            Self::DeleteSnapshot { volume, name } => pool.snapshots().delete(volume.0, name, name).map(drop),
            Self::SetPoolSnapshots { volume, wants } => {
                let settings = VolumeSettings { is_in_pool_snapshots: Some(*wants), ..Default::default() };
                Volumes::new(pool.parts()).set(volume.0, &settings)
            }
            Self::Link { id, name } => pool.fs().link(*id, name.0, &name.1).map(drop),
            Self::Remove { name, is_directory: true } => pool.fs().remove_directory(name.0, &name.1),
            Self::Remove { name, is_directory: false } => pool.fs().unlink(name.0, &name.1),
            Self::Rename { from, to, mode } => pool.fs().rename((from.0, &from.1), (to.0, &to.1), *mode),
            Self::Write { id, offset, bytes, stream } => pool
                .fs()
                .write(*id, *offset as u64, &bytes.0, Writer { stream: *stream, drops_privileges: false })
                .map(drop),
            Self::Truncate { id, size } => {
                set(*id, AttributeChanges { size: Some(*size as u64), ..Default::default() })
            }
            Self::Allocate { id, offset, length, how } => {
                pool.fs().allocate(*id, *offset as u64, *length as u64, *how)
            }
            Self::SetFlags { id, flags } => pool.fs().set_flags(*id, *flags),
            Self::Clone { from, to, length } => {
                let done =
                    pool.fs().clone_range((from.0, from.1 as u64), (to.0, to.1 as u64), *length as u64)?;
                // Cloning nothing means that the source has ended. The length then stays, so that the model
                // must agree.
                *length = if done > 0 { done as usize } else { *length };
                Ok(())
            }
            Self::SetPermissions { id, permissions } => {
                set(*id, AttributeChanges { permissions: Some(*permissions), ..Default::default() })
            }
            Self::SetXattr { id, value: Some(value) } => {
                pool.fs().set_xattr(*id, XATTR, value, XattrMode::Any, |_| true)
            }
            Self::SetXattr { id, value: None } => pool.fs().remove_xattr(*id, XATTR),
        }
        .map(|()| None)
    }
}
