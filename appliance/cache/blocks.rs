//! The table of a shard's blocks, and the buffers that hold some of them in memory.

use std::ops::{Index, IndexMut};
use std::rc::Rc;

use super::command::UnixSeconds;
use super::dead::DeadSet;
use super::entry::Entry;
use super::journal::BlockFacts;
use super::layout::{BlockOffset, Draft, FlashSlot, LISTING_BYTES, List, Listing, TRAILER_BYTES};
use super::region::prefetch;
use crate::device::Buffer;
use crate::queue::BlockId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Unused,
    /// Taking records, in memory.
    Open,
    /// Full, and waiting for a slot or for its write.
    Sealed,
    /// On flash and in the journal.
    Stored,
    /// Chosen to go, though a crash could still bring it back.
    Leaving,
    /// Gone from the journal for good. Its objects are being moved or evicted.
    Draining,
}

#[derive(Default)]
pub struct Block {
    pub state: State,
    pub pool: u8,
    pub facts: BlockFacts,
    pub slot: Option<FlashSlot>,
    pub buffer: Option<Rc<Buffer>>,
    /// Where the next record of an open block goes.
    used: u32,
    /// By [`charge`].
    pub live_bytes: u32,
    expiring_bytes: u32,
    pub dead: DeadSet,
}

/// The room that an object takes in a block, as its index entry tells it.
#[inline]
pub fn charge(entry: Entry) -> u32 {
    (entry.size().bytes() + LISTING_BYTES) as u32
}

impl Block {
    pub fn open(pool: usize, generation: u64, pool_name: u64, buffer: Buffer) -> Self {
        let facts = BlockFacts { generation, pool_name, shortest: u32::MAX, ..BlockFacts::default() };
        Self { state: State::Open, pool: pool as u8, facts, buffer: Some(Rc::new(buffer)), ..Self::default() }
    }

    pub fn stored(pool: usize, slot: FlashSlot, facts: BlockFacts) -> Self {
        Self { state: State::Stored, pool: pool as u8, facts, slot: Some(slot), ..Self::default() }
    }

    /// Whether a crash could bring back its records.
    pub fn is_journalled(&self) -> bool {
        matches!(self.state, State::Stored | State::Leaving)
    }

    /// The bytes between an open block's records and its list.
    pub fn gap(&self) -> usize {
        let taken = self.used as usize + self.facts.records as usize * LISTING_BYTES + TRAILER_BYTES;
        self.buffer.as_ref().map_or(0, |buffer| buffer.len() - taken)
    }

    pub fn fits(&self, span: usize) -> bool {
        span + LISTING_BYTES <= self.gap()
    }

    /// Adds a record that fits, and its listing with the offset filled in.
    pub fn append(&mut self, draft: &Draft<'_>, listing: Listing) -> BlockOffset {
        let offset = self.used;
        let bytes = self.buffer.as_mut().and_then(Rc::get_mut).expect("an open block owns its buffer");
        draft.write_checked(&mut bytes[offset as usize..], self.facts.generation, listing.tag);
        Listing { offset, ..listing }.write(bytes, self.facts.records);
        self.used += draft.span() as u32;
        [0, 56].into_iter().for_each(|ahead| prefetch(bytes, self.used as usize + ahead));
        self.facts.records += 1;
        self.facts.shortest = self.facts.shortest.min(draft.span() as u32);
        self.facts.expires_last = self.facts.expires_last.max(draft.meta.expires_at);
        self.add_live(listing.entry());
        offset
    }

    pub fn seal(&mut self, hollow: bool) {
        let (start, gap) = (self.used as usize, self.gap());
        let bytes = self.buffer.as_mut().and_then(Rc::get_mut).expect("an open block owns its buffer");
        if !hollow {
            bytes[start..start + gap].fill(0);
        }
        List::finish(bytes, self.facts.generation, self.facts.records);
        self.state = State::Sealed;
    }

    pub fn add_live(&mut self, entry: Entry) {
        self.live_bytes = self.live_bytes.saturating_add(charge(entry));
        self.expiring_bytes =
            self.expiring_bytes.saturating_add(charge(entry) * u32::from(entry.has(Entry::EXPIRES)));
    }

    pub fn subtract_live(&mut self, entry: Entry) {
        self.live_bytes = self.live_bytes.saturating_sub(charge(entry));
        self.expiring_bytes =
            self.expiring_bytes.saturating_sub(charge(entry) * u32::from(entry.has(Entry::EXPIRES)));
    }

    /// All its expiring records have expired.
    pub fn has_lapsed(&self, now: UnixSeconds) -> bool {
        (1..=now).contains(&self.facts.expires_last)
    }

    /// Live bytes, less those known to have expired.
    pub fn useful_bytes(&self, now: UnixSeconds) -> u32 {
        self.live_bytes.saturating_sub(if self.has_lapsed(now) { self.expiring_bytes } else { 0 })
    }
}

pub struct Blocks {
    table: Vec<Block>,
    free_ids: Vec<BlockId>,
    buffers: Vec<Buffer>,
    /// Some block has held a record that expires.
    pub any_expiring: bool,
}

impl Blocks {
    pub fn new(slots: u32) -> Self {
        Self {
            table: Vec::with_capacity(slots as usize),
            free_ids: Vec::new(),
            buffers: Vec::new(),
            any_expiring: false,
        }
    }

    pub fn add(&mut self, block: Block) -> BlockId {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.table.reserve_exact(if self.table.len() == self.table.capacity() { 16 } else { 0 });
            self.table.push(Block::default());
            BlockId(self.table.len() as u32 - 1)
        });
        self[id] = block;
        id
    }

    /// Frees the block's id and buffer, and returns the rest.
    pub fn remove(&mut self, id: BlockId) -> Block {
        self.free_ids.push(id);
        let mut block = std::mem::take(&mut self[id]);
        if let Some(buffer) = block.buffer.take() {
            self.release(buffer);
        }
        block
    }

    pub fn iter(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        (0..).map(BlockId).zip(&self.table).filter(|(_, block)| block.state != State::Unused)
    }

    pub fn spare_buffers(&self) -> usize {
        self.buffers.len()
    }

    /// A buffer, unless that would leave fewer than `leave`.
    pub fn take_buffer(&mut self, leave: usize) -> Option<Buffer> {
        if self.buffers.len() > leave { self.buffers.pop() } else { None }
    }

    pub fn give_buffer(&mut self, buffer: Buffer) {
        self.buffers.push(buffer);
    }

    /// The last holder of a shared buffer to call this returns it.
    pub fn release(&mut self, buffer: Rc<Buffer>) {
        self.buffers.extend(Rc::into_inner(buffer));
    }
}

impl Index<BlockId> for Blocks {
    type Output = Block;

    #[inline]
    fn index(&self, id: BlockId) -> &Block {
        &self.table[id.0 as usize]
    }
}

impl IndexMut<BlockId> for Blocks {
    #[inline]
    fn index_mut(&mut self, id: BlockId) -> &mut Block {
        &mut self.table[id.0 as usize]
    }
}
