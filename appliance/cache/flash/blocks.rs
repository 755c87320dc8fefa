//! A shard's blocks in their pools' queues, with the buffers that hold some of them in memory.
//!
//! This is the one place where a block or a queue changes, so the two agree: a queue counts exactly the live
//! bytes of its pool's blocks. It knows nothing of the device or the journal.

use std::collections::VecDeque;
use std::ops::Index;
use std::sync::Arc;

use super::block::{Block, State, charge};
use super::block_set::BlockSet;
use super::totals::Totals;
use crate::cache::command::UnixSeconds;
use crate::cache::entry::{Address, Entry, HITS_MAX, Tag};
use crate::cache::expiry::Touch;
use crate::cache::ids::{PerPool, PoolId};
use crate::cache::journal::LoggedBlock;
use crate::cache::layout::{
    BlockOffset, Contents, FlashSlot, Geometry, NewRecord, SUMMARY_ENTRY_BYTES, TRAILER_BYTES,
};
use crate::cache::settings::{PoolSettings, Strategy};
use crate::cache::setup::ShardSetup;
use crate::device::Buffer;
use crate::policy::{Rating, Standing};
use crate::queue::{BlockId, InsertionPoint, Object, Place, Queue, QueueShape, Removal, VirtualBlockId};

/// New objects leave these buffers to reclaiming, which needs one to read into and one to write to.
const BUFFERS_FOR_RECLAIMING: usize = 2;

pub const BLOCKS_PER_STEP_MAX: usize = 1024;

/// For work that visits every block. A small device's goes in several steps too, so that it is no other case.
pub fn blocks_per_step(geometry: &Geometry) -> usize {
    (geometry.slots as usize / 4).clamp(1, BLOCKS_PER_STEP_MAX)
}

/// A live record in a block, with its index entry.
#[derive(Clone, Copy)]
pub struct FlashCopy {
    pub tag: Tag,
    pub entry: Entry,
    pub address: Address,
}

/// A record that a start has found, and that is not dead.
pub struct RecoveredRecord {
    pub tag: Tag,
    pub offset: BlockOffset,
    /// Without its address.
    pub entry: Entry,
    pub touch: Option<Touch>,
}

struct PoolBlocks {
    name_hash: u64,
    share: f64,
    /// It opens no more blocks, and its rewritten records go to the default pool.
    is_removed: bool,
    shape: QueueShape,
    queue: Queue,
    /// The open block of each insertion point.
    open: Vec<Option<BlockId>>,
    /// Sealed, and not yet on their way out.
    sealed: usize,
}

impl PoolBlocks {
    fn new(name_hash: u64, share: f64, shape: QueueShape) -> Self {
        let queue = Queue::new(shape);
        Self {
            name_hash,
            share,
            is_removed: false,
            shape,
            open: vec![None; queue.points()],
            queue,
            sealed: 0,
        }
    }

    fn of(settings: &PoolSettings, geometry: &Geometry, points: usize) -> Self {
        Self::new(name_hash(settings), settings.share, queue_shape(&settings.strategy, geometry, points))
    }
}

fn name_hash(settings: &PoolSettings) -> u64 {
    xxhash_rust::xxh3::xxh3_64(settings.name.as_bytes())
}

fn queue_shape(strategy: &Strategy, geometry: &Geometry, points: usize) -> QueueShape {
    QueueShape {
        kind: strategy.queue,
        policy: strategy.policy,
        theta: strategy.theta,
        points,
        capacity_bytes: geometry.flash_bytes(),
        block_bytes: geometry.block_bytes,
    }
}

pub struct Blocks {
    geometry: Geometry,
    contents: Contents,
    table: Vec<Block>,
    free_ids: Vec<BlockId>,
    /// What `clear` has left to `clear_some`.
    dropped_tables: Vec<Vec<Block>>,
    dropped_queues: Vec<Queue>,
    buffers: Vec<Buffer>,
    /// This many buffers are to be freed, as they can be spared.
    surplus_buffers: usize,
    pools: PerPool<PoolBlocks>,
    /// Sealed blocks whose write has not started.
    unwritten: VecDeque<BlockId>,
    generation: u64,
    totals: Totals,
    /// The sparse blocks, so that the search for one need not look at the rest.
    wasteful: BlockSet,
    filled_bytes: u64,
    /// The next block whose expiries are reviewed.
    review_cursor: usize,
}

