//! The two words in front of each record in the memory tier.

use crate::cache::bytes::{put_u64, u64_at};
use crate::cache::entry::{Address, HITS_MAX, Tag};
use crate::cache::ids::PoolId;
use crate::policy::{Event, Placement};

#[derive(Clone, Copy)]
pub struct ItemFlag(u64);

/// What the tier knows of one record: tag, flags, new hits and pool; then flash copy and room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ItemHeader(u64, u64);

const EVENT_SHIFT: u32 = 54;
const HITS_SHIFT: u32 = 58;
const POOL_SHIFT: u32 = 60;

impl ItemHeader {
    pub const BYTES: usize = 16;
    /// Of no record.
    pub const BLANK: Self = Self(0, 0);

    pub const LIVE: ItemFlag = ItemFlag(1 << 48);
    const HAS_COPY: ItemFlag = ItemFlag(1 << 49);
    /// It has lost its flash copy for lack of room there, and needs a hit to earn another.
    pub const EVICTED: ItemFlag = ItemFlag(1 << 50);
    /// Used since it was last at the head of its ring.
    pub const REFERENCED: ItemFlag = ItemFlag(1 << 51);
    /// Written since the last sweep.
    pub const RECENTLY_WRITTEN: ItemFlag = ItemFlag(1 << 52);
    pub const ON_PROBATION: ItemFlag = ItemFlag(1 << 53);

    /// `room` is the bytes for the record, a multiple of 8.
    pub fn new(tag: Tag, pool: PoolId, room: usize) -> Self {
        Self(tag.bits() | Self::LIVE.0 | pool.bits() << POOL_SHIFT, 0).with_room(room)
    }

    #[inline]
    pub fn read(bytes: &[u8], at: usize) -> Self {
        Self(u64_at(bytes, at), u64_at(bytes, at + 8))
    }

    #[inline]
    pub fn write(self, out: &mut [u8]) {
        put_u64(out, 0, self.0);
        put_u64(out, 8, self.1);
    }

    pub fn tag(self) -> Tag {
        Tag::new(self.0)
    }

    #[inline]
    pub fn pool(self) -> PoolId {
        PoolId::from_bits(self.0 >> POOL_SHIFT)
    }

    pub fn with_pool(self, pool: PoolId) -> Self {
        Self(self.0 & !(u64::MAX << POOL_SHIFT) | pool.bits() << POOL_SHIFT, self.1)
    }

    #[inline]
    pub fn room(self) -> usize {
        (self.1 >> Address::BITS) as usize * 8
    }

    pub fn with_room(self, room: usize) -> Self {
        Self(self.0, self.1 & ((1 << Address::BITS) - 1) | (room as u64 / 8) << Address::BITS)
    }

    #[inline]
    pub fn has(self, flag: ItemFlag) -> bool {
        self.0 & flag.0 != 0
    }

    #[inline]
    pub fn with(self, flag: ItemFlag, on: bool) -> Self {
        Self(if on { self.0 | flag.0 } else { self.0 & !flag.0 }, self.1)
    }

    /// Hits that the flash queue has not been told of.
    #[inline]
    pub fn new_hits(self) -> u8 {
        (self.0 >> HITS_SHIFT) as u8 & HITS_MAX
    }

    #[inline]
    pub fn with_new_hits(self, hits: u8) -> Self {
        let mask = u64::from(HITS_MAX) << HITS_SHIFT;
        Self(self.0 & !mask | u64::from(hits.min(HITS_MAX)) << HITS_SHIFT, self.1)
    }

    /// What admission made of it.
    pub fn placement(self) -> Placement {
        if self.has(Self::ON_PROBATION) { Placement::Probation } else { Placement::Flash }
    }

    /// How the value came to be stored, as far as is known.
    #[inline]
    pub fn event(self) -> Event {
        Event::ALL[(self.0 >> EVENT_SHIFT) as usize & 7]
    }

    #[inline]
    pub fn with_event(self, event: Event) -> Self {
        debug_assert!(!event.is_read());
        Self(self.0 & !(7 << EVENT_SHIFT) | (event as u64) << EVENT_SHIFT, self.1)
    }

    /// Where the same record lies in a block.
    #[inline]
    pub fn copy(self) -> Option<Address> {
        self.has(Self::HAS_COPY).then_some(Address(self.1 & ((1 << Address::BITS) - 1)))
    }

    #[inline]
    pub fn with_copy(self, copy: Option<Address>) -> Self {
        let address = copy.map_or(0, |address| address.0);
        Self(self.0, self.1 >> Address::BITS << Address::BITS | address).with(Self::HAS_COPY, copy.is_some())
    }

    #[inline]
    pub fn bytes(self) -> usize {
        Self::BYTES + self.room()
    }
}
