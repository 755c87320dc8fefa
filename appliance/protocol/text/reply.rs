//! Replies to the classic text commands.

use crate::cache::Reply;
use crate::cache::command::Status;
use crate::protocol::{self, format::Dialect};

pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";
pub const NOT_NUMERIC: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// One key of a retrieval. The last one also ends the list.
    Value {
        cas: bool,
        last: bool,
    },
    Store {
        quiet: bool,
    },
    Delete {
        quiet: bool,
    },
    Touch {
        quiet: bool,
    },
    Number {
        quiet: bool,
    },
}

impl From<Format> for protocol::Format {
    #[inline]
    fn from(format: Format) -> Self {
        Self(Dialect::Text(format))
    }
}

#[inline]
pub fn put_line(line: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(line.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Writes the prefix, then the number in decimal.
#[inline]
pub fn put_number(prefix: &[u8], number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(prefix);
    // For a few digits, this is quicker than a call to copy them.
    out.extend(itoa::Buffer::new().format(number).bytes());
}

impl Format {
    #[inline]
    pub fn is_quiet(self) -> bool {
        match self {
            Self::Value { .. } => false,
            Self::Store { quiet }
            | Self::Delete { quiet }
            | Self::Touch { quiet }
            | Self::Number { quiet } => quiet,
        }
    }

    #[inline]
    pub fn encode_head(self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        let line = match (self, reply.status) {
            (Self::Value { cas, last }, Status::Ok) => {
                let meta = reply.item.map(|item| item.meta).unwrap_or_default();
                out.extend_from_slice(b"VALUE ");
                out.extend_from_slice(key);
                put_number(b" ", meta.flags, out);
                put_number(b" ", reply.value.len(), out);
                if cas {
                    put_number(b" ", meta.cas, out);
                }
                out.extend_from_slice(b"\r\n");
                return Some(if last { b"\r\nEND\r\n" } else { b"\r\n" });
            }
            (Self::Value { last: true, .. }, _) => "END",
            (Self::Value { .. }, _) => return None,
            _ if self.is_quiet() => return None,
            (Self::Store { .. }, Status::Ok) => "STORED",
            (Self::Delete { .. }, Status::Ok) => "DELETED",
            (Self::Touch { .. }, Status::Ok) => "TOUCHED",
            (Self::Number { .. }, Status::Ok) => {
                put_number(b"", reply.notes.number, out);
                ""
            }
            (_, Status::NotFound) => "NOT_FOUND",
            (_, Status::NotStored) => "NOT_STORED",
            (_, Status::Exists) => "EXISTS",
            (_, Status::NotNumeric) => NOT_NUMERIC,
            (_, Status::TooLarge) => TOO_LARGE,
        };
        put_line(line, out);
        None
    }
}
