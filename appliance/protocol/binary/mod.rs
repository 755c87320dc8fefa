//! The binary protocol: a 24-byte header, then extras, key and value.

mod reply;
mod request;

pub use reply::{Code, Echo, Format};
pub(super) use request::parse;

pub const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;

/// What an opcode asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Get,
    GetWithKey,
    GetAndTouch,
    GetAndTouchWithKey,
    Touch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    SaslList,
    SaslStart,
    SaslStep,
    Unknown,
}

impl Operation {
    /// The operation, and whether this is its quiet form.
    #[inline]
    fn of(opcode: u8) -> (Self, bool) {
        match opcode {
            0x00 => (Self::Get, false),
            0x01 => (Self::Set, false),
            0x02 => (Self::Add, false),
            0x03 => (Self::Replace, false),
            0x04 => (Self::Delete, false),
            0x05 => (Self::Increment, false),
            0x06 => (Self::Decrement, false),
            0x07 => (Self::Quit, false),
            0x08 => (Self::Flush, false),
            0x09 => (Self::Get, true),
            0x0a => (Self::Noop, false),
            0x0b => (Self::Version, false),
            0x0c => (Self::GetWithKey, false),
            0x0d => (Self::GetWithKey, true),
            0x0e => (Self::Append, false),
            0x0f => (Self::Prepend, false),
            0x10 => (Self::Stat, false),
            0x11 => (Self::Set, true),
            0x12 => (Self::Add, true),
            0x13 => (Self::Replace, true),
            0x14 => (Self::Delete, true),
            0x15 => (Self::Increment, true),
            0x16 => (Self::Decrement, true),
            0x17 => (Self::Quit, true),
            0x18 => (Self::Flush, true),
            0x19 => (Self::Append, true),
            0x1a => (Self::Prepend, true),
            0x1c => (Self::Touch, false),
            0x1d => (Self::GetAndTouch, false),
            0x1e => (Self::GetAndTouch, true),
            0x20 => (Self::SaslList, false),
            0x21 => (Self::SaslStart, false),
            0x22 => (Self::SaslStep, false),
            0x23 => (Self::GetAndTouchWithKey, false),
            0x24 => (Self::GetAndTouchWithKey, true),
            _ => (Self::Unknown, false),
        }
    }
}
