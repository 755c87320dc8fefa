//! The store as a client sees it: in memory, on flash, across restarts and on several devices.

mod bad_input;
mod burst;
mod commands;
mod crashes;
mod devices;
mod format;
mod model;
mod pools;
mod restarts;

use crate::support::*;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A figure of the shards, such as `traffic/flash_hits`.
#[track_caller]
fn figure(server: &Server, path: &str) -> u64 {
    let stats = server.http_get("/stats").json();
    let Some(value) = stats["cache"].pointer(&format!("/{path}")) else { panic!("no {path} in {stats}") };
    value.as_u64().unwrap()
}

/// Writes as much as the default server's whole memory, so that nothing older is still in it.
fn push_to_flash(server: &Server) {
    server.binary().fill("filler:", 64 * MIB / (16 * KIB), 16 * KIB);
}

/// A checksum of a file, to show that it was left alone.
fn digest(path: impl AsRef<std::path::Path>) -> u128 {
    xxhash_rust::xxh3::xxh3_128(&std::fs::read(path).unwrap())
}
