//! The policies by name.

use std::fmt;
use std::str::FromStr;

named_enum! {
    /// Whether every new object is written to flash, or ASC-IP decides.
    pub enum Insertion { AscIp = "asc-ip", Head = "head" }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyKind {
    /// LRU in 1 to 4 segments.
    Slru(u8),
    /// Greedy-dual size and frequency, with the frequency capped at 1 to 4.
    Gdsf(u8),
}

impl PolicyKind {
    pub const NAMES: &[&str] = &["lru", "s2lru", "s3lru", "s4lru", "gdsf1", "gdsf2", "gdsf3", "gdsf4"];
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Slru(1) => "lru".to_owned(),
            Self::Slru(segments) => format!("s{segments}lru"),
            Self::Gdsf(cap) => format!("gdsf{cap}"),
        })
    }
}

impl FromStr for PolicyKind {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        (1..=4)
            .flat_map(|level| [Self::Slru(level), Self::Gdsf(level)])
            .find(|kind| kind.to_string().eq_ignore_ascii_case(word.trim()))
            .ok_or_else(|| format!("{word:?} is not one of {}", Self::NAMES.join(", ")))
    }
}

/// The segment, counted from the tail, of an object in `segment` after `hits` more hits.
pub fn slru_segment(segments: usize, segment: usize, hits: u8) -> usize {
    (segment + usize::from(hits)).min(segments - 1)
}

/// GDSF's absolute priority. `lowest` is that of the last object to be evicted.
pub fn gdsf_priority(lowest: f64, cap: u8, hits: u8, bytes: u32) -> f64 {
    lowest + f64::from(cap.min(hits + 1)) / f64::from(bytes.max(1))
}
