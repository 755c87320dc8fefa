//! Any bytes as text requests. The byte 0xff stands for enough keys to take a line near its limit.
#![no_main]

use ripcache::internals::protocol::{LINE_BYTES_MAX, Protocols};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [choices, input @ ..] = data else { return };
    let mut input = input.to_vec();
    if let Some(place) = input.iter().position(|&byte| byte == 0xff) {
        let keys = format!(" {:k<200}", "").repeat(LINE_BYTES_MAX / 201);
        input.splice(place..=place, keys.bytes());
    }
    let replies = ripcache_fuzz::converse(Protocols::Any, *choices, &input);
    assert!(replies.is_empty() || input[0] == 0x80 || replies.ends_with(b"\r\n"));
});
