//! Disks that die and are replaced, event by event, to check the model. It shares no formula with it.
//!
//! Each partition of the real ring is one object. Repair takes a fixed time for each, and follows
//! the daemon's rules: one object at a time, lowest margin first, and homes before handoffs.

use super::{Candidate, SECONDS_IN_A_YEAR, Scenario};
use crate::codec::Scheme;
use crate::ring::{Ring, handoff_order};

const NEVER: f64 = f64::INFINITY;

/// Sets of disks are bit masks.
#[derive(Clone)]
struct Object {
    homes: u64,
    handoffs: Vec<usize>,
    holders: u64,
    archives: usize,
}

#[derive(Clone)]
struct Disk {
    /// When the disk dies, or if it is dead, when it is replaced.
    changes_at: f64,
    /// The disk's room, counted in archives.
    room: usize,
    held: usize,
}

#[derive(Clone)]
struct World {
    scheme: Scheme,
    objects: Vec<Object>,
    disks: Vec<Disk>,
    alive: u64,
    /// Objects, each with the archives that it had when it was queued. The last is under repair.
    queue: Vec<(usize, usize)>,
    job_seconds: f64,
}

/// Runs new pools until each has lost data, and returns their mean life in years.
pub fn mean_years_to_loss(scenario: &Scenario, scheme: Scheme, pools: usize, seed: u64) -> f64 {
    let (new, mut random) = (World::new(scenario, scheme), fastrand::Rng::with_seed(seed));
    let mut lifetime = || -(1.0 - random.f64()).ln() / scenario.failure_rate * SECONDS_IN_A_YEAR;
    let lives =
        (0..pools).map(|_| new.clone().seconds_to_loss(scenario.replace_after_seconds, &mut lifetime));
    lives.sum::<f64>() / pools as f64 / SECONDS_IN_A_YEAR
}

impl World {
    fn new(scenario: &Scenario, scheme: Scheme) -> Self {
        let devices = scenario.ring_devices();
        let ring = Ring::for_copies(&devices, scheme.width(), 1).unwrap();
        let object = |partition| {
            let homes = ring.primaries(partition).iter().map(|device| 1 << device.0).sum();
            let mut others: Vec<_> = devices.iter().collect();
            handoff_order(partition, &mut others);
            let handoffs = others.iter().map(|device| device.id.0.into()).collect();
            Object { homes, handoffs, holders: homes, archives: scheme.width() }
        };
        let objects: Vec<_> = (0..).take_while(|&number| ring.has_partition(number)).map(object).collect();
        let usable_bytes = scenario.usable_bytes(Candidate::Strict(scheme), &scenario.disk_bytes);
        let archive_bytes = usable_bytes as f64 * scenario.full / (objects.len() * scheme.data()) as f64;
        let disks = scenario.disk_bytes.iter().enumerate().map(|(disk, &bytes)| Disk {
            changes_at: NEVER,
            room: (bytes as f64 / archive_bytes) as usize,
            held: objects.iter().filter(|object| object.homes >> disk & 1 == 1).count(),
        });
        Self {
            scheme,
            disks: disks.collect(),
            objects,
            alive: (1 << devices.len()) - 1,
            queue: Vec::new(),
            job_seconds: archive_bytes / scenario.rebuild_bytes_per_second as f64,
        }
    }

    fn seconds_to_loss(mut self, wait_seconds: f64, lifetime: &mut impl FnMut() -> f64) -> f64 {
        self.disks.iter_mut().for_each(|disk| disk.changes_at = lifetime());
        let mut job_ends_at = NEVER;
        loop {
            let changes = self.disks.iter().map(|disk| disk.changes_at).enumerate();
            let (disk, now) = changes.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
            while job_ends_at < now {
                self.finish_job();
                job_ends_at += if self.queue.is_empty() { NEVER } else { self.job_seconds };
            }
            self.alive ^= 1 << disk;
            if self.alive >> disk & 1 == 1 {
                self.disks[disk].changes_at = now + lifetime();
                self.move_home(disk);
                self.fill_queue();
            } else {
                self.disks[disk].changes_at = now + wait_seconds;
                if self.erase(disk) < self.scheme.data() {
                    return now;
                }
                if self.queue.is_empty() {
                    self.fill_queue();
                }
            }
            job_ends_at = if self.queue.is_empty() { NEVER } else { job_ends_at.min(now + self.job_seconds) };
        }
    }

    /// Returns the fewest archives that an object has left.
    fn erase(&mut self, disk: usize) -> usize {
        let mut fewest = usize::MAX;
        for object in &mut self.objects {
            object.archives -= (object.holders >> disk & 1) as usize;
            object.holders &= !(1 << disk);
            fewest = fewest.min(object.archives);
        }
        self.disks[disk].held = 0;
        fewest
    }

    /// Moves archives back to their home on `disk`. That takes no simulated time, since it changes no margin
    /// and comes last in the queue.
    fn move_home(&mut self, disk: usize) {
        for object in &mut self.objects {
            let away = object.holders & !object.homes;
            if away != 0 && object.homes >> disk & 1 == 1 {
                let from = away.trailing_zeros() as usize;
                object.holders ^= 1 << from | 1 << disk;
                self.disks[from].held -= 1;
                self.disks[disk].held += 1;
            }
        }
    }

    /// Where an object's next missing archive can go.
    fn target(&self, object: &Object) -> Option<usize> {
        let free = self.alive & !object.holders;
        if object.archives == self.scheme.width() || free == 0 {
            return None;
        }
        if free & object.homes != 0 {
            return Some((free & object.homes).trailing_zeros() as usize);
        }
        let fits = |disk: &usize| free >> disk & 1 == 1 && self.disks[*disk].held < self.disks[*disk].room;
        object.handoffs.iter().copied().find(fits)
    }

    fn fill_queue(&mut self) {
        self.queue.clear();
        for number in (0..self.objects.len()).rev() {
            if self.target(&self.objects[number]).is_some() {
                self.queue.push((self.objects[number].archives, number));
            }
        }
        self.queue.sort_unstable_by(|a, b| b.cmp(a));
    }

    fn finish_job(&mut self) {
        let (_, number) = self.queue.pop().unwrap();
        while let Some(disk) = self.target(&self.objects[number]) {
            self.objects[number].holders |= 1 << disk;
            self.objects[number].archives += 1;
            self.disks[disk].held += 1;
        }
        while let Some(&(queued, next)) = self.queue.last() {
            let object = &self.objects[next];
            if self.target(object).is_none() {
                self.queue.pop();
            } else if object.archives < queued && object.archives == self.scheme.data() {
                break;
            } else {
                return;
            }
        }
        self.fill_queue();
    }
}
