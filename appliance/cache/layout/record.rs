//! One object, or one chunk of a long value: header, key and value. Blocks and the memory tier share it.

use crate::cache::bytes::{checksum, put_u32, put_u64, u32_at, u64_at};
use crate::cache::command::{Meta, UnixSeconds};
use crate::cache::entry::Tag;
use crate::cache::ids::PurgeId;
use crate::cache::request::KEY_BYTES_MAX;

/// The checksum on flash, and the time of the last read in the memory tier.
const CHECKSUM_AT: usize = 0;
const VALUE_BYTES_AT: usize = 4;
const CAS_AT: usize = 8;
const FLAGS_AT: usize = 16;
const EXPIRES_AT: usize = 20;
const STORED_AT: usize = 24;
const KEY_BYTES_AT: usize = 28;
const BITS_AT: usize = 29;
const HEADER_BYTES: usize = 30;
pub const CHUNK_OVERHEAD_BYTES: usize = HEADER_BYTES + 16;
pub const RECORD_BYTES_MIN: usize = 32;
const PURGE_BYTES: usize = 8;
/// The most that comes before a value.
pub const HEAD_BYTES_MAX: usize = CHUNK_OVERHEAD_BYTES + PURGE_BYTES + KEY_BYTES_MAX;

const STALE: u8 = 1;
const WIN_SENT: u8 = 2;
const CHUNK: u8 = 4;
/// The number of a purge comes just before the key.
const AFTER_PURGE: u8 = 8;

/// The room that a record needs to say which purge it follows.
#[inline]
pub fn purge_bytes(last_purge: PurgeId) -> usize {
    if last_purge == PurgeId::NONE { 0 } else { PURGE_BYTES }
}

/// Where the value starts, in a record with this header.
#[inline]
fn value_at(header: &[u8]) -> usize {
    let bits = header[BITS_AT];
    let fixed_bytes = if bits & CHUNK == 0 { HEADER_BYTES } else { CHUNK_OVERHEAD_BYTES };
    fixed_bytes + if bits & AFTER_PURGE == 0 { 0 } else { PURGE_BYTES } + usize::from(header[KEY_BYTES_AT])
}

/// About the room that an object takes on flash, with its header, padding and summary entry.
#[inline]
pub fn object_bytes(key: &[u8], value_bytes: usize) -> usize {
    key.len() + value_bytes + HEADER_BYTES + 16
}

/// What a shard keeps of each record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Full,
    /// Values take their room but are never written or read: the simulator's mode.
    #[cfg(feature = "internals")]
    MetadataOnly,
}

impl Contents {
    /// The part of a value that is kept.
    #[inline]
    pub fn of(self, value: &[u8]) -> &[u8] {
        if self == Self::Full { value } else { &[] }
    }
}

/// Which part of which value a record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    /// The same in all chunks of one value, and in no others.
    pub stamp: u64,
    pub total_bytes: u32,
    pub offset: u32,
}

/// A record that is yet to be written.
#[derive(Clone, Copy)]
pub struct NewRecord<'a> {
    pub meta: Meta,
    pub stored_at: UnixSeconds,
    pub chunk: Option<Chunk>,
    /// The latest purge, if one of its key was pending when it was stored.
    pub last_purge: PurgeId,
    pub key: &'a [u8],
    /// Empty in the simulator, which leaves `value_bytes` of room unwritten.
    pub value: &'a [u8],
    pub value_bytes: usize,
}

impl<'a> NewRecord<'a> {
    /// A whole value, as a command gives it.
    #[inline]
    pub fn new(
        key: &'a [u8],
        meta: Meta,
        stored_at: UnixSeconds,
        value: &'a [u8],
        value_bytes: usize,
    ) -> Self {
        Self { meta, stored_at, chunk: None, last_purge: PurgeId::NONE, key, value, value_bytes }
    }

    #[inline]
    fn key_at(&self) -> usize {
        purge_bytes(self.last_purge) + if self.chunk.is_some() { CHUNK_OVERHEAD_BYTES } else { HEADER_BYTES }
    }

    #[inline]
    pub fn value_at(&self) -> usize {
        self.key_at() + self.key.len()
    }

    /// The length of the whole value.
    pub fn total_bytes(&self) -> usize {
        self.chunk.map_or(self.value_bytes, |chunk| chunk.total_bytes as usize)
    }

    /// About the room that the whole object takes.
    #[inline]
    pub fn object_bytes(&self) -> usize {
        object_bytes(self.key, self.total_bytes())
    }

