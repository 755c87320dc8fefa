//! Sizes as people write and read them. Every unit is a power of 1024, however it is spelled.

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// Digits after the point beyond these cannot change the result by a byte.
const FRACTION_DIGITS_MAX: usize = 18;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    #[error("{0:?} is not a size; write a number and a unit, such as 512M, 4G or 1.5T")]
    Malformed(String),
    #[error("{text:?} has the unknown unit {unit:?}; use K, M, G or T")]
    UnknownUnit { text: String, unit: String },
    #[error("{0:?} is not a whole number of bytes; add a unit, such as M or G")]
    PartOfAByte(String),
    #[error("{0:?} is too large")]
    TooLarge(String),
}

/// Reads `4096`, `512K`, `4g`, `4 GiB`, `4GB` or `1.5G`. A bare number is bytes.
pub fn parse(text: &str) -> Result<u64, SizeError> {
    parse_with_unit(text, 1)
}

/// As [`parse`], but a bare number counts units of `bare_unit_bytes`, as memcached's `-m 64` counts MiB.
pub fn parse_with_unit(text: &str, bare_unit_bytes: u64) -> Result<u64, SizeError> {
    let malformed = || SizeError::Malformed(text.to_owned());
    let too_large = || SizeError::TooLarge(text.to_owned());

    let trimmed = text.trim();
    let (number, unit) = trimmed.split_at(trimmed.find(char::is_alphabetic).unwrap_or(trimmed.len()));
    let number = number.trim_end().replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    if !is_digits(whole) || !is_digits(fraction) || (whole.is_empty() && fraction.is_empty()) {
        return Err(malformed());
    }
    let unit_bytes = match unit {
        "" => bare_unit_bytes,
        _ => unit_bytes(unit)
            .ok_or_else(|| SizeError::UnknownUnit { text: text.to_owned(), unit: unit.to_owned() })?,
    };

    let fraction = fraction[..fraction.len().min(FRACTION_DIGITS_MAX)].trim_end_matches('0');
    if unit_bytes == 1 && !fraction.is_empty() {
        return Err(SizeError::PartOfAByte(text.to_owned()));
    }
    let value = |digits: &str| match digits {
        "" => Ok(0),
        _ => digits.parse::<u64>().map(u128::from).map_err(|_| too_large()),
    };
    let unit_bytes = u128::from(unit_bytes);
    let bytes =
        value(whole)? * unit_bytes + value(fraction)? * unit_bytes / 10u128.pow(fraction.len() as u32);
    u64::try_from(bytes).map_err(|_| too_large())
}

fn unit_bytes(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_lowercase();
    if matches!(unit.as_str(), "b" | "byte" | "bytes") {
        return Some(1);
    }
    let prefix = ["ib", "b", "i"].iter().find_map(|suffix| unit.strip_suffix(suffix)).unwrap_or(&unit);
    let power = ["k", "m", "g", "t", "p"].iter().position(|known| *known == prefix)? + 1;
    Some(1 << (10 * power))
}

/// For reading: `512 B`, `4 GiB`, `1.5 MiB`, `23.4 GiB`, rounded to about three figures.
pub fn human(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
    let value = bytes as f64 / (1u64 << (10 * power)) as f64;
    let decimals = if value < 10.0 { 2 } else { 1 };
    let number = format!("{value:.decimals$}");
    format!("{} {}", number.trim_end_matches('0').trim_end_matches('.'), UNITS[power])
}

/// For settings: `4G`, `1536M` or `1000`, which [`parse`] reads back to the byte.
pub fn exact(bytes: u64) -> String {
    match (bytes.trailing_zeros() as usize / 10).min(4) {
        power if power == 0 || bytes == 0 => bytes.to_string(),
        power => format!("{}{}", bytes >> (10 * power), &UNITS[power][..1]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_read() {
        for text in
            ["4G", "4g", "4 GiB", "4GB", "4gib", "4Gi", " 4\u{a0}G ", "4.0G", "4096M", "4_294_967_296"]
        {
            assert_eq!(parse(text), Ok(4 << 30), "{text}");
        }
        assert_eq!(parse("1.5G"), Ok(3 << 29));
        assert_eq!(parse(".5k"), Ok(512));
        assert_eq!(parse("100 bytes"), Ok(100));
        assert_eq!(parse("0"), Ok(0));
    }

    #[test]
    fn a_bare_number_takes_the_given_unit() {
        assert_eq!(parse_with_unit("64", 1 << 20), Ok(64 << 20));
        assert_eq!(parse_with_unit("0.5", 1 << 20), Ok(1 << 19));
        assert_eq!(parse_with_unit("64k", 1 << 20), Ok(64 << 10));
    }

    #[test]
    fn bad_sizes_are_refused_with_the_cause() {
        for text in ["", "G", "-1G", "1,5G", "1.2.3M", "1 2G", "."] {
            assert!(matches!(parse(text), Err(SizeError::Malformed(_))), "{text}");
        }
        for text in ["4X", "4 gigs", "1e9", "4ib", "4é"] {
            assert!(matches!(parse(text), Err(SizeError::UnknownUnit { .. })), "{text}");
        }
        for text in ["18446744073709551616", "16777216T", "99999999999999999999999P"] {
            assert!(matches!(parse(text), Err(SizeError::TooLarge(_))), "{text}");
        }
        assert!(matches!(parse("1.5"), Err(SizeError::PartOfAByte(_))));
    }

    #[test]
    fn sizes_print_for_people() {
        let table =
            [(0, "0 B"), (1000, "1000 B"), (3 << 19, "1.5 MiB"), (10 << 30, "10 GiB"), (25_000, "24.4 KiB")];
        for (bytes, text) in table {
            assert_eq!(human(bytes), text);
        }
    }

    #[test]
    fn exact_sizes_read_back() {
        for bytes in [0, 1, 1000, 1024, 3 << 29, 8 << 40, 1 << 60, u64::MAX] {
            assert_eq!(parse(&exact(bytes)), Ok(bytes));
        }
        assert_eq!(exact(3 << 29), "1536M");
    }
}
