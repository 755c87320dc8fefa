//! Decimal numbers as memcached reads them, in commands and in counters: blanks and a sign may come first,
//! and whatever follows a blank after the digits is ignored.

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Whether the number has a minus sign, and its magnitude.
#[inline]
fn parse(text: &[u8]) -> Option<(bool, u64)> {
    let start = text.iter().position(|&byte| !is_blank(byte))?;
    let (negative, digits) = match &text[start..] {
        [b'-', digits @ ..] => (true, digits),
        [b'+', digits @ ..] | digits => (false, digits),
    };
    digits.first().filter(|byte| byte.is_ascii_digit())?;
    let mut magnitude = 0u64;
    for &byte in digits {
        match byte {
            b'0'..=b'9' => magnitude = magnitude.checked_mul(10)?.checked_add(u64::from(byte - b'0'))?,
            _ if byte == 0 || is_blank(byte) => break,
            _ => return None,
        }
    }
    Some((negative, magnitude))
}

#[inline]
pub fn parse_unsigned<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    match parse(text)? {
        (true, 1..) => None,
        (_, magnitude) => magnitude.try_into().ok(),
    }
}

#[inline]
pub fn parse_signed(text: &[u8]) -> Option<i64> {
    match parse(text)? {
        (true, magnitude) => 0i64.checked_sub_unsigned(magnitude),
        (false, magnitude) => magnitude.try_into().ok(),
    }
}
