//! Tests of the real `ecfs` binary on real mounts. They need root, and fail where they cannot mount.

mod faulty_disk;
mod fixtures;
mod harness;
mod machine;

mod damage;
mod faults;
mod full_disks;
mod mount_command;
mod mounting;
mod slow_disks;
mod stress;
mod survival;
mod systemd;
mod traffic;
