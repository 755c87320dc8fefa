//! Start-up: rebuilds the index and the queues from the journal and the blocks' lists.

use std::io;

use super::remove::Reason;
use super::{NEVER, Shard, out_of_memory, ranked};
use crate::cache::blocks::Block;
use crate::cache::entry::{Entry, Tag};
use crate::cache::journal::{self, Logged, LoggedBlock, Position, Reading, blank_page};
use crate::cache::layout::{List, PAGE_BYTES};
use crate::cache::slots::Slots;
use crate::cache::{Now, Recovery};
use crate::device::Blocking;

const PREFETCH_AHEAD: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error("its {objects} objects do not fit the index, which has room for {capacity}")]
    IndexTooSmall { objects: usize, capacity: usize },
    #[error("no memory for block buffers")]
    Memory(#[from] io::Error),
}

impl Shard {
    /// All that a shard needs to start on a device that has no journal.
    pub fn allocate_block_buffers(&mut self) -> io::Result<()> {
        for _ in 0..self.memory.block_buffers() {
            self.blocks.give_buffer((self.allocator)(self.geometry.block_bytes).ok_or_else(out_of_memory)?);
        }
        Ok(())
    }

    /// For when the last CAS value issued is not known. Where nothing is kept, they start small again.
    pub(super) fn resume_cas_blindly(&mut self, now: Now) {
        if self.keeps_data() {
            self.cas.resume_from_clock(now.unix);
        }
    }

