//! A blocking client for the binary protocol.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

pub mod opcode {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCREMENT: u8 = 0x05;
    pub const DECREMENT: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const ADDQ: u8 = 0x12;
    pub const REPLACEQ: u8 = 0x13;
    pub const DELETEQ: u8 = 0x14;
    pub const INCREMENTQ: u8 = 0x15;
    pub const DECREMENTQ: u8 = 0x16;
    pub const QUITQ: u8 = 0x17;
    pub const FLUSHQ: u8 = 0x18;
    pub const APPENDQ: u8 = 0x19;
    pub const PREPENDQ: u8 = 0x1a;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const GATQ: u8 = 0x1e;
    pub const SASL_LIST: u8 = 0x20;
    pub const SASL_AUTH: u8 = 0x21;
}

pub mod status {
    pub const OK: u16 = 0x00;
    pub const NOT_FOUND: u16 = 0x01;
    pub const EXISTS: u16 = 0x02;
    pub const TOO_LARGE: u16 = 0x03;
    pub const INVALID: u16 = 0x04;
    pub const NOT_STORED: u16 = 0x05;
    pub const NOT_A_NUMBER: u16 = 0x06;
    pub const AUTH_ERROR: u16 = 0x20;
    pub const UNKNOWN_COMMAND: u16 = 0x81;
}

/// A request or a reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Frame {
    pub fn new(opcode: u8, key: &str) -> Self {
        Self { opcode, key: key.into(), ..Self::default() }
    }

    /// A set, add or replace.
    pub fn store(opcode: u8, key: &str, value: &[u8], flags: u32, expiry: u32) -> Self {
        let extras = [flags.to_be_bytes(), expiry.to_be_bytes()].concat();
        Self { extras, ..Self::new(opcode, key).with_value(value) }
    }

    pub fn set(key: &str, value: &[u8]) -> Self {
        Self::store(opcode::SET, key, value, 0, 0)
    }

    /// An increment or decrement. An expiry of `u32::MAX` creates nothing.
    pub fn count(opcode: u8, key: &str, delta: u64, initial: u64, expiry: u32) -> Self {
        let extras = [&delta.to_be_bytes()[..], &initial.to_be_bytes(), &expiry.to_be_bytes()].concat();
        Self { extras, ..Self::new(opcode, key) }
    }

    /// A touch, a get-and-touch or a flush.
    pub fn expire(opcode: u8, key: &str, expiry: u32) -> Self {
        Self { extras: expiry.to_be_bytes().into(), ..Self::new(opcode, key) }
    }

    pub fn with_value(self, value: &[u8]) -> Self {
        Self { value: value.into(), ..self }
    }

    pub fn with_cas(self, cas: u64) -> Self {
        Self { cas, ..self }
    }

    /// The flags in the reply to a get.
    pub fn flags(&self) -> u32 {
        u32::from_be_bytes(self.extras[..].try_into().unwrap())
    }

    /// The value in the reply to a get, or nothing for a miss.
    #[track_caller]
    pub fn hit(self) -> Option<Vec<u8>> {
        assert!(matches!(self.status, status::OK | status::NOT_FOUND), "{self:?}");
        (self.status == status::OK).then_some(self.value)
    }

    /// The bytes of this frame as a request.
    pub fn encode(&self) -> Vec<u8> {
        let body_bytes = (self.extras.len() + self.key.len() + self.value.len()) as u32;
        [
            &[0x80, self.opcode][..],
            &(self.key.len() as u16).to_be_bytes(),
            &[self.extras.len() as u8, 0, 0, 0],
            &body_bytes.to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.cas.to_be_bytes(),
            &self.extras,
            &self.key,
            &self.value,
        ]
        .concat()
    }

    /// Reads one reply.
    pub fn read(stream: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; 24];
        stream.read_exact(&mut header)?;
        assert_eq!(header[0], 0x81, "not a reply: {header:?}");
        let field =
            |at: usize, bytes: usize| header[at..at + bytes].iter().fold(0, |sum, &b| sum << 8 | b as u64);
        let mut extras = vec![0; field(8, 4) as usize];
        stream.read_exact(&mut extras)?;
        let value = extras.split_off((field(4, 1) + field(2, 2)) as usize);
        let key = extras.split_off(field(4, 1) as usize);
        let (status, opaque, cas) = (field(6, 2) as u16, field(12, 4) as u32, field(16, 8));
        Ok(Self { opcode: header[1], status, opaque, cas, extras, key, value })
    }
}