/// An object as its queue sees it when it does not rank it.
#[inline]
fn unranked(tag: Tag, entry: Entry) -> Object {
    let bytes = charge(entry);
    Object { id: tag.bits(), bytes, weight: bytes, hits: entry.hits(), rating: Rating::LRU }
}

#[inline]
fn ranked(tag: Tag, entry: Entry, Standing { hits, bytes, rating }: Standing) -> Object {
    let object = unranked(tag, entry);
    Object { weight: object.bytes.max(bytes as u32), hits, rating: rating.unwrap_or(Rating::LRU), ..object }
}

impl Blocks {
    /// No earlier block may have had a generation soon after `generation`.
    pub fn new(setup: &ShardSetup<'_>, generation: u64) -> Self {
        let geometry = setup.geometry;
        let pool = |settings: &PoolSettings| PoolBlocks::of(settings, &geometry, setup.memory.sections);
        Self {
            geometry,
            contents: setup.contents,
            table: Vec::with_capacity(geometry.slots as usize),
            free_ids: Vec::new(),
            dropped_tables: Vec::new(),
            dropped_queues: Vec::new(),
            buffers: Vec::new(),
            surplus_buffers: 0,
            pools: setup.settings.all_pools().map(pool),
            unwritten: VecDeque::new(),
            generation,
            totals: Totals::default(),
            wasteful: BlockSet::default(),
            filled_bytes: 0,
            review_cursor: 0,
        }
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub fn iter(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        (0..).map(BlockId).zip(&self.table).filter(|(_, block)| block.state() != State::Unused)
    }

    /// The stored blocks that are sparse, from this id up.
    pub fn wasteful_from(&self, first: u32) -> impl Iterator<Item = BlockId> {
        self.wasteful.iter_from(first)
    }

    /// Every block's id is below this.
    pub fn id_limit(&self) -> u32 {
        self.table.len() as u32
    }

    /// The block, unless it has gone.
    pub fn find(&self, id: BlockId, generation: u64) -> Option<&Block> {
        self.table
            .get(id.0 as usize)
            .filter(|block| block.state() != State::Unused && block.info().generation == generation)
    }

    #[inline]
    pub fn holding(&self, address: Address) -> &Block {
        &self[self.geometry.locate(address).0]
    }

    pub fn pools(&self) -> impl Iterator<Item = PoolId> + Clone + use<> {
        self.pools.ids()
    }

    /// Blocks of a pool that no longer exists go to the default pool.
    pub fn pool_named(&self, name_hash: u64) -> PoolId {
        self.pools().find(|&pool| self.pools[pool].name_hash == name_hash).unwrap_or(PoolId::DEFAULT)
    }

    pub fn queue(&self, pool: PoolId) -> &Queue {
        &self.pools[pool].queue
    }

    pub fn share(&self, pool: PoolId) -> f64 {
        self.pools[pool].share
    }

    /// Takes the settings for each pool, or none for one that is removed. A queue that changes seals its blocks.
    pub fn set_pools(&mut self, pools: &PerPool<Option<PoolSettings>>, points: usize) {
        for id in pools.ids() {
            let Some(settings) = &pools[id] else {
                self.seal_pool(id);
                (self.pools[id].share, self.pools[id].is_removed) = (0.0, true);
                continue;
            };
            if self.pools().all(|known| known != id) {
                self.pools.push(PoolBlocks::of(settings, &self.geometry, points));
            }
            let shape = queue_shape(&settings.strategy, &self.geometry, points);
            if shape != self.pools[id].shape {
                self.seal_pool(id);
                let pool = &mut self.pools[id];
                pool.queue.reshape(std::mem::replace(&mut pool.shape, shape), shape);
                pool.open = vec![None; pool.queue.points()];
            }
            let pool = &mut self.pools[id];
            (pool.name_hash, pool.share, pool.is_removed) = (name_hash(settings), settings.share, false);
        }
    }

    pub fn removed_pools(&self) -> usize {
        self.pools.iter().filter(|pool| pool.is_removed).count()
    }

    /// The pool that takes this one's rewritten records.
    fn heir(&self, pool: PoolId) -> PoolId {
        if self.pools[pool].is_removed { PoolId::DEFAULT } else { pool }
    }

    /// The pool's blocks that are sealed, and not yet on their way out.
    pub fn sealed_count(&self, pool: PoolId) -> usize {
        self.pools[pool].sealed
    }

    pub fn open_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.pools.iter().flat_map(|pool| pool.open.iter().flatten().copied())
    }

    /// The sealed blocks whose write has not started, oldest first.
    #[inline]
    pub fn unwritten(&self) -> &VecDeque<BlockId> {
        &self.unwritten
    }

