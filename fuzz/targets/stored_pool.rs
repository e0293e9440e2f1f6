#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ecfs::damage::stored_pool(input));
