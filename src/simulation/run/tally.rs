//! What a run went through.

#[derive(Debug, Default, PartialEq)]
pub struct Tally {
    pub crashes: u64,
    pub crashes_in_recovery: u64,
    pub power_cuts: u64,
    pub prefixes_recovered: u64,
    pub faults: u64,
    pub device_changes: u64,
    pub cancelled_jobs: u64,
    pub snapshots: u64,
    pub migrations: u64,
    pub tier_changes: u64,
    pub steps_that_left_the_tier: u64,
    pub steps_that_reshaped: u64,
    pub key_changes: u64,
    pub upgrades: u64,
    pub disks_from_copies: u64,
    pub disputes: u64,
    pub second_writers: u64,
    pub recoveries: u64,
    pub lost_devices_returned: u64,
    pub operations: u64,
    pub refused_for_faults: u64,
    pub device_requests: u64,
    pub unreadable_beyond_budget: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.crashes += other.crashes;
        self.crashes_in_recovery += other.crashes_in_recovery;
        self.power_cuts += other.power_cuts;
        self.prefixes_recovered += other.prefixes_recovered;
        self.faults += other.faults;
        self.device_changes += other.device_changes;
        self.cancelled_jobs += other.cancelled_jobs;
        self.snapshots += other.snapshots;
        self.migrations += other.migrations;
        self.tier_changes += other.tier_changes;
        self.steps_that_left_the_tier += other.steps_that_left_the_tier;
        self.steps_that_reshaped += other.steps_that_reshaped;
        self.key_changes += other.key_changes;
        self.upgrades += other.upgrades;
        self.disks_from_copies += other.disks_from_copies;
        self.disputes += other.disputes;
        self.second_writers += other.second_writers;
        self.recoveries += other.recoveries;
        self.lost_devices_returned += other.lost_devices_returned;
        self.operations += other.operations;
        self.refused_for_faults += other.refused_for_faults;
        self.device_requests += other.device_requests;
        self.unreadable_beyond_budget += other.unreadable_beyond_budget;
    }
}