pub struct BinaryClient {
    pub stream: BufReader<TcpStream>,
}

impl BinaryClient {
    pub fn connect(address: SocketAddr) -> Self {
        Self { stream: BufReader::with_capacity(1 << 16, super::connect(address)) }
    }

    pub fn send(&mut self, request: &Frame) {
        self.stream.get_mut().write_all(&request.encode()).unwrap();
    }

    pub fn receive(&mut self) -> Frame {
        Frame::read(&mut self.stream).unwrap()
    }

    pub fn call(&mut self, request: &Frame) -> Frame {
        self.send(request);
        self.receive()
    }

    /// Sends all the requests without waiting, and returns their replies. Quiet requests may have none.
    pub fn pipeline(&mut self, requests: &[Frame]) -> Vec<Frame> {
        let end = Frame { opaque: u32::MAX, ..Frame::new(opcode::NOOP, "") };
        let bytes = requests.iter().chain([&end]).map(Frame::encode).collect::<Vec<_>>().concat();
        let mut writer = self.stream.get_ref().try_clone().unwrap();
        // Written from another thread, because a server stops reading from a client that does not read.
        std::thread::scope(|scope| {
            scope.spawn(move || writer.write_all(&bytes).unwrap());
            let is_end = |reply: &Frame| (reply.opcode, reply.opaque) == (end.opcode, end.opaque);
            std::iter::repeat_with(|| self.receive()).take_while(|reply| !is_end(reply)).collect()
        })
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        assert_eq!(self.call(&Frame::set(key, value.as_ref())).status, status::OK, "set {key}");
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.call(&Frame::new(opcode::GET, key)).hit()
    }

    /// Returns whether the key was there.
    #[track_caller]
    pub fn delete(&mut self, key: &str) -> bool {
        self.call(&Frame::new(opcode::DELETE, key)).hit().is_some()
    }

    /// Stores a [`pattern`](super::pattern) of `bytes` under each of the keys `PREFIX0`, `PREFIX1` and so on.
    pub fn fill(&mut self, prefix: &str, count: usize, bytes: usize) {
        for keys in numbered_keys(prefix, count, bytes) {
            let sets: Vec<_> = keys.iter().map(|key| Frame::set(key, &value_of(key, bytes))).collect();
            assert!(self.pipeline(&sets).iter().all(|reply| reply.status == status::OK), "a set was refused");
        }
    }

    /// How many objects of a `fill` are there. Each must have the right value.
    pub fn count_filled(&mut self, prefix: &str, count: usize, bytes: usize) -> usize {
        let mut hits = 0;
        for keys in numbered_keys(prefix, count, bytes) {
            let gets: Vec<_> = keys.iter().map(|key| Frame::new(opcode::GET, key)).collect();
            for (key, reply) in keys.iter().zip(self.pipeline(&gets)) {
                let Some(value) = reply.hit() else { continue };
                assert!(value == value_of(key, bytes), "{key} has a wrong value");
                hits += 1;
            }
        }
        hits
    }
}

/// The value that `fill` stores under a key.
pub fn value_of(key: &str, bytes: usize) -> Vec<u8> {
    super::pattern(xxhash_rust::xxh3::xxh3_64(key.as_bytes()), bytes)
}

/// Batches of about 2 MiB.
fn numbered_keys(prefix: &str, count: usize, bytes: usize) -> impl Iterator<Item = Vec<String>> {
    let batch = (2 << 20) / (bytes + 256) + 1;
    let keys =
        move |first: usize| (first..count.min(first + batch)).map(|n| format!("{prefix}{n}")).collect();
    (0..count).step_by(batch).map(keys)
}
