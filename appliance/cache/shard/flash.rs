//! Fills blocks, seals them and gets them onto the device.

use std::borrow::Cow;
use std::rc::Rc;

use super::io::Io;
use super::{Shard, ranked};
use crate::cache::Now;
use crate::cache::blocks::{Block, State};
use crate::cache::entry::{Address, Entry, Tag};
use crate::cache::journal::Change;
use crate::cache::layout::{Draft, FlashSlot, LISTING_BYTES, Listing, TRAILER_BYTES};
use crate::cache::tier::Cell;
use crate::device::{Buffer, Operation};
use crate::queue::{BlockId, Lane, Object};

/// New objects leave these block buffers to eviction, which needs one to read into and one to write to.
const BUFFERS_FOR_EVICTION: usize = 2;

pub fn listing(tag: Tag, entry: Entry, later_piece: bool) -> Listing {
    let (continues, expires) = (entry.has(Entry::CONTINUES), entry.has(Entry::EXPIRES));
    Listing { tag, offset: 0, size: entry.size(), continues, later_piece, expires }
}

impl Shard {
    /// Writes a record to a block for the first time, unless it has to wait for a buffer.
    pub(super) fn admit(&mut self, draft: &Draft<'_>, entry: Entry, cell: Cell) -> Option<Address> {
        let (block, object) = self.block_for_new(draft.span(), draft.total_bytes(), entry, cell)?;
        let offset =
            self.blocks[block].append(draft, listing(cell.tag(), entry, cell.has(Cell::LATER_PIECE)));
        Some(self.admitted(object, block, offset, draft.span()))
    }

    pub(super) fn admit_from_tier(&mut self, address: Address, entry: Entry) -> Option<Address> {
        let (cell, draft) = (self.tier.cell(address), self.tier.record(address).to_draft(self.hollow));
        let span = draft.span();
        let (block, object) = self.block_for_new(span, draft.total_bytes(), entry, cell)?;
        let draft = self.tier.record(address).to_draft(self.hollow);
        let offset =
            self.blocks[block].append(&draft, listing(cell.tag(), entry, cell.has(Cell::LATER_PIECE)));
        Some(self.admitted(object, block, offset, span))
    }

    fn block_for_new(
        &mut self,
        span: usize,
        total_bytes: usize,
        entry: Entry,
        cell: Cell,
    ) -> Option<(BlockId, Object)> {
        // Eviction has taken the last buffer, so the room in the open blocks is all that its survivors have.
        if self.blocks.spare_buffers() == 0 {
            return None;
        }
        let hits = entry.hits().max(cell.has(Cell::PROVEN).into());
        let object = ranked(cell.tag(), entry.with_hits(hits), total_bytes);
        let lane = self.pools[cell.pool()].queue.lane_for(object);
        Some((self.open_block(cell.pool(), lane, span, BUFFERS_FOR_EVICTION)?, object))
    }

    fn admitted(&mut self, object: Object, block: BlockId, offset: u32, span: usize) -> Address {
        self.pools[usize::from(self.blocks[block].pool)].queue.insert(object, block);
        self.work.admitted_bytes += span as u64;
        self.spend(span + LISTING_BYTES);
        self.geometry.address(block, offset)
    }

    /// The lane's open block if it has room, or else a new one if that leaves `leave` buffers.
    pub(super) fn open_block(
        &mut self,
        pool: usize,
        lane: Lane,
        span: usize,
        leave: usize,
    ) -> Option<BlockId> {
        let at = usize::from(lane.0);
        match self.pools[pool].open[at] {
            Some(block) if self.blocks[block].fits(span) => return Some(block),
            Some(_) => self.seal(pool, at),
            None => {}
        }
        let buffer = self.blocks.take_buffer(leave)?;
        self.generation = self.generation.wrapping_add(1);
        let block = self.blocks.add(Block::open(pool, self.generation, self.pools[pool].name_hash, buffer));
        self.pools[pool].queue.open(block, lane);
        self.pools[pool].open[at] = Some(block);
        Some(block)
    }

    pub(super) fn seal(&mut self, pool: usize, lane: usize) {
        let Some(id) = self.pools[pool].open[lane].take() else { return };
        self.spend(self.blocks[id].gap() + TRAILER_BYTES);
        let block = &mut self.blocks[id];
        block.seal(self.hollow);
        self.governor.dead_bytes -= block.dead.memory_bytes();
        block.dead.compact(self.geometry.block_bytes, block.facts.shortest);
        self.governor.dead_bytes += block.dead.memory_bytes();
        self.blocks.any_expiring |= block.facts.expires_last != 0;
        self.pools[pool].queue.seal(id);
        self.pools[pool].blocks += 1;
        self.sealed.push_back(id);
    }

    pub(super) fn open_blocks(&self) -> impl Iterator<Item = (usize, usize, BlockId)> {
        let lanes =
            self.pools.iter().enumerate().flat_map(|(pool, it)| {
                it.open.iter().enumerate().map(move |(lane, open)| (pool, lane, *open))
            });
        lanes.filter_map(|(pool, lane, open)| Some((pool, lane, open?)))
    }

    pub(super) fn seal_all(&mut self) {
        for (pool, lane, _) in self.open_blocks().collect::<Vec<_>>() {
            self.seal(pool, lane);
        }
    }

    pub(super) fn write_sealed_blocks(&mut self, now: Now) {
        while let Some(&id) = self.sealed.front() {
            let Some((buffer, slot)) =
                self.blocks[id].buffer.clone().and_then(|buffer| Some((buffer, self.slots.take()?)))
            else {
                return;
            };
            self.sealed.pop_front();
            self.work.block_writes += 1;
            let io = Io::Block { id, generation: self.blocks[id].facts.generation, slot };
            let operation = Operation::Write { buffer, durable: self.keeps_data() };
            self.submit(io, self.geometry.slot_offset(slot), self.geometry.block_bytes, operation, now);
        }
    }

    pub(super) fn block_was_written(
        &mut self,
        id: BlockId,
        generation: u64,
        slot: FlashSlot,
        buffer: Rc<Buffer>,
        succeeded: bool,
    ) {
        self.blocks.release(buffer);
        // A flush may have dropped the block meanwhile.
        let is_wanted =
            self.blocks[id].state == State::Sealed && self.blocks[id].facts.generation == generation;
        if !succeeded {
            self.slots.retire(slot);
            self.journal.append(&Change::Retire(slot));
            self.spend(self.geometry.block_bytes);
            self.sealed.extend(is_wanted.then_some(id));
            return;
        }
        if !is_wanted {
            return self.slots.release(slot);
        }
        let block = &mut self.blocks[id];
        (block.state, block.slot) = (State::Stored, Some(slot));
        self.victims.note_dead(block, self.geometry.block_bytes);
        if let Some(buffer) = block.buffer.take() {
            self.blocks.release(buffer);
        }
        if self.journal.is_recording() {
            let block = &self.blocks[id];
            let after = self.pools[usize::from(block.pool)]
                .queue
                .blocks_behind(id)
                .find_map(|behind| self.blocks[behind].slot);
            self.journal.append(&Change::Block {
                slot,
                after,
                facts: block.facts,
                dead: Cow::Borrowed(&block.dead),
            });
            self.journal.hurry();
        }
    }
}
