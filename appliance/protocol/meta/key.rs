//! Keys in base64, for the `b` flag.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

/// Like memcached, it does not mind stray bits in the last letter.
const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));

pub fn decode(word: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(word).ok()
}

pub fn put(key: &[u8], base64: bool, out: &mut Vec<u8>) {
    if base64 {
        out.extend_from_slice(BASE64.encode(key).as_bytes());
    } else {
        out.extend_from_slice(key);
    }
}