    /// The length with the padding that aligns the next record.
    #[inline]
    pub fn span(&self) -> usize {
        (self.value_at() + self.value_bytes).next_multiple_of(8)
    }

    /// Writes the record for the memory tier, at the start of `out`, and returns the bytes written.
    #[inline]
    pub fn write(&self, out: &mut [u8], accessed_at: UnixSeconds) -> usize {
        let header = &mut out[..HEADER_BYTES];
        put_u32(header, CHECKSUM_AT, accessed_at);
        put_u32(header, VALUE_BYTES_AT, self.value_bytes as u32);
        put_u32(header, STORED_AT, self.stored_at);
        header[KEY_BYTES_AT] = self.key.len() as u8;
        header[BITS_AT] = (u8::from(self.chunk.is_some()) * CHUNK)
            | (u8::from(self.last_purge != PurgeId::NONE) * AFTER_PURGE);
        Record::set_meta(header, self.meta);
        if self.last_purge != PurgeId::NONE {
            put_u64(out, self.key_at() - PURGE_BYTES, self.last_purge.0);
        }
        if let Some(chunk) = self.chunk {
            put_u64(out, HEADER_BYTES, chunk.stamp);
            put_u32(out, HEADER_BYTES + 8, chunk.total_bytes);
            put_u32(out, HEADER_BYTES + 12, chunk.offset);
        }
        let value_at = self.value_at();
        out[self.key_at()..value_at].copy_from_slice(self.key);
        out[value_at..value_at + self.value.len()].copy_from_slice(self.value);
        value_at + self.value.len()
    }

    /// Writes the record for a block, with the checksum that ties it to that block and its tag.
    pub fn write_checked(&self, out: &mut [u8], generation: u64, tag: Tag) {
        let len = self.write(out, 0);
        if self.value.len() == self.value_bytes {
            out[len..self.span()].fill(0);
        }
        let sum = checksum(generation ^ tag.bits(), &out[VALUE_BYTES_AT..len]);
        put_u32(out, CHECKSUM_AT, sum);
    }
}

/// A view of a record whose lengths fit its bytes.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    bytes: &'a [u8],
    value_at: usize,
    /// A touch may have overruled the one in the bytes.
    expires_at: UnixSeconds,
}

impl<'a> Record<'a> {
    /// All that `set_meta`, `set_expiry` and `set_accessed_at` need.
    pub const HEADER_BYTES: usize = HEADER_BYTES;

