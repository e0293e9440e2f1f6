//! Says whether all will fit, by going through the move in its order on the pool's model of its space. Pure.
//!
//! A file needs room while its original is still there, so room in the end is not enough.

use super::survey::Load;
use super::trees::Disk;
use crate::admin::Room;
use crate::object::SpaceModel;

/// The forecast moves a source's smaller files in this many steps.
const STEPS_OF_SMALL_FILES: u64 = 64;
/// The model places objects with hindsight, and knows of no archive's header. So one part in this many is
/// added to the data.
const MARGIN_SHARE: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Fits,
    /// The pool would be too small even with the sources gone.
    TooMuch,
    OverQuota,
    /// There would be room in the end, but there is none for the first file.
    CannotStart,
    /// There would be room in the end, but not for a file of this size beside its original.
    FileTooLarge(u64),
}

pub struct Forecast {
    pub verdict: Verdict,
    /// The data, with its metadata and a margin.
    pub needed_bytes: u64,
    pub room_now_bytes: u64,
    /// The room for data once the disks have the sources' bytes back.
    pub room_bytes: u64,
    pub largest_file_bytes: u64,
    /// The data may take less room than the forecast says.
    pub compresses: bool,
}

/// One file, or many small ones.
#[derive(Clone, Copy)]
struct Step {
    largest_file_bytes: u64,
    bytes: u64,
    freed_bytes: u64,
}

/// The positions of `disks` in the order in which to empty them: the pool's own disks first, the fullest
/// first.
pub fn in_order(disks: &[Disk], room: &Room) -> Vec<usize> {
    let has_a_device = |disk: Disk| room.volumes.iter().any(|(_, volume)| *volume == disk.volume);
    let mut order: Vec<_> = (0..disks.len()).collect();
    order.sort_by_key(|&position| (!has_a_device(disks[position]), disks[position].free_bytes));
    order
}

pub fn with_margin(bytes: u64) -> u64 {
    bytes.saturating_add(bytes / MARGIN_SHARE)
}

/// The steps in which one source is moved, the largest first.
fn steps_of(load: &Load) -> Vec<Step> {
    let mut steps: Vec<_> = (load.largest.iter().map(|file| &file.0))
        .map(|file| Step { largest_file_bytes: file.bytes, bytes: file.bytes, freed_bytes: file.freed_bytes })
        .collect();
    steps.sort_by_key(|step| std::cmp::Reverse(step.bytes));
    if load.other_bytes > 0 || load.other_freed_bytes > 0 {
        let bytes = load.other_bytes.div_ceil(STEPS_OF_SMALL_FILES);
        let largest_file_bytes = steps.last().map_or(0, |smallest| smallest.bytes).min(bytes);
        let step =
            Step { largest_file_bytes, bytes, freed_bytes: load.other_freed_bytes / STEPS_OF_SMALL_FILES };
        steps.extend([step; STEPS_OF_SMALL_FILES as usize]);
    }
    steps
}

/// Shares the bytes that were freed on a filesystem among the devices there, as the pool does.
fn give_back(model: &mut SpaceModel, room: &Room, volume: u64, bytes: u64) {
    let sharers = room.volumes.iter().filter(|(_, own)| *own == volume);
    let share = bytes / sharers.clone().count().max(1) as u64;
    sharers.for_each(|(device, _)| model.add_room(*device, share.into()));
}

/// Takes the steps for as long as one fits.
fn rehearse(room: &Room, mut disks: Vec<Disk>, mut steps: Vec<Vec<Step>>) -> Verdict {
    let (mut model, mut stored_bytes) = (room.free.clone(), 0_u64);
    loop {
        let left_bytes = model.usable_bytes().saturating_sub(with_margin(stored_bytes));
        let fits = |step: &Step| with_margin(step.largest_file_bytes) <= left_bytes;
        let next = |source: usize| Some((source, steps[source].iter().position(fits)?));
        let Some((source, position)) = in_order(&disks, room).into_iter().find_map(next) else { break };
        let (step, volume) = (steps[source].remove(position), disks[source].volume);
        stored_bytes = stored_bytes.saturating_add(step.bytes);
        give_back(&mut model, room, volume, step.freed_bytes);
        // The pool is taken to draw on all disks alike, which leaves their order as it is.
        for disk in disks.iter_mut().filter(|disk| disk.volume == volume) {
            disk.free_bytes = disk.free_bytes.saturating_add(step.freed_bytes);
        }
    }
    match steps.iter().flatten().map(|step| step.largest_file_bytes).max() {
        None => Verdict::Fits,
        Some(_) if room.free.usable_bytes() == 0 => Verdict::CannotStart,
        Some(bytes) => Verdict::FileTooLarge(bytes),
    }
}

