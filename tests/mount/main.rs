//! Tests of the real `ecfs` binary on real mounts. They need root, and fail where they cannot mount.

mod harness;

mod attributes;
mod commands;
mod conformance;
mod extract;
mod files;
mod names;
mod refusals;
mod space;
mod survival;
mod tools;