    pub fn live_bytes(&self) -> u64 {
        self.pools.iter().map(|pool| pool.queue.bytes()).sum()
    }

    #[inline]
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// All the room ever taken in blocks, padding included, which is what they will cost in writes.
    pub fn filled_bytes(&self) -> u64 {
        self.filled_bytes
    }

    /// Lets the next blocks in turn notice which of their records have expired.
    pub fn review_expiry(&mut self, now: UnixSeconds) {
        const BLOCKS_PER_REVIEW: usize = 2048;
        const TOUCHES_PER_REVIEW: usize = 50_000;
        let mut touches = 0;
        for _ in 0..if self.totals.expiring > 0 { self.table.len().min(BLOCKS_PER_REVIEW) } else { 0 } {
            self.review_cursor = (self.review_cursor + 1) % self.table.len();
            touches += self.update(BlockId(self.review_cursor as u32), |block| block.review_expiry(now));
            if touches > TOUCHES_PER_REVIEW {
                break;
            }
        }
    }

    /// The memory that SIPQ's exact queues take.
    pub fn exact_queue_bytes(&self) -> usize {
        let queues = self.pools.iter().map(|pool| &pool.queue).chain(&self.dropped_queues);
        queues.map(Queue::object_memory_bytes).sum()
    }

    pub fn limit_exact_queues(&mut self, bytes: usize) {
        let each = bytes / self.pools.count();
        self.pools.iter_mut().for_each(|pool| pool.queue.limit_object_memory(each));
    }

    /// Takes a step towards that limit. Returns false once they are within it.
    pub fn shed_exact_queues(&mut self) -> bool {
        self.pools.iter_mut().any(|pool| pool.queue.shed_object_memory())
    }

    #[inline]
    pub fn has_spare_buffer(&self) -> bool {
        !self.buffers.is_empty()
    }

    pub fn take_buffer(&mut self) -> Option<Buffer> {
        self.buffers.pop()
    }

    pub fn give_buffer(&mut self, buffer: Buffer) {
        self.buffers.push(buffer);
        self.retire_buffers(0);
    }

    /// Frees this many more buffers, each once reclaiming can do without it.
    pub fn retire_buffers(&mut self, count: usize) {
        self.surplus_buffers += count;
        while self.surplus_buffers > 0 && self.buffers.len() > BUFFERS_FOR_RECLAIMING {
            self.buffers.pop();
            self.surplus_buffers -= 1;
        }
    }

    /// The last holder of a shared buffer to call this returns it.
    pub fn release(&mut self, buffer: Arc<Buffer>) {
        Arc::into_inner(buffer).into_iter().for_each(|buffer| self.give_buffer(buffer));
    }

    /// Every change to a block goes through here, which keeps the totals. Others use it only for changes that
    /// leave the block's live records and its place in the queue alone.
    #[inline]
    pub(super) fn update<T>(&mut self, id: BlockId, change: impl FnOnce(&mut Block) -> T) -> T {
        let (block, block_bytes) = (&mut self.table[id.0 as usize], self.geometry.block_bytes);
        let old = Totals::of(block, block_bytes);
        let result = change(block);
        let new = Totals::of(block, block_bytes);
        if old.has_waste() != new.has_waste() {
            self.wasteful.toggle(id);
        }
        self.totals.replace(old, new);
        result
    }

