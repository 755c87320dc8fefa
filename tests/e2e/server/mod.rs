//! The network side: listeners, ordering across workers, limits, TLS and passwords.

mod limits;
mod listeners;
mod long_values;
mod ordering;
mod passwords;
mod sharing;
mod stats;
mod tls;

use std::io::{Read, Write};

use crate::support::*;

/// Reads one `VALUE` block of a retrieval and checks its key.
#[track_caller]
fn read_value<S: Read + Write>(client: &mut TextClient<S>, key: &str) -> Vec<u8> {
    let line = client.line();
    let bytes = line.strip_prefix(&format!("VALUE {key} 0 ")).unwrap_or_else(|| panic!("{key}: {line}"));
    client.data(bytes.parse().unwrap())
}

#[track_caller]
fn assert_within_memory(server: &Server, memory_mib: u64) {
    // A malloc bdev is outside the cap.
    if !on_malloc() {
        let peak_bytes = server.process.peak_rss_bytes();
        assert!(peak_bytes <= memory_mib << 20, "peak RSS is {} KiB", peak_bytes >> 10);
    }
}

fn wait_until_buffers_are_free(server: &Server) {
    // The connection that asks holds a little itself.
    wait_until("all buffers to be given back", || {
        server.stats("memory").number("connection_buffer_bytes") < 1024
    });
}
