//! Meta commands with any flags, on a few keys so that they meet each other's objects. In each line of the
//! input, the first byte picks the command and the key, and the rest is the flags.
#![no_main]

use ripcache::internals::protocol::Protocols;

const COMMANDS: [(&str, &str, &str); 8] = [
    ("mg", "", ""),
    ("md", "", ""),
    ("ma", "", ""),
    ("me", "", ""),
    ("ms", "0", "\r\n"),
    ("ms", "2", "42\r\n"),
    ("ms", "20", "18446744073709551615\r\n"),
    ("ms", "", ""),
];

/// The second is the first in base64.
const KEYS: [&str; 4] = ["key", "a2V5", "/w==", ""];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Vec::new();
    for (&choice, flags) in data.split(|&byte| byte == b'\n').filter_map(<[u8]>::split_first) {
        let choice = usize::from(choice);
        let (name, length, block) = COMMANDS[choice % COMMANDS.len()];
        let key = KEYS[choice / COMMANDS.len() % KEYS.len()];
        for part in [name, key, length] {
            input.extend_from_slice(part.as_bytes());
            input.push(b' ');
        }
        input.extend_from_slice(&[flags, b"\r\n", block.as_bytes()].concat());
    }
    let replies = ripcache_fuzz::converse(Protocols::Text, (data.len() as u8) << 1, &input);
    assert!(replies.is_empty() || replies.ends_with(b"\r\n"));
});
