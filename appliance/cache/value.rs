//! The value in a reply. A long one is sent from where it lies: the memory tier, or the buffers that the device filled.

use std::borrow::Cow;
use std::ops::{Deref, Range};
use std::sync::Arc;

use parking_lot::MappedRwLockReadGuard;

use super::lending::Loan;
use crate::device::Buffer;

/// A shorter value is quicker to copy than to borrow. The fault simulation has small blocks, and must reach both ways.
pub const LENT_BYTES_MIN: usize = if cfg!(test) { 1 << 10 } else { 8 << 10 };

pub enum Value<'a> {
    Whole(Cow<'a, [u8]>),
    /// In order.
    Parts(Vec<Part>),
}

pub enum Part {
    Owned(Vec<u8>),
    /// In one of the shard's read buffers. Other reads may be waiting for that, so whoever cannot use the bytes at
    /// once copies them.
    InReadBuffer(Arc<Buffer>, Range<usize>),
    /// It may be kept for as long as need be.
    InTier(Loan),
}

/// A look at a part. Until it is dropped, use no shard, and look at other parts only with `try_bytes`.
pub enum PartBytes<'a> {
    Plain(&'a [u8]),
    Guarded(MappedRwLockReadGuard<'a, [u8]>),
}

impl Value<'_> {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len(),
            Self::Parts(parts) => parts.iter().map(|part| part.len()).sum(),
        }
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn append_to(&self, out: &mut Vec<u8>) {
        match self {
            Self::Whole(bytes) => out.extend_from_slice(bytes),
            Self::Parts(parts) => parts.iter().for_each(|part| out.extend_from_slice(&part.bytes())),
        }
    }

    /// It copies only a value that is in parts.
    pub fn to_whole(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Whole(bytes) => Cow::Borrowed(bytes),
            Self::Parts(_) => {
                let mut whole = Vec::with_capacity(self.len());
                self.append_to(&mut whole);
                whole.into()
            }
        }
    }
}

impl<'a> Value<'a> {
    pub fn into_whole(self) -> Cow<'a, [u8]> {
        match self {
            Self::Whole(bytes) => bytes,
            Self::Parts(_) => self.to_whole().into_owned().into(),
        }
    }

    /// With more bytes at either end. One that is owned grows where it lies, so that it is not held twice.
    pub fn extended(self, Ends { before, after }: Ends<'_>) -> Vec<u8> {
        if let Self::Whole(Cow::Owned(mut value)) = self {
            value.reserve_exact(before.len() + after.len());
            value.splice(..0, before.iter().copied());
            value.extend_from_slice(after);
            return value;
        }
        let mut value = Vec::with_capacity(before.len() + self.len() + after.len());
        value.extend_from_slice(before);
        self.append_to(&mut value);
        value.extend_from_slice(after);
        value
    }

    /// The value, fit to be kept for long. It copies only what it must.
    pub fn into_lasting(self) -> Value<'static> {
        match self {
            Self::Whole(bytes) => bytes.into_owned().into(),
            Self::Parts(mut parts) => {
                parts.iter_mut().for_each(Part::give_back_read_buffer);
                Value::Parts(parts)
            }
        }
    }
}

/// The bytes that a value gains at either end.
#[derive(Clone, Copy)]
pub struct Ends<'a> {
    pub before: &'a [u8],
    pub after: &'a [u8],
}

impl Default for Value<'_> {
    #[inline]
    fn default() -> Self {
        Self::Whole(Cow::Borrowed(&[]))
    }
}

impl<'a, T: Into<Cow<'a, [u8]>>> From<T> for Value<'a> {
    #[inline]
    fn from(bytes: T) -> Self {
        Self::Whole(bytes.into())
    }
}

impl Part {
    /// `bytes` lie in the buffer.
    pub(super) fn lent(buffer: &Arc<Buffer>, bytes: &[u8]) -> Self {
        let start = bytes.as_ptr().addr() - buffer.as_ptr().addr();
        Self::InReadBuffer(Arc::clone(buffer), start..start + bytes.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Owned(bytes) => bytes.len(),
            Self::InReadBuffer(_, range) => range.len(),
            Self::InTier(loan) => loan.len(),
        }
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn bytes(&self) -> PartBytes<'_> {
        match self {
            Self::Owned(bytes) => PartBytes::Plain(bytes),
            Self::InReadBuffer(buffer, range) => PartBytes::Plain(&buffer[range.clone()]),
            Self::InTier(loan) => PartBytes::Guarded(loan.bytes()),
        }
    }

    /// `None` if it would have to wait.
    #[inline]
    pub fn try_bytes(&self) -> Option<PartBytes<'_>> {
        match self {
            Self::InTier(loan) => loan.try_bytes().map(PartBytes::Guarded),
            _ => Some(self.bytes()),
        }
    }

    pub fn in_tier_bytes(&self) -> usize {
        if let Self::InTier(loan) = self { loan.len() } else { 0 }
    }

    pub fn holds_read_buffer(&self) -> bool {
        matches!(self, Self::InReadBuffer(..))
    }

    /// Keeps a copy of the bytes in its place.
    pub fn give_back_read_buffer(&mut self) {
        if self.holds_read_buffer() {
            let copy = self.bytes().to_vec();
            *self = Self::Owned(copy);
        }
    }
}

impl Deref for PartBytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Plain(bytes) => bytes,
            Self::Guarded(bytes) => bytes,
        }
    }
}
