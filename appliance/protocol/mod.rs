//! Bytes to requests and replies to bytes. No I/O, threads or clocks.
