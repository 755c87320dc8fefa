//! Binary replies.

use super::{HEADER_BYTES, Operation, REPLY_MAGIC};
use crate::cache::Reply;
use crate::cache::command::Status;

/// A reply's status field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    Unauthorized = 0x20,
    UnknownCommand = 0x81,
}

impl Code {
    pub fn message(self) -> &'static str {
        match self {
            Self::Success => "",
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::Unauthorized => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
        }
    }
}

/// What a reply repeats from its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    pub(super) opcode: u8,
    pub(super) opaque: [u8; 4],
}

impl Echo {
    #[inline]
    fn header(
        self,
        code: Code,
        cas: u64,
        extras: u8,
        key_bytes: usize,
        value_bytes: usize,
    ) -> [u8; HEADER_BYTES] {
        let body_bytes = usize::from(extras) + key_bytes + value_bytes;
        let mut header = [0; HEADER_BYTES];
        header[0] = REPLY_MAGIC;
        header[1] = self.opcode;
        header[2..4].copy_from_slice(&(key_bytes as u16).to_be_bytes());
        header[4] = extras;
        header[7] = code as u8;
        header[8..12].copy_from_slice(&(body_bytes as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque);
        header[16..].copy_from_slice(&cas.to_be_bytes());
        header
    }

    /// Writes a whole reply that has no extras.
    #[inline]
    pub fn put_frame(self, code: Code, cas: u64, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(&self.header(code, cas, 0, key.len(), value.len()));
        out.extend_from_slice(key);
        out.extend_from_slice(value);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub(super) echo: Echo,
    pub(super) operation: Operation,
    pub(super) quiet: bool,
}

impl Format {
    #[inline]
    pub fn encode_head(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        use Operation::*;
        let Self { echo, operation, quiet } = *self;
        if reply.status != Status::Ok {
            self.put_failure(key, reply.status, out);
            return None;
        }
        let meta = reply.item.map(|item| item.meta).unwrap_or_default();
        match operation {
            Get | GetWithKey | GetAndTouch | GetAndTouchWithKey | Touch => {
                let key = if self.returns_key() { key } else { b"" };
                let value_bytes = if operation == Touch { 0 } else { reply.value.len() };
                out.extend_from_slice(&echo.header(Code::Success, meta.cas, 4, key.len(), value_bytes));
                out.extend_from_slice(&meta.flags.to_be_bytes());
                if !key.is_empty() {
                    out.extend_from_slice(key);
                }
                return (operation != Touch).then_some(b"");
            }
            _ if quiet => {}
            Increment | Decrement => {
                echo.put_frame(Code::Success, meta.cas, b"", &reply.notes.number.to_be_bytes(), out);
            }
            Delete => echo.put_frame(Code::Success, 0, b"", b"", out),
            _ => echo.put_frame(Code::Success, meta.cas, b"", b"", out),
        }
        None
    }

    fn returns_key(&self) -> bool {
        matches!(self.operation, Operation::GetWithKey | Operation::GetAndTouchWithKey)
    }

    fn put_failure(&self, key: &[u8], status: Status, out: &mut Vec<u8>) {
        use Operation::*;
        let code = match (status, self.operation) {
            (_, Get | GetWithKey | GetAndTouch | GetAndTouchWithKey) if self.quiet => return,
            _ if self.returns_key() => return self.echo.put_frame(Code::NotFound, 0, key, b"", out),
            (Status::Ok, _) => Code::Success,
            (Status::NotFound, _) | (Status::NotStored, Replace) => Code::NotFound,
            (Status::Exists, _) | (Status::NotStored, Add) => Code::Exists,
            (Status::NotStored, _) => Code::NotStored,
            (Status::NotNumeric, _) => Code::NotNumeric,
            (Status::TooLarge, _) => Code::TooLarge,
        };
        self.echo.put_frame(code, 0, b"", code.message().as_bytes(), out);
    }
}
