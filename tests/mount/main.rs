//! Tests of the real `ecfs` binary on real mounts. They need root, and fail where they cannot mount.

mod faulty_disk;
mod fixtures;
mod harness;
mod machine;

mod attributes;
mod changing_disks;
mod commands;
mod conformance;
mod damage;
mod extract;
mod faults;
mod files;
mod full_disks;
mod healing;
mod mount_command;
mod mounting;
mod names;
mod refusals;
mod slow_disks;
mod space;
mod stress;
mod survival;
mod systemd;
mod tools;
mod traffic;
