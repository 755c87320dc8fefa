//! Replies in a form that two servers can share: CAS values numbered in the order that they first appear, times
//! rounded, and values reduced to a hash.

use std::collections::HashMap;

use crate::support::binary::{Frame, opcode};
use crate::support::{BinaryClient, TextClient};

/// The opaque of the noop that ends a batch.
pub const LAST: u32 = u32::MAX;

/// Reads the replies of one server.
#[derive(Default)]
pub struct Reader {
    cas_numbers: HashMap<u64, usize>,
}

fn digest(value: &[u8]) -> String {
    if value.len() <= 48 {
        return value.escape_ascii().to_string();
    }
    format!("{} bytes with the hash {:x}", value.len(), xxhash_rust::xxh3::xxh3_64(value))
}

/// To the nearest thousand. memcached prints a time that has passed as a wrapped number, and `exp` negated.
fn rounded(seconds: &str) -> String {
    match seconds.parse::<i64>().unwrap() {
        -1 => "never".into(),
        4_000_000_000.. => "0".into(),
        seconds => ((seconds.abs() + 500) / 1000 * 1000).to_string(),
    }
}

impl Reader {
    fn cas(&mut self, cas: u64) -> usize {
        let next = self.cas_numbers.len() + 1;
        if cas == 0 { 0 } else { *self.cas_numbers.entry(cas).or_insert(next) }
    }

    pub fn frame(&mut self, frame: Frame) -> String {
        let Frame { opcode, status, opaque, cas, extras, key, value } = frame;
        let (cas, key, value) = (self.cas(cas), key.escape_ascii(), digest(&value));
        format!(
            "opcode {opcode:#x} status {status:#x} opaque {opaque} cas #{cas} {extras:?} key {key} value {value}"
        )
    }

    /// The next reply, or `None` at the end of the batch.
    pub fn binary(&mut self, client: &mut BinaryClient) -> Option<String> {
        let frame = client.receive();
        ((frame.opcode, frame.opaque) != (opcode::NOOP, LAST)).then(|| self.frame(frame))
    }

    /// The next line with its data, or `None` at the end of the batch.
    pub fn text(&mut self, client: &mut TextClient) -> Option<String> {
        let line = client.line();
        let mut words: Vec<String> = line.split(' ').map(String::from).collect();
        let mut data_bytes = None;
        match words[0].as_str() {
            "MN" => return None,
            "VALUE" => {
                data_bytes = Some(words[3].parse().unwrap());
                if let Some(cas) = words.get_mut(4) {
                    *cas = format!("#{}", self.cas(cas.parse().unwrap()));
                }
            }
            "ME" => {
                let cas = self.cas(words[4]["cas=".len()..].parse().unwrap());
                return Some(format!(
                    "ME {} exp={} cas=#{cas}",
                    words[1],
                    rounded(&words[2]["exp=".len()..])
                ));
            }
            code @ ("VA" | "HD" | "EN" | "NS" | "EX" | "NF") => {
                data_bytes = (code == "VA").then(|| words[1].parse().unwrap());
                for word in &mut words[1..] {
                    *word = match word.split_at(1) {
                        ("c", cas) => format!("c#{}", self.cas(cas.parse().unwrap())),
                        ("t", seconds) => format!("t{}", rounded(seconds)),
                        // These come from each server's own record of use.
                        (letter @ ("l" | "h"), _) => letter.into(),
                        _ => continue,
                    };
                }
            }
            _ => {}
        }
        words.extend(data_bytes.map(|bytes| digest(&client.data(bytes))));
        Some(words.join(" "))
    }
}
