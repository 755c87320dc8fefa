//! Where the buffers for a device come from.

use super::arena::Arena;
use super::buffer::{Buffer, HUGE_PAGE_BYTES};

/// A shorter arena would have no huge page. The fault simulation has little memory, and must reach both ways.
const ARENA_BYTES_MIN: usize = if cfg!(test) { 128 << 10 } else { HUGE_PAGE_BYTES };

#[derive(Clone, Copy)]
pub struct Allocator {
    allocate: fn(usize) -> Option<Buffer>,
    takes_ordinary_memory: bool,
}

impl Allocator {
    /// For devices that can use ordinary memory.
    pub const HEAP: Self = Self { allocate: Buffer::heap, takes_ordinary_memory: true };

    /// For a device that can use only the buffers that this function makes.
    #[cfg(any(test, feature = "spdk"))]
    pub const fn only(allocate: fn(usize) -> Option<Buffer>) -> Self {
        Self { allocate, takes_ordinary_memory: false }
    }

    /// Makes a zeroed buffer, or returns `None` when memory has run out.
    pub fn allocate(self, len: usize) -> Option<Buffer> {
        (self.allocate)(len)
    }

    /// Room for many small buffers, if the device reads into those faster than into the ones from `allocate`.
    pub fn arena(self, bytes: usize) -> Option<Arena> {
        if self.takes_ordinary_memory && bytes >= ARENA_BYTES_MIN { Arena::new(bytes) } else { None }
    }
}
