//! Which disks of a ring share objects, and how many.

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::DeviceId;
use crate::ring::Ring;

/// How many paths are sampled, as there are too many to list. That puts their sum within a few percent.
const SAMPLED_PATHS: usize = 4000;

/// The partitions that have the same disks.
#[derive(Clone)]
struct Group {
    disks: Vec<DeviceId>,
    /// The group's share of all objects.
    share: f64,
}

/// For each disk, the groups that it is in.
pub struct Overlaps(Vec<Vec<Group>>);

/// Disks that lose an object if they die in this order, and soon enough.
pub struct Path {
    /// How many paths this sample stands for.
    pub weight: f64,
    /// The share of all objects that is on the first disk, on the first two, and so on to all but the last.
    pub shares: Vec<f64>,
}

impl Overlaps {
    pub fn of(ring: &Ring, width: usize, disks: usize) -> Self {
        let assignments: Vec<_> = ring.devices().collect();
        let mut shares = BTreeMap::<BTreeSet<_>, f64>::new();
        for row in assignments.chunks(width) {
            *shares.entry(row.iter().copied().collect()).or_default() +=
                width as f64 / assignments.len() as f64;
        }
        let mut groups = vec![Vec::new(); disks];
        for (members, share) in shares {
            let group = Group { disks: members.into_iter().collect(), share };
            group.disks.iter().for_each(|disk| groups[usize::from(disk.0)].push(group.clone()));
        }
        Self(groups)
    }

    pub fn largest_share(&self) -> f64 {
        self.0.iter().map(|groups| groups.iter().map(|group| group.share).sum()).fold(0.0, f64::max)
    }

    /// A sample that is the same every time, and in which each disk comes first equally often.
    pub fn fatal_paths(&self, parity: usize) -> Vec<Path> {
        let mut random = fastrand::Rng::with_seed(0);
        let rounds = SAMPLED_PATHS.div_ceil(self.0.len());
        let firsts = (0..rounds).flat_map(|_| (0..self.0.len() as u16).map(DeviceId));
        let paths = firsts.filter_map(|first| self.walk(first, parity, &mut random));
        paths.map(|path| Path { weight: path.weight / rounds as f64, ..path }).collect()
    }

    /// Each step takes any disk that shares an object with all before it. The product of the
    /// numbers of choices makes the weight unbiased.
    fn walk(&self, first: DeviceId, parity: usize, random: &mut fastrand::Rng) -> Option<Path> {
        let mut common: Vec<_> = self.0[usize::from(first.0)].iter().collect();
        let (mut dead, mut path) = (vec![first], Path { weight: 1.0, shares: Vec::new() });
        for _ in 0..parity {
            path.shares.push(common.iter().map(|group| group.share).sum());
            let mut choices: Vec<_> = common.iter().flat_map(|group| &group.disks).copied().collect();
            choices.sort_unstable();
            choices.dedup();
            choices.retain(|disk| !dead.contains(disk));
            let next = *random.choice(&choices)?;
            path.weight *= choices.len() as f64;
            common.retain(|group| group.disks.contains(&next));
            dead.push(next);
        }
        Some(path)
    }
}
