//! Random keys, values and expiries, and requests that can carry each server's own CAS values.

use std::time::{SystemTime, UNIX_EPOCH};

use fastrand::Rng;

use crate::support::binary::Frame;
use crate::support::pattern;

/// A number that keeps its count of digits under small steps. memcached pads one that shrinks.
pub const STEADY_NUMBER: u64 = 5555;

/// Values at the edges of arithmetic. A key that gets one is deleted before it is read.
/// None needs the 64th bit: for those, memcached looks past the value for a minus sign, and at times finds one.
pub const EDGE_NUMBERS: [&str; 12] = [
    "0",
    "9",
    "10",
    "007",
    " 12",
    "12 x",
    "12x",
    "+3",
    "-3",
    "",
    "9223372036854775807",
    "18446744073709551616",
];
pub const EDGE_DELTAS: [u64; 5] = [0, 1, 13, 1 << 63, u64::MAX];

/// In a line of text, this stands for the CAS value.
pub const CAS_MARK: &str = "<cas>";

#[derive(Clone, Debug)]
pub enum Cas {
    Literal(u64),
    /// What the key has when the batch starts.
    Latest(String),
    /// What it had before that.
    Earlier(String),
}

#[derive(Clone, Debug)]
pub enum Body {
    Text { line: String, data: Vec<u8> },
    Binary(Frame),
}

#[derive(Clone, Debug)]
pub struct Request {
    pub body: Body,
    pub cas: Cas,
}

impl Request {
    pub fn line(line: String) -> Self {
        Self { body: Body::Text { line: line + "\r\n", data: Vec::new() }, cas: Cas::Literal(0) }
    }

    pub fn store(line: String, value: &[u8]) -> Self {
        Self {
            body: Body::Text { line: line + "\r\n", data: [value, b"\r\n"].concat() },
            cas: Cas::Literal(0),
        }
    }

    pub fn frame(frame: Frame) -> Self {
        Self { body: Body::Binary(frame), cas: Cas::Literal(0) }
    }

    pub fn with_cas(self, cas: Cas) -> Self {
        Self { cas, ..self }
    }

    pub fn encode(&self, cas: u64) -> Vec<u8> {
        match &self.body {
            Body::Text { line, data } => [line.replace(CAS_MARK, &cas.to_string()).as_bytes(), data].concat(),
            Body::Binary(frame) => frame.clone().with_cas(cas).encode(),
        }
    }
}

pub struct Generator {
    pub seed: u64,
    pub random: Rng,
    pub keys: Vec<String>,
    pub flushes: bool,
}

impl Generator {
    pub fn new(seed: u64, keys: usize) -> Self {
        let key = |index| {
            let key = format!("{seed}:{index}:");
            if index % 8 == 7 { format!("{key:k<250}") } else { key }
        };
        Self { seed, random: Rng::with_seed(seed), keys: (0..keys).map(key).collect(), flushes: true }
    }

    pub fn without_flushes(self) -> Self {
        Self { flushes: false, ..self }
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub fn key(&mut self) -> String {
        self.keys[self.random.usize(..self.keys.len())].clone()
    }

    pub fn flags(&mut self) -> u32 {
        self.pick(&[0, 0, 1, 1 << 16, u32::MAX])
    }

    pub fn value(&mut self) -> Vec<u8> {
        let bytes = match self.random.u32(..200) {
            0 => (1 << 20) + 1,
            1 => self.random.usize(..300_000),
            2..12 => self.random.usize(..20_000),
            12..24 => return Vec::new(),
            24..30 => return b"v\r\nEND\r\nMN\r\n".into(),
            30..100 => return STEADY_NUMBER.to_string().into(),
            _ => self.random.usize(..200),
        };
        [b"v", &pattern(self.random.u64(..), bytes)[..]].concat()
    }

    /// Either past, or whole thousands of seconds away, so that no reply depends on the exact time.
    pub fn expiry(&mut self) -> i64 {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        match self.random.u32(..24) {
            0 => -1,
            1 => 2_592_001,
            _ => self.pick(&[0, 0, 0, 2000, 8000, 2_592_000, now + 50_000]),
        }
    }

    pub fn cas(&mut self, key: &str) -> Cas {
        match self.random.u32(..8) {
            0 => Cas::Literal(0),
            1 => Cas::Literal(u64::MAX),
            2 | 3 => Cas::Earlier(key.into()),
            _ => Cas::Latest(key.into()),
        }
    }
}
