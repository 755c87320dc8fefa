//! Any bytes as binary requests. The replies must be whole frames.
#![no_main]

use ripcache::internals::protocol::Protocols;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [choices, input @ ..] = data else { return };
    let replies = ripcache_fuzz::converse(Protocols::Binary, *choices, input);
    let mut rest = &replies[..];
    while !rest.is_empty() {
        let body_bytes = u32::from_be_bytes(rest[8..12].try_into().unwrap()) as usize;
        let key_bytes = usize::from(u16::from_be_bytes([rest[2], rest[3]]));
        assert!(rest[0] == 0x81 && key_bytes + usize::from(rest[4]) <= body_bytes);
        rest = &rest[24 + body_bytes..];
    }
});
