//! A journal page: the same header and payload twice.
//!
//! Damage to the last page written looks just like a write that never finished, and would bring back what
//! that page had deleted. The second copy is what lets such a page survive.

use crate::cache::bytes::{checksum, put_u32, put_u64, u32_at, u64_at};
use crate::cache::command::UnixSeconds;
use crate::cache::layout::PAGE_BYTES;

const COPY_BYTES: usize = PAGE_BYTES / 2;
const HEADER_BYTES: usize = 32;
pub const PAYLOAD_BYTES: usize = COPY_BYTES - HEADER_BYTES;
/// The most pages in one write.
pub const WRITE_PAGES_MAX: u32 = 128;

/// The pages that a half may use after a checkpoint of this many, if it has them.
pub fn page_limit(checkpoint_pages: u32) -> u32 {
    checkpoint_pages.saturating_mul(4).saturating_add(256)
}

/// Names one use of a half. The number orders uses, and the nonce tells apart two attempts at one number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    pub number: u64,
    pub nonce: u32,
}

#[derive(Clone, Copy)]
pub struct Page<'a> {
    pub epoch: Epoch,
    pub index: u32,
    /// The first page of the write that carried this one. Every page before that was durable.
    pub write_start: u32,
    pub written_at: UnixSeconds,
    pub payload: &'a [u8],
}

impl<'a> Page<'a> {
    pub fn write(&self, out: &mut [u8], salt: u64) {
        put_u32(out, 4, self.epoch.nonce);
        put_u64(out, 8, self.epoch.number);
        put_u32(out, 16, self.index);
        put_u32(out, 20, self.write_start);
        put_u32(out, 24, self.written_at);
        put_u32(out, 28, self.payload.len() as u32);
        let end = HEADER_BYTES + self.payload.len();
        out[HEADER_BYTES..end].copy_from_slice(self.payload);
        out[end..COPY_BYTES].fill(0);
        let sum = checksum(salt, &out[4..end]);
        put_u32(out, 0, sum);
        out.copy_within(..COPY_BYTES, COPY_BYTES);
    }

    /// The page, if either copy is intact and belongs at `index`. Of two that differ, the newer.
    pub fn parse(bytes: &'a [u8], index: u32, salt: u64) -> Option<Self> {
        let intact = bytes.chunks_exact(COPY_BYTES).filter_map(|copy| {
            let payload = copy.get(HEADER_BYTES..HEADER_BYTES + u32_at(copy, 28) as usize)?;
            let page = Self {
                epoch: Epoch { number: u64_at(copy, 8), nonce: u32_at(copy, 4) },
                index: u32_at(copy, 16),
                write_start: u32_at(copy, 20),
                written_at: u32_at(copy, 24),
                payload,
            };
            let sum = checksum(salt, &copy[4..HEADER_BYTES + payload.len()]);
            (sum == u32_at(copy, 0) && page.index == index && page.epoch.number > 0).then_some(page)
        });
        intact.max_by_key(|page| page.epoch.number)
    }
}
