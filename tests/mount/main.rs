//! Tests of the real `ecfs` binary on real mounts. They need root, and fail where they cannot mount.

mod harness;

mod survival;