    fn add(&mut self, block: Block) -> BlockId {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.table.reserve_exact(if self.table.len() == self.table.capacity() { 16 } else { 0 });
            self.table.push(Block::default());
            BlockId(self.table.len() as u32 - 1)
        });
        self.update(id, |place| *place = block);
        id
    }

    fn place(&self, copy: FlashCopy) -> Place {
        Place { block: self.geometry.locate(copy.address).0, virtual_block: copy.entry.virtual_block() }
    }

    /// Adds a record for the first time, unless it has to wait for a buffer or for leave to open a block.
    pub fn append(
        &mut self,
        record: &NewRecord<'_>,
        pool: PoolId,
        (tag, entry): (Tag, Entry),
        standing: Standing,
        may_open: bool,
    ) -> Option<Address> {
        // Reclaiming has taken the last buffer, so the room in the open blocks is all that its survivors have.
        if !self.has_spare_buffer() {
            return None;
        }
        let object = ranked(tag, entry, standing);
        let point = self.pools[pool].queue.point_for(object);
        let may_open = may_open && self.buffers.len() > BUFFERS_FOR_RECLAIMING;
        let block = self.open_block(pool, point, record.span(), may_open)?;
        self.pools[pool].queue.insert(object, block);
        Some(self.fill(block, record, tag, entry))
    }

    /// The room in the open block that a new object would join.
    pub fn gap_for(&self, pool: PoolId, tag: Tag, entry: Entry, standing: Standing) -> usize {
        let point = self.pools[pool].queue.point_for(ranked(tag, entry, standing));
        self.pools[pool].open[usize::from(point.0)].map_or(0, |block| self[block].gap())
    }

    fn fill(&mut self, block: BlockId, record: &NewRecord<'_>, tag: Tag, entry: Entry) -> Address {
        let offset = self.update(block, |block| block.append(record, tag, entry));
        self.filled_bytes += (record.span() + SUMMARY_ENTRY_BYTES) as u64;
        self.geometry.address(block, offset)
    }

    /// The insertion point's open block if it has room, or else a new one if that is allowed and a buffer is free.
    fn open_block(
        &mut self,
        pool: PoolId,
        point: InsertionPoint,
        span: usize,
        may_open: bool,
    ) -> Option<BlockId> {
        let at = usize::from(point.0);
        match self.pools[pool].open[at] {
            Some(block) if self[block].fits(span) => return Some(block),
            Some(_) => self.seal(pool, at),
            None => {}
        }
        let buffer = if may_open { self.buffers.pop()? } else { return None };
        self.generation = self.generation.wrapping_add(1);
        let block = self.add(Block::open(pool, self.generation, self.pools[pool].name_hash, buffer));
        self.pools[pool].queue.open(block, point);
        self.pools[pool].open[at] = Some(block);
        Some(block)
    }

    /// An open block in which a record of a draining block would keep its rank.
    pub fn block_at_rank_of(&mut self, copy: FlashCopy, span: usize, may_open: bool) -> Option<BlockId> {
        let own = self.holding(copy.address).pool();
        let pool = self.heir(own);
        let point = match pool == own {
            true => self.queue(pool).point_of(self.place(copy)),
            false => self.queue(pool).point_for(unranked(copy.tag, copy.entry)),
        };
        self.open_block(pool, point, span, may_open)
    }

    pub fn any_open_block_with_room(&self, pool: PoolId, span: usize) -> Option<BlockId> {
        self.pools[self.heir(pool)].open.iter().flatten().copied().find(|&block| self[block].fits(span))
    }

    /// Moves a record of a draining block into an open one, after which it has no virtual block.
    pub fn relocate(&mut self, copy: FlashCopy, record: &NewRecord<'_>, to: BlockId) -> Address {
        let (from, pool) = (self.place(copy), self[to].pool());
        let (_, offset) = self.geometry.locate(copy.address);
        debug_assert!(self[from.block].state() >= State::Leaving);
        self.update(from.block, |block| block.subtract_live(offset, copy.entry));
        let (object, old_pool) = (unranked(copy.tag, copy.entry), self[from.block].pool());
        if pool == old_pool {
            self.pools[pool].queue.moved(object, from, to);
        } else {
            self.pools[old_pool].queue.remove(object, from, Removal::InPlace);
            self.pools[pool].queue.insert(object, to);
        }
        self.fill(to, record, copy.tag, copy.entry)
    }

    pub fn invalidate(&mut self, copy: FlashCopy, removal: Removal) {
        let ((id, offset), block_bytes) = (self.geometry.locate(copy.address), self.geometry.block_bytes);
        let (pool, place) = (self[id].pool(), self.place(copy));
        self.pools[pool].queue.remove(unranked(copy.tag, copy.entry), place, removal);
        self.update(id, |block| {
            block.subtract_live(offset, copy.entry);
            block.mark_dead(offset, block_bytes);
        });
    }

    /// Tells the queue of one hit, which `standing` includes, and returns the entry as it now is.
    pub fn record_hit(&mut self, copy: FlashCopy, standing: Standing) -> Entry {
        let (pool, place, entry) = (self.holding(copy.address).pool(), self.place(copy), copy.entry);
        let queue = &mut self.pools[pool].queue;
        if entry.hits() == HITS_MAX && place.virtual_block != VirtualBlockId::NONE && !queue.heeds_every_hit()
        {
            return entry;
        }
        let entry = entry.with_hits(standing.hits);
        entry.with_virtual_block(queue.hit(ranked(copy.tag, entry, standing), place))
    }

    /// Whether an object of an evicted block has earned a rewrite.
    pub fn survives(&self, copy: FlashCopy) -> bool {
        let queue = self.queue(self.holding(copy.address).pool());
        queue.survives(unranked(copy.tag, copy.entry), self.place(copy))
    }

    fn seal(&mut self, pool: PoolId, point: usize) {
        let Some(id) = self.pools[pool].open[point].take() else { return };
        self.filled_bytes += (self[id].gap() + TRAILER_BYTES) as u64;
        let (contents, geometry) = (self.contents, self.geometry);
        self.update(id, |block| block.seal(contents, &geometry));
        self.enter_queue(id);
        self.unwritten.push_back(id);
    }

    fn enter_queue(&mut self, id: BlockId) {
        let pool = self[id].pool();
        self.pools[pool].queue.seal(id);
        self.pools[pool].sealed += 1;
    }

    fn seal_pool(&mut self, pool: PoolId) {
        (0..self.pools[pool].open.len()).for_each(|point| self.seal(pool, point));
    }

    pub fn seal_all(&mut self) {
        self.pools().for_each(|pool| self.seal_pool(pool));
    }

    /// Takes the block at this place among the unwritten, and returns its bytes. `store` or `write_again` has to
    /// follow.
    pub fn start_last_write(&mut self, at: usize) -> Arc<Buffer> {
        let id = self.unwritten.remove(at).expect("the caller has seen it there");
        self.update(id, Block::start_write);
        Arc::clone(self[id].buffer().expect("a sealed block is in memory"))
    }

    pub fn write_again(&mut self, id: BlockId) {
        self.unwritten.push_back(id);
    }

    pub fn store(&mut self, id: BlockId) {
        let block_bytes = self.geometry.block_bytes;
        let buffer = self.update(id, |block| block.store(block_bytes));
        buffer.into_iter().for_each(|buffer| self.release(buffer));
    }

    /// The stored block of at least `records_min` that is nearest the tail of a pool's queue, which is then
    /// taken to be full.
    pub fn tail(&mut self, pool: PoolId, records_min: u32) -> Option<BlockId> {
        let is_eligible =
            |block: &Block| block.state() == State::Stored && block.info().records >= records_min;
        self.pools[pool].queue.victim(|id| is_eligible(&self.table[id.0 as usize]))
    }

    /// Takes a stored block out of its queue's order.
    pub fn start_leaving(&mut self, id: BlockId) {
        self.update(id, |block| block.enter(State::Leaving));
        let pool = self[id].pool();
        self.pools[pool].queue.detach(id);
        self.pools[pool].sealed -= 1;
    }

    /// Gives a leaving block a copy in memory, or takes it away.
    pub fn replace_copy(&mut self, id: BlockId, copy: Option<Arc<Buffer>>) {
        self.update(id, |block| block.replace_copy(copy)).into_iter().for_each(|old| self.release(old));
    }

    /// Frees a drained block's id and buffer, and returns any slot that it still had.
    pub fn remove(&mut self, id: BlockId) -> Option<FlashSlot> {
        debug_assert!(self[id].state() == State::Freed && self[id].live_bytes() == 0);
        self.free_ids.push(id);
        let block = self.update(id, std::mem::take);
        self.dismantle(block)
    }

    fn dismantle(&mut self, block: Block) -> Option<FlashSlot> {
        let (slot, buffer) = block.into_parts();
        buffer.into_iter().for_each(|buffer| self.release(buffer));
        slot
    }

    /// Forgets every block. Their slots and buffers come back from `clear_some`.
    pub fn clear(&mut self) {
        for pool in self.pools.iter_mut() {
            let empty = PoolBlocks::new(pool.name_hash, pool.share, pool.shape);
            let mut queue =
                std::mem::replace(pool, PoolBlocks { is_removed: pool.is_removed, ..empty }).queue;
            queue.limit_object_memory(0);
            self.dropped_queues.extend((queue.object_memory_bytes() > 0).then_some(queue));
        }
        if !self.table.is_empty() {
            let empty = Vec::with_capacity(self.geometry.slots as usize);
            self.dropped_tables.push(std::mem::replace(&mut self.table, empty));
        }
        (self.unwritten, self.free_ids, self.totals, self.wasteful) = Default::default();
    }

    #[inline]
    pub fn is_clearing(&self) -> bool {
        !self.dropped_tables.is_empty() || !self.dropped_queues.is_empty()
    }

    /// Whether `clear_some` has yet to give back some slots.
    pub fn holds_dropped_blocks(&self) -> bool {
        !self.dropped_tables.is_empty()
    }

    /// Takes a step through what `clear` has left, and returns the slots that it frees.
    pub fn clear_some(&mut self) -> Vec<FlashSlot> {
        const SHEDS_PER_STEP: usize = 16;
        let Some(table) = self.dropped_tables.last_mut() else {
            self.dropped_queues.pop_if(|queue| !(0..SHEDS_PER_STEP).all(|_| queue.shed_object_memory()));
            return Vec::new();
        };
        let blocks: Vec<_> =
            table.drain(table.len().saturating_sub(blocks_per_step(&self.geometry))..).collect();
        table.shrink_to_fit();
        self.dropped_tables.pop_if(|table| table.is_empty());
        blocks.into_iter().filter_map(|block| self.dismantle(block)).collect()
    }

    #[cfg(test)]
    pub fn dropped_slots(&self) -> impl Iterator<Item = FlashSlot> {
        self.dropped_tables.iter().flatten().filter_map(Block::slot)
    }

    /// Adds a block that was found on the device, ahead of those before it. `records` are its records that
    /// are not dead, and those that `accept` refuses become so.
    pub fn add_recovered(
        &mut self,
        logged: LoggedBlock<'_>,
        gap: usize,
        records: &[RecoveredRecord],
        mut accept: impl FnMut(PoolId, Tag, Entry, Option<Tag>) -> bool,
    ) {
        const PREFETCH_AHEAD: usize = 16;
        let (pool, block_bytes) = (self.pool_named(logged.info.pool_name), self.geometry.block_bytes);
        let id = self.add(Block::recovered(pool, logged, gap, &self.geometry));
        self.pools[pool].queue.reopen(id);
        let mut accepted = Vec::with_capacity(records.len());
        for (position, &RecoveredRecord { tag, offset, entry, .. }) in records.iter().enumerate() {
            let entry = entry.in_block(self.geometry.address(id, offset));
            let is_accepted =
                accept(pool, tag, entry, records.get(position + PREFETCH_AHEAD).map(|ahead| ahead.tag));
            if is_accepted {
                self.pools[pool].queue.insert(unranked(tag, entry), id);
            }
            accepted.push(is_accepted);
        }
        // One update for all, since each works the totals out anew.
        self.update(id, |block| {
            for (record, is_accepted) in records.iter().zip(accepted) {
                match is_accepted {
                    true => block.add_live(record.entry, record.touch),
                    false => block.mark_dead(record.offset, block_bytes),
                }
            }
        });
        self.enter_queue(id);
    }

    /// `copies` are all the live records, as the index has them.
    #[cfg(test)]
    pub fn check_invariants(&self, copies: &[FlashCopy]) {
        let mut live_bytes = vec![0; self.table.len()];
        let mut ranks = self.pools.map(|_| Vec::new());
        for &copy in copies {
            live_bytes[self.place(copy).block.0 as usize] += charge(copy.entry);
            ranks[self.holding(copy.address).pool()].push((self.place(copy), charge(copy.entry)));
        }
        assert!(self.table.iter().map(Block::live_bytes).eq(live_bytes), "blocks count their live bytes");
        let mut totals = Totals::default();
        let parts = self.table.iter().map(|block| Totals::of(block, self.geometry.block_bytes));
        parts.for_each(|part| totals.replace(Totals::default(), part));
        assert_eq!(self.totals, totals);
        let wasteful =
            self.iter().filter(|(_, block)| Totals::of(block, self.geometry.block_bytes).has_waste());
        assert!(wasteful.map(|(id, _)| id).eq(self.wasteful_from(0)));
        assert_eq!(self.iter().count() + self.free_ids.len(), self.table.len());
        assert!(self.unwritten.iter().all(|&id| self[id].state() == State::Sealed));
        for pool in self.pools() {
            let PoolBlocks { queue, open, sealed, .. } = &self.pools[pool];
            let count = |states: &[State]| {
                self.iter()
                    .filter(|(_, block)| block.pool() == pool && states.contains(&block.state()))
                    .count()
            };
            queue.check_invariants(&ranks[pool]);
            assert_eq!([*sealed, queue.blocks().count()], [count(&[State::Sealed, State::Stored]); 2]);
            assert_eq!(open.iter().flatten().count(), count(&[State::Open]));
            assert!(!self.pools[pool].is_removed || count(&[State::Open]) == 0);
        }
    }
}

impl Index<BlockId> for Blocks {
    type Output = Block;

    #[inline]
    fn index(&self, id: BlockId) -> &Block {
        &self.table[id.0 as usize]
    }
}
