//! The contents of one simulated disk: what a reader sees, and what would outlast a power cut.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::device::DeviceError;

const SECTOR_BYTES: usize = 512;

pub type FileNumber = u64;

#[derive(Clone, Copy, PartialEq)]
pub enum Node {
    Directory,
    File(FileNumber),
}

#[derive(Clone, Default)]
pub struct File {
    pub visible: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    unsynced: Vec<(usize, Vec<u8>)>,
    /// Bits that read wrong, by byte position.
    pub flipped: Vec<(usize, u8)>,
    /// The numbers of the 4 KiB sectors that give an error when they are read.
    pub bad_sectors: Vec<usize>,
}

/// Changes to one directory that a power cut keeps or loses together.
type NameChange = Vec<(String, Option<Node>)>;

#[derive(Clone, Default)]
pub struct Disk {
    pub names: BTreeMap<String, Node>,
    durable_names: BTreeMap<String, Node>,
    unsynced_names: Vec<NameChange>,
    pub files: BTreeMap<FileNumber, File>,
    last_file: FileNumber,
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn apply(names: &mut BTreeMap<String, Node>, change: &NameChange) {
    for (path, node) in change {
        match node {
            Some(node) => names.insert(path.clone(), *node),
            None => names.remove(path),
        };
    }
}

fn write_into(file: &mut Arc<Vec<u8>>, position: usize, bytes: &[u8]) {
    let file = Arc::make_mut(file);
    file.resize(file.len().max(position + bytes.len()), 0);
    file[position..][..bytes.len()].copy_from_slice(bytes);
}

impl File {
    pub fn write(&mut self, position: usize, bytes: &[u8]) {
        write_into(&mut self.visible, position, bytes);
        self.unsynced.push((position, bytes.to_vec()));
    }

    pub fn set_length(&mut self, length: usize) {
        Arc::make_mut(&mut self.visible).resize(length, 0);
        Arc::make_mut(&mut self.durable).resize(length, 0);
        self.unsynced.retain(|(position, bytes)| position + bytes.len() <= length);
        self.flipped.retain(|(position, _)| *position < length);
    }

    pub fn sync(&mut self) {
        for (position, bytes) in self.unsynced.drain(..) {
            write_into(&mut self.durable, position, &bytes);
        }
    }

    /// Acts as Linux does after a failed fsync: the data still reads, and no later sync writes it.
    pub fn drop_unsynced(&mut self) {
        self.unsynced.clear();
    }

    pub fn read(&self, position: usize, length: usize) -> Vec<u8> {
        let end = (position + length).min(self.visible.len());
        let mut bytes = self.visible.get(position..end).unwrap_or_default().to_vec();
        for (flipped, bit) in self.flipped.iter().filter(|(flipped, _)| (position..end).contains(flipped)) {
            bytes[flipped - position] ^= bit;
        }
        bytes
    }

    /// Each unsynced write is lost, kept or torn, in any order.
    pub fn cut_power(&mut self, random: &mut Rng) {
        random.shuffle(&mut self.unsynced);
        for (position, bytes) in std::mem::take(&mut self.unsynced) {
            let fate = random.u8(..3);
            for (number, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
                if fate == 0 || fate == 1 && random.bool() {
                    write_into(&mut self.durable, position + number * SECTOR_BYTES, sector);
                }
            }
        }
        self.visible = self.durable.clone();
    }
}

impl Disk {
    pub fn file(&self, path: &str) -> Result<&File, DeviceError> {
        match self.names.get(path) {
            Some(Node::File(number)) => Ok(&self.files[number]),
            _ => Err(DeviceError::NotFound),
        }
    }

    /// The length that the file would have after a power cut, if it would be there.
    pub fn durable_length(&self, path: &str) -> Option<usize> {
        let mut above = path.match_indices('/').map(|(end, _)| &path[..end]);
        let is_reachable = above.all(|directory| self.durable_names.contains_key(directory));
        match self.durable_names.get(path).filter(|_| is_reachable)? {
            Node::File(number) => Some(self.files.get(number)?.durable.len()),
            Node::Directory => None,
        }
    }

    /// Whether both have the same names, with the same bytes.
    pub fn reads_as(&self, other: &Self) -> bool {
        let bytes = |disk: &Self, path| disk.file(path).ok().map(|file| file.visible.clone());
        self.names.keys().eq(other.names.keys())
            && self.names.keys().all(|path| bytes(self, path) == bytes(other, path))
    }