    /// Reads the record at the start of `bytes`, without checking its checksum.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.get(..HEADER_BYTES)?;
        let value_at = value_at(header);
        let bytes = bytes.get(..value_at + u32_at(header, VALUE_BYTES_AT) as usize)?;
        Some(Self { bytes, value_at, expires_at: u32_at(header, EXPIRES_AT) })
    }

    /// Reads the record at the start of `bytes` as far as its key. It knows the length of its value, but lacks it.
    pub fn parse_head(bytes: &'a [u8]) -> Option<Self> {
        let value_at = value_at(bytes.get(..HEADER_BYTES)?);
        Some(Self { bytes: bytes.get(..value_at)?, value_at, expires_at: u32_at(bytes, EXPIRES_AT) })
    }

    /// The record with the expiry of its touch, if it has had one.
    #[inline]
    pub fn touched(self, expires_at: Option<UnixSeconds>) -> Self {
        Self { expires_at: expires_at.unwrap_or(self.expires_at), ..self }
    }

    /// Only for a record that is not in a block, or has no checksum yet.
    #[inline]
    pub fn set_meta(bytes: &mut [u8], meta: Meta) {
        put_u64(bytes, CAS_AT, meta.cas);
        put_u32(bytes, FLAGS_AT, meta.flags);
        put_u32(bytes, EXPIRES_AT, meta.expires_at);
        bytes[BITS_AT] = (bytes[BITS_AT] & !(STALE | WIN_SENT))
            | (u8::from(meta.stale) * STALE)
            | (u8::from(meta.win_sent) * WIN_SENT);
    }

    /// Only for a record that is not in a block.
    pub fn set_expiry(bytes: &mut [u8], expires_at: UnixSeconds) {
        put_u32(bytes, EXPIRES_AT, expires_at);
    }

    /// Reads a record that came from the device.
    pub(super) fn parse_checked(
        bytes: &'a [u8],
        generation: u64,
        tag: Tag,
        contents: Contents,
    ) -> Option<Self> {
        let record = Self::parse(bytes)?;
        let sum = checksum(generation ^ tag.bits(), &record.written(contents)[VALUE_BYTES_AT..]);
        (sum == u32_at(bytes, CHECKSUM_AT)).then_some(record)
    }

    /// The length with its padding.
    pub fn span(&self) -> usize {
        self.bytes.len().next_multiple_of(8)
    }

    /// The bytes that a copy has to carry.
    #[inline]
    pub fn written(&self, contents: Contents) -> &'a [u8] {
        if contents == Contents::Full { self.bytes } else { &self.bytes[..self.value_at] }
    }

    #[inline]
    pub fn key(&self) -> &'a [u8] {
        &self.bytes[self.value_at - usize::from(self.bytes[KEY_BYTES_AT])..self.value_at]
    }

    #[inline]
    pub fn value(&self) -> &'a [u8] {
        &self.bytes[self.value_at..]
    }

    #[inline]
    pub fn meta(&self) -> Meta {
        let header = &self.bytes[..HEADER_BYTES];
        Meta {
            flags: u32_at(header, FLAGS_AT),
            expires_at: self.expires_at,
            cas: u64_at(header, CAS_AT),
            stale: header[BITS_AT] & STALE != 0,
            win_sent: header[BITS_AT] & WIN_SENT != 0,
        }
    }

    #[inline]
    pub fn is_expired(&self, now: UnixSeconds) -> bool {
        (1..=now).contains(&self.expires_at)
    }

    pub fn stored_at(&self) -> UnixSeconds {
        u32_at(self.bytes, STORED_AT)
    }

    /// Only for a record in the memory tier.
    #[inline]
    pub fn accessed_at(&self) -> UnixSeconds {
        u32_at(self.bytes, CHECKSUM_AT)
    }

    #[inline]
    pub fn set_accessed_at(bytes: &mut [u8], now: UnixSeconds) {
        put_u32(bytes, CHECKSUM_AT, now);
    }

    pub fn chunk(&self) -> Option<Chunk> {
        (self.bytes[BITS_AT] & CHUNK != 0).then(|| Chunk {
            stamp: u64_at(self.bytes, HEADER_BYTES),
            total_bytes: u32_at(self.bytes, HEADER_BYTES + 8),
            offset: u32_at(self.bytes, HEADER_BYTES + 12),
        })
    }

    pub fn last_purge(&self) -> PurgeId {
        match self.bytes[BITS_AT] & AFTER_PURGE {
            0 => PurgeId::NONE,
            _ => PurgeId(u64_at(self.bytes, self.value_at - self.key().len() - PURGE_BYTES)),
        }
    }

    /// As it was written, without any later touch.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Copies the record so that it outlives its place.
    pub fn copy_to<'b>(&self, buffer: &'b mut Vec<u8>, contents: Contents) -> Record<'b> {
        let (len, written) = (self.bytes.len(), self.written(contents));
        if buffer.len() < len {
            *buffer = vec![0; len];
        }
        buffer[..written.len()].copy_from_slice(written);
        Self::set_expiry(buffer, self.expires_at);
        Record { bytes: &buffer[..len], value_at: self.value_at, expires_at: self.expires_at }
    }

    /// The same as far as its key, for `parse_head`.
    pub fn copy_head_to<'b>(&self, buffer: &'b mut Vec<u8>) -> Record<'b> {
        Self { bytes: &self.bytes[..self.value_at], ..*self }.copy_to(buffer, Contents::Full)
    }

    /// The length of this record's part of the value, even if it lacks that.
    pub fn value_bytes(&self) -> usize {
        u32_at(self.bytes, VALUE_BYTES_AT) as usize
    }

    /// The length of the whole value.
    pub fn total_bytes(&self) -> usize {
        self.chunk().map_or(self.value_bytes(), |chunk| chunk.total_bytes as usize)
    }

    /// About the room that the whole object takes.
    pub fn object_bytes(&self) -> usize {
        object_bytes(self.key(), self.total_bytes())
    }

    pub fn to_new(self, contents: Contents) -> NewRecord<'a> {
        NewRecord {
            meta: self.meta(),
            stored_at: self.stored_at(),
            chunk: self.chunk(),
            last_purge: self.last_purge(),
            key: self.key(),
            value: contents.of(self.value()),
            value_bytes: self.value().len(),
        }
    }
}
