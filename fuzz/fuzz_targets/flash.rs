//! The readers of everything on a device: superblock, journal, block lists and records.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ripcache::internals::store::fuzz_device(input));
