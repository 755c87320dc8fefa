//! The bytes of a shard's blocks, as `docs/format.md` specifies them. Readers trust nothing that they read.

mod geometry;
mod list;
mod record;

pub use geometry::{BlockOffset, FlashSlot, Geometry, PAGE_BYTES};
pub use list::{LISTING_BYTES, List, Listing, TRAILER_BYTES};
pub use record::{Draft, Piece, RECORD_BYTES_MIN, Record};
