//! The list of a block's records. It grows down from the trailer at the block's end, so that recovery and
//! eviction can read it without the values.

use super::BlockOffset;
use crate::cache::bytes::{checksum, put_u32, put_u64, u32_at, u64_at};
use crate::cache::entry::{Entry, SizeCode, Tag};

pub const LISTING_BYTES: usize = 12;
/// Generation, number of records and checksum.
pub const TRAILER_BYTES: usize = 16;

const CONTINUES: u64 = 1 << 58;
const LATER_PIECE: u64 = 1 << 59;
const EXPIRES: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listing {
    pub tag: Tag,
    pub offset: BlockOffset,
    pub size: SizeCode,
    pub continues: bool,
    /// Not the first piece of its value.
    pub later_piece: bool,
    pub expires: bool,
}

impl Listing {
    /// Writes the block's listing number `position`.
    pub fn write(&self, block: &mut [u8], position: u32) {
        let at = block.len() - TRAILER_BYTES - (position as usize + 1) * LISTING_BYTES;
        let flags = (u64::from(self.continues) * CONTINUES)
            | (u64::from(self.later_piece) * LATER_PIECE)
            | (u64::from(self.expires) * EXPIRES);
        put_u64(block, at, self.tag.bits() | self.size.bits() << 48 | flags);
        put_u32(block, at + 8, self.offset);
    }

    /// The index entry, less its address.
    pub fn entry(&self) -> Entry {
        Entry::BLANK
            .with_size(self.size)
            .with(Entry::CONTINUES, self.continues)
            .with(Entry::EXPIRES, self.expires)
    }
}

#[derive(Clone, Copy)]
pub struct List<'a>(&'a [u8]);

impl<'a> List<'a> {
    /// Completes a block whose listings are written.
    pub fn finish(block: &mut [u8], generation: u64, records: u32) {
        let end = block.len();
        put_u64(block, end - TRAILER_BYTES, generation);
        put_u32(block, end - 8, records);
        let start = end - TRAILER_BYTES - records as usize * LISTING_BYTES;
        let sum = checksum(generation, &block[start..end - 4]);
        put_u32(block, end - 4, sum);
    }

    /// The list at the end of `tail`, which ends where the block does, without any check of its contents.
    pub fn parse(tail: &'a [u8]) -> Option<Self> {
        let end = tail.len().checked_sub(TRAILER_BYTES)?;
        let start = end.checked_sub(u32_at(tail, end + 8) as usize * LISTING_BYTES)?;
        Some(Self(&tail[start..end]))
    }

    /// The list, if it is intact, belongs to this generation and points only inside the block.
    pub fn parse_checked(tail: &'a [u8], generation: u64, block_bytes: usize) -> Option<Self> {
        let list = Self::parse(tail)?;
        let end = tail.len();
        let records_end = block_bytes.checked_sub(list.bytes())?;
        let intact = u64_at(tail, end - TRAILER_BYTES) == generation
            && u32_at(tail, end - 4) == checksum(generation, &tail[end - list.bytes()..end - 4])
            && list.iter().all(|listing| listing.offset % 8 == 0 && (listing.offset as usize) < records_end);
        intact.then_some(list)
    }

    /// With the trailer.
    pub fn bytes(&self) -> usize {
        self.0.len() + TRAILER_BYTES
    }

    pub fn count(&self) -> usize {
        self.0.len() / LISTING_BYTES
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<Listing> {
        let at = self.0.len().checked_sub((position + 1) * LISTING_BYTES)?;
        let word = u64_at(self.0, at);
        Some(Listing {
            tag: Tag::new(word),
            offset: u32_at(self.0, at + 8),
            size: SizeCode::from_bits(word >> 48),
            continues: word & CONTINUES != 0,
            later_piece: word & LATER_PIECE != 0,
            expires: word & EXPIRES != 0,
        })
    }

    /// In the order of the records.
    pub fn iter(self) -> impl Iterator<Item = Listing> + 'a {
        (0..).map_while(move |position| self.get(position))
    }
}