    pub fn sync_all(&mut self) {
        self.files.values_mut().for_each(File::sync);
        self.durable_names = self.names.clone();
        self.unsynced_names.clear();
    }

    /// Deletes a file, or a directory and all in it, as fsck or a person might.
    pub fn delete_below(&mut self, top: &str) {
        let stays = |path: &String| path != top && parent(path) != top;
        self.names.retain(|path, _| stays(path));
        self.durable_names.retain(|path, _| stays(path));
        self.unsynced_names.retain(|change| change.iter().all(|(path, _)| stays(path)));
    }

    pub fn used_bytes(&self) -> u64 {
        let length =
            |node: &Node| if let Node::File(number) = node { self.files[number].visible.len() } else { 0 };
        self.names.values().map(length).sum::<usize>() as u64
    }

    pub fn list(&self, directory: &str) -> Result<Vec<String>, DeviceError> {
        self.require_directory(directory)?;
        let inside = self.names.keys().filter(|path| parent(path) == directory);
        Ok(inside.map(|path| path.rsplit('/').next().unwrap().to_string()).collect())
    }

    pub fn create(&mut self, path: &str) -> Result<FileNumber, DeviceError> {
        self.require_directory(parent(path))?;
        if let Some(&Node::File(number)) = self.names.get(path) {
            self.files.insert(number, File::default());
            return Ok(number);
        }
        self.last_file += 1;
        self.files.insert(self.last_file, File::default());
        self.change(vec![(path.into(), Some(Node::File(self.last_file)))]);
        Ok(self.last_file)
    }

    pub fn make_directory(&mut self, path: &str) -> Result<(), DeviceError> {
        self.require_directory(parent(path))?;
        if !self.names.contains_key(path) {
            self.change(vec![(path.into(), Some(Node::Directory))]);
        }
        Ok(())
    }

    pub fn remove(&mut self, path: &str) -> Result<(), DeviceError> {
        if *self.names.get(path).ok_or(DeviceError::NotFound)? == Node::Directory
            && !self.list(path)?.is_empty()
        {
            return Err(std::io::Error::from(std::io::ErrorKind::DirectoryNotEmpty).into());
        }
        self.change(vec![(path.into(), None)]);
        Ok(())
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Result<(), DeviceError> {
        self.require_directory(parent(to))?;
        let node = *self.names.get(from).ok_or(DeviceError::NotFound)?;
        let (gone, come) = ((from.into(), None), (to.into(), Some(node)));
        if parent(from) == parent(to) {
            self.change(vec![gone, come]);
        } else {
            self.change(vec![gone]);
            self.change(vec![come]);
        }
        Ok(())
    }

    pub fn sync_directory(&mut self, directory: &str) -> Result<(), DeviceError> {
        self.require_directory(directory)?;
        for change in self.unsynced_names.extract_if(.., |change| parent(&change[0].0) == directory) {
            apply(&mut self.durable_names, &change);
        }
        Ok(())
    }

    pub fn cut_power(&mut self, random: &mut Rng) {
        let kept_in_four = random.u8(..=4);
        for change in self.unsynced_names.drain(..).filter(|_| random.u8(..4) < kept_in_four) {
            apply(&mut self.durable_names, &change);
        }
        // Parents sort first, so a directory that was lost takes all that is in it.
        self.names.clear();
        for (path, node) in std::mem::take(&mut self.durable_names) {
            // A file that kept both names of a rename becomes two files.
            let node = match node {
                Node::File(number) if self.names.values().any(|other| *other == node) => {
                    self.last_file += 1;
                    self.files.insert(self.last_file, self.files[&number].clone());
                    Node::File(self.last_file)
                }
                node => node,
            };
            if self.require_directory(parent(&path)).is_ok() {
                self.names.insert(path, node);
            }
        }
        self.durable_names = self.names.clone();
        self.files.retain(|number, _| self.names.values().any(|node| *node == Node::File(*number)));
        self.files.values_mut().for_each(|file| file.cut_power(random));
    }

    /// Leaves only the labels.
    pub fn wipe(&mut self) {
        self.names.retain(|path, _| crate::device::LABEL_PATHS.contains(&path.as_str()));
        self.durable_names = self.names.clone();
        self.unsynced_names.clear();
    }

    fn change(&mut self, change: NameChange) {
        apply(&mut self.names, &change);
        self.unsynced_names.push(change);
    }

    fn require_directory(&self, path: &str) -> Result<(), DeviceError> {
        if path.is_empty() || self.names.get(path) == Some(&Node::Directory) {
            Ok(())
        } else {
            Err(DeviceError::NotFound)
        }
    }
}
