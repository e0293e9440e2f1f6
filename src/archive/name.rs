//! Where an archive lives on a device: `objects-<policy>/<partition>/<timestamp>#<index>[#d].data`.

use serde::{Deserialize, Serialize};

use crate::ids::{ObjectId, PolicyId, parse_number};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ArchiveName {
    pub policy: PolicyId,
    pub partition: u32,
    pub object: ObjectId,
    pub index: u8,
    pub mark: Mark,
}

/// Whether an archive has been committed, and how that shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mark {
    /// `#d` in the name.
    InName,
    /// An empty `<timestamp>.durable` beside it, as on a device that cannot rename.
    Beside,
    /// Not committed: it may be incomplete.
    None,
}

/// A partition of one policy's ring, which is a directory on each device.
pub type Partition = (PolicyId, u32);

pub fn partition_directory((policy, partition): Partition) -> String {
    format!("objects-{}/{partition}", policy.0)
}

pub fn parse_policy_directory(name: &str) -> Option<PolicyId> {
    name.strip_prefix("objects-")?.parse().ok().map(PolicyId)
}

impl ArchiveName {
    pub fn is_durable(&self) -> bool {
        self.mark != Mark::None
    }

    pub fn with_mark(self, mark: Mark) -> Self {
        Self { mark, ..self }
    }

    pub fn directory(&self) -> String {
        partition_directory((self.policy, self.partition))
    }

    pub fn file_name(&self) -> String {
        let mark = if self.mark == Mark::InName { "#d" } else { "" };
        format!("{}#{}{mark}.data", self.object, self.index)
    }

    pub fn path(&self) -> String {
        format!("{}/{}", self.directory(), self.file_name())
    }

    /// The path of the file that `Mark::Beside` stands for.
    pub fn mark_path(&self) -> String {
        format!("{}/{}.durable", self.directory(), self.object)
    }

    pub fn parse_path(path: &str) -> Option<Self> {
        let (policy, rest) = path.split_once('/')?;
        let (partition, name) = rest.split_once('/')?;
        Self::parse_listing((parse_policy_directory(policy)?, partition.parse().ok()?), &[name.into()]).pop()
    }

    /// The archives among a partition's file names. Other files are not ours, and are left out.
    pub fn parse_listing((policy, partition): Partition, names: &[String]) -> Vec<Self> {
        let marked: std::collections::BTreeSet<_> =
            names.iter().filter_map(|name| ObjectId::parse(name.strip_suffix(".durable")?)).collect();
        let parse = |name: &String| {
            let (object, rest) = name.strip_suffix(".data")?.split_once('#')?;
            let object = ObjectId::parse(object)?;
            let (index, mark) = match rest.strip_suffix("#d") {
                Some(index) => (index, Mark::InName),
                None if marked.contains(&object) => (rest, Mark::Beside),
                None => (rest, Mark::None),
            };
            Some(Self { policy, partition, object, index: parse_number(index)?, mark })
        };
        names.iter().filter_map(parse).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_commit_are_read_and_strange_files_are_left_out() {
        let names = [
            "1.000001_1#0#d.data",
            "1.000002_1#1.data",
            "1.000002_1.durable",
            "1.000003_1#2.data",
            "1.000003_1#02.data",
            "1.3_1#2.data",
            "01.000003_1#2.data",
            "1.000003_+1#2.data",
            "1.+00003_1#2.data",
            "18446744073710.000000_1#2.data",
            "notes.txt",
        ];
        let found = ArchiveName::parse_listing((PolicyId(0), 7), &names.map(String::from));
        let marks: Vec<_> = found.iter().map(|archive| (archive.index, archive.mark)).collect();
        assert_eq!(marks, [(0, Mark::InName), (1, Mark::Beside), (2, Mark::None)]);
        assert_eq!(found[0].path(), "objects-0/7/1.000001_1#0#d.data");
    }
}