    /// Loads what the device holds, and returns why it was not trusted, if so. `is_new` says that the shard has
    /// never run. `progress` is told the objects loaded and expected. Poll until `is_ready` before any request.
    pub fn recover(
        &mut self,
        disk: &mut Blocking<'_>,
        is_new: bool,
        now: Now,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<Option<String>, RecoveryError> {
        let (reading, mut position) = journal::read(&self.geometry, disk);
        let mut failure = None;
        let (mut logged, mut discarded) = match reading {
            Reading::Sound(logged) => (logged, None),
            Reading::Blank => (Logged { cas_limit: is_new.then_some(0), ..Logged::default() }, None),
            Reading::Damaged(reason) => {
                failure = self.blank_journal(disk, &mut position, now).err();
                (Logged::default(), Some(reason))
            }
        };
        self.journal.resume(position);
        match logged.cas_limit {
            Some(limit) => self.cas.resume(limit),
            None => self.resume_cas_blindly(now),
        }
        if let Some(reason) = self.reason_to_discard(&logged, now) {
            (logged.blocks, discarded) = (Vec::new(), Some(reason));
        }
        self.flush_at = logged.flush_at.filter(|&at| at > now.unix).unwrap_or(NEVER);
        let loaded = self.load_blocks(disk, &mut logged.blocks, progress)?;
        let taken = self.blocks.iter().filter_map(|(_, block)| block.slot);
        let retired = if logged.retired.len() > self.geometry.slots as usize / 2 {
            Default::default()
        } else {
            logged.retired
        };
        self.slots = Slots::new(self.geometry.slots, taken, retired);
        self.recovered_objects = self.pools.iter().map(|pool| pool.objects).sum();
        self.journal.request_checkpoint();
        self.allocate_block_buffers()?;
        self.govern();
        if let Some(error) = failure.or(loaded.err()) {
            self.fail(error.to_string(), now);
        }
        Ok(discarded)
    }

    /// The first checkpoint is durable, or the device has failed.
    pub fn is_ready(&self) -> bool {
        self.journal.is_settled() && !self.cas.is_exhausted()
    }

    fn reason_to_discard(&self, logged: &Logged, now: Now) -> Option<String> {
        let down_seconds = now.unix.saturating_sub(logged.written_at);
        if logged.written_at > 0 && logged.cas_limit.is_none() && self.keeps_data() {
            Some(
                "the last run kept no journal and did not stop in good order, or its device failed"
                    .to_owned(),
            )
        } else if logged.blocks.is_empty() {
            None
        } else if self.settings.recovery == Recovery::Off {
            Some("recovery is off".to_owned())
        } else if logged.flush_at.is_some_and(|at| at <= now.unix) {
            Some("a delayed flush_all has come due".to_owned())
        } else {
            let limit = self.settings.downtime_seconds_max.filter(|&limit| down_seconds > limit)?;
            Some(format!("it was down for {down_seconds} s, and the limit is {limit} s"))
        }
    }

    /// A half that could not be read may read well next time, with any epoch, so both are overwritten.
    fn blank_journal(&self, disk: &mut Blocking<'_>, position: &mut Position, now: Now) -> io::Result<()> {
        let mut page = vec![0; PAGE_BYTES];
        position.epoch = blank_page(&mut page, self.geometry.salt, position.epoch, now.unix);
        (0..2).try_for_each(|half| disk.write(self.geometry.page_offset(half, 0), &page))
    }

    /// The inner error is the device's.
    fn load_blocks(
        &mut self,
        disk: &mut Blocking<'_>,
        blocks: &mut [LoggedBlock],
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<io::Result<()>, RecoveryError> {
        let live = |block: &LoggedBlock| (block.facts.records as usize).saturating_sub(block.dead.count());
        let objects = blocks.iter().map(live).sum();
        if !self.index.reset(objects) {
            return Err(RecoveryError::IndexTooSmall { objects, capacity: self.index.capacity() });
        }
        self.govern();
        let range = |block: &LoggedBlock| {
            let (start, len) = self.geometry.list_sectors(block.facts.records);
            (self.geometry.slot_offset(block.slot) + start as u64, len)
        };
        let ranges: Vec<_> = blocks.iter().map(range).collect();
        let (mut pieces, mut doubles) = (Vec::new(), Vec::new());
        let result = disk.read_each(&ranges, 4 * self.geometry.block_bytes, |at, tail| {
            let block = &mut blocks[at];
            let list = tail.as_ref().ok().and_then(|tail| {
                List::parse_checked(tail, block.facts.generation, self.geometry.block_bytes)
            });
            match list.filter(|list| list.count() == block.facts.records as usize) {
                Some(list) => self.load_block(block, list, &mut pieces, &mut doubles),
                None => {
                    let pool = self.pool_named(block.facts.pool_name);
                    let (errors, evictions) = match tail {
                        Ok(_) => (&mut self.work.checksum_errors, &mut self.pools[pool].evictions.corrupt),
                        Err(_) => (&mut self.work.read_errors, &mut self.pools[pool].evictions.device_error),
                    };
                    *errors += 1;
                    *evictions += live(block) as u64;
                }
            }
            progress(self.index.len(), objects);
        });
        // The journal never names two live copies of a key. If it did, neither could be trusted.
        doubles.into_iter().for_each(|tag| self.evict(tag, Reason::Collision));
        self.drop_broken_chains(&pieces);
        Ok(result)
    }

    /// Blocks of a pool that no longer exists go to the default pool.
    fn pool_named(&self, name_hash: u64) -> usize {
        self.pools.iter().position(|pool| pool.name_hash == name_hash).unwrap_or(0)
    }

    /// Notes in `pieces` each record of a long value, and whether it is a later piece.
    fn load_block(
        &mut self,
        logged: &mut LoggedBlock,
        list: List<'_>,
        pieces: &mut Vec<(Tag, bool)>,
        doubles: &mut Vec<Tag>,
    ) {
        let at = self.pool_named(logged.facts.pool_name);
        let dead = std::mem::take(&mut logged.dead);
        let id = self.blocks.add(Block::stored(at, logged.slot, logged.facts));
        let (pool, block) = (&mut self.pools[at], &mut self.blocks[id]);
        pool.queue.reopen(id);
        let mut refused = Vec::new();
        for (position, listed) in list.iter().enumerate() {
            if let Some(ahead) = list.get(position + PREFETCH_AHEAD) {
                self.index.prefetch(ahead.tag);
            }
            if dead.contains(listed.offset) {
                continue;
            }
            let entry = listed.entry().in_block(self.geometry.address(id, listed.offset));
            if self.index.len() >= self.index.capacity() || !self.index.insert(listed.tag, entry) {
                doubles.push(listed.tag);
                refused.push(listed.offset);
                continue;
            }
            block.add_live(entry);
            pool.queue.insert(ranked(listed.tag, entry, 0), id);
            pool.objects += u64::from(!listed.later_piece);
            if listed.continues || listed.later_piece {
                pieces.push((listed.tag, listed.later_piece));
            }
        }
        block.dead = dead;
        refused.into_iter().for_each(|offset| block.dead.insert(offset));
        block.dead.compact(self.geometry.block_bytes, block.facts.shortest);
        self.governor.dead_bytes += block.dead.memory_bytes();
        self.blocks.any_expiring |= logged.facts.expires_last != 0;
        self.victims.worth_a_look = true;
        pool.queue.seal(id);
        pool.blocks += 1;
    }

    /// A crash keeps only those pieces of a value that were in sealed blocks.
    fn drop_broken_chains(&mut self, pieces: &[(Tag, bool)]) {
        for &(tag, later_piece) in pieces {
            if !later_piece && self.chain(tag).last().is_some_and(|(_, entry)| entry.has(Entry::CONTINUES)) {
                self.evict(tag, Reason::Incomplete);
            } else if later_piece
                && !self.index.get(tag.previous_piece()).is_some_and(|entry| entry.has(Entry::CONTINUES))
            {
                self.remove_pieces(tag, false);
            }
        }
    }
}
