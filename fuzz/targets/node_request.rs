#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(ecfs::node_request(input)));