impl Forecast {
    /// Each source has one of `disks` and one of `loads`.
    pub fn new(room: &Room, disks: Vec<Disk>, loads: &[Load], metadata_bytes: u64) -> Self {
        let steps: Vec<_> = loads.iter().map(steps_of).collect();
        let (mut at_end, mut bytes, mut largest_file_bytes) = (room.free.clone(), 0_u64, 0);
        for (disk, step) in
            disks.iter().zip(&steps).flat_map(|(disk, own)| own.iter().map(move |step| (disk, step)))
        {
            give_back(&mut at_end, room, disk.volume, step.freed_bytes);
            bytes = bytes.saturating_add(step.bytes);
            largest_file_bytes = step.largest_file_bytes.max(largest_file_bytes);
        }
        let (needed_bytes, room_bytes) =
            (with_margin(bytes).saturating_add(metadata_bytes), at_end.usable_bytes());
        let quota_bytes = room.quota_bytes.unwrap_or(u64::MAX);
        let verdict = if bytes > quota_bytes {
            Verdict::OverQuota
        } else if needed_bytes > room_bytes {
            Verdict::TooMuch
        } else {
            rehearse(room, disks, steps)
        };
        Self {
            verdict,
            needed_bytes,
            room_now_bytes: room.free.usable_bytes().min(quota_bytes),
            room_bytes: room_bytes.min(quota_bytes),
            largest_file_bytes,
            compresses: room.compresses,
        }
    }

    /// Whether the move is known not to fit. A quota counts data before it is compressed.
    pub fn rules_out(&self) -> bool {
        match self.verdict {
            Verdict::Fits => false,
            Verdict::OverQuota | Verdict::CannotStart => true,
            Verdict::TooMuch | Verdict::FileTooLarge(_) => !self.compresses,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;
    use crate::adopt::survey::Candidate;
    use crate::adopt::trees::Name;
    use crate::ids::DeviceId;
    use crate::object::Spread;
    use crate::ring::RingDevice;

    const GIB: u64 = 1 << 30;

    /// A strict 4+2 pool with a device on each of the volumes 0 to 5. Each source is a volume and its files, in GiB.
    fn verdict(free: [u64; 6], sources: &[(u64, &[u64])]) -> Verdict {
        let device = |id: u16| {
            let [region, zone, host] = Default::default();
            RingDevice { id: DeviceId(id), weight: 1, region, zone, host, disk: id.to_string() }
        };
        let (devices, spread) =
            (Vec::from_iter((0..6).map(device)), Spread { scheme: "4+2".parse().unwrap(), elastic: None });
        let room = Room {
            free: SpaceModel::new(spread, devices.iter().zip(free.map(|size| (size * GIB).into()))),
            compresses: false,
            quota_bytes: None,
            volumes: (0..6).map(|id| (DeviceId(id), id.into())).collect(),
            locations: Vec::new(),
            own_paths: Vec::new(),
        };
        let file = |size: &u64| {
            let name = Name { source: 0, path: "".into() };
            Reverse(Candidate { bytes: size * GIB, freed_bytes: size * GIB, identity: (0, 0), name })
        };
        let load =
            |(_, sizes): &(_, &[u64])| Load { largest: sizes.iter().map(file).collect(), ..Load::default() };
        let disk = |&(volume, _): &(u64, _)| Disk {
            volume,
            free_bytes: free.get(volume as usize).unwrap_or(&0) * GIB,
        };
        Forecast::new(&room, sources.iter().map(disk).collect(), &Vec::from_iter(sources.iter().map(load)), 0)
            .verdict
    }

    fn on_each_disk(files: &[u64]) -> Vec<(u64, &[u64])> {
        (0..6).map(|volume| (volume, files)).collect()
    }

    #[test]
    fn sources_count_as_room_only_on_the_pools_own_disks() {
        assert_eq!(verdict([40; 6], &on_each_disk(&[1; 60])), Verdict::Fits);
        assert_eq!(verdict([30; 6], &on_each_disk(&[1; 70])), Verdict::TooMuch);
        assert_eq!(verdict([40; 6], &[(9, &[1; 360])]), Verdict::TooMuch);
    }

    #[test]
    fn a_full_disk_keeps_a_strict_pool_from_starting() {
        assert_eq!(verdict([0, 90, 90, 90, 90, 90], &[(0, &[1; 100])]), Verdict::CannotStart);
        assert_eq!(verdict([1, 90, 90, 90, 90, 90], &[(0, &[1; 100])]), Verdict::Fits);
    }

    #[test]
    fn a_file_needs_room_beside_its_original_which_other_files_may_make() {
        assert_eq!(verdict([10, 90, 90, 90, 90, 90], &[(0, &[60, 1])]), Verdict::FileTooLarge(60 * GIB));
        assert_eq!(verdict([10, 90, 90, 90, 90, 90], &[(0, &[60, 20])]), Verdict::Fits);
    }
}
