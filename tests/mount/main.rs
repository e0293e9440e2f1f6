//! Tests of the real `ecfs` binary on real mounts. They need root, and fail where they cannot mount.

mod faulty_disk;
mod fixtures;
mod harness;
mod machine;

mod attributes;
mod changing_disks;
mod commands;
mod compression;
mod conformance;
mod damage;
mod encryption;
mod extract;
mod faults;
mod files;
mod full_disks;
mod healing;
mod idle;
mod migration;
mod mount_command;
mod mounting;
mod names;
mod policies;
mod refusals;
mod slow_disks;
mod snapshots;
mod space;
mod stress;
mod survival;
mod swift_conf;
mod systemd;
mod tools;
mod traffic;
