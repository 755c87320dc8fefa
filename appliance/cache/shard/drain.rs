//! Empties a block that has left the journal: each live object is rewritten or evicted.

use super::demote::{RECORD_COST_MIN, STEP_BYTES};
use super::flash::listing;
use super::remove::Reason;
use super::{Shard, ranked};
use crate::cache::Now;
use crate::cache::entry::{Address, Entry, Tag};
use crate::cache::layout::{LISTING_BYTES, List, Listing, Record};
use crate::policy::Worth;
use crate::queue::{BlockId, Mark, Place};

const PREFETCH_AHEAD: usize = 6;

pub struct Drain<'a> {
    pub block: BlockId,
    /// Why objects that have not earned a rewrite go. `None` keeps them all.
    pub evicts: Option<Reason>,
    /// The whole block, or else why an object that is due for a rewrite is lost.
    pub values: Result<&'a [u8], Reason>,
}

enum Setback {
    /// A buffer is on its way.
    Wait,
    Evict(Reason),
}

impl Drain<'_> {
    pub fn bytes_of(&self, listed: Listing) -> Result<&[u8], Reason> {
        self.values?.get(listed.offset as usize..).ok_or(Reason::Corrupt)
    }
}

impl Shard {
    /// Goes through some more of the list, and says whether that was the last of it.
    pub(super) fn drain(
        &mut self,
        drain: &Drain<'_>,
        list: List<'_>,
        position: &mut usize,
        now: Now,
    ) -> bool {
        let mut cost = 0;
        while let Some(listed) = list.get(*position) {
            if cost >= STEP_BYTES {
                return false;
            }
            if let Some(ahead) = list.get(*position + PREFETCH_AHEAD) {
                self.index.prefetch(ahead.tag);
            }
            let sheds = self.shedder.is_on() && drain.evicts.is_none();
            if let Some(entry) = self.entry_for(drain.block, listed)
                && !(sheds && self.shed_copy(drain, listed, entry, now).is_some())
            {
                match self
                    .deserves_rewrite(drain, listed, entry, now)
                    .and_then(|()| self.rewrite(drain, listed, entry))
                {
                    Ok(bytes) => cost += bytes,
                    Err(Setback::Wait) => return false,
                    Err(Setback::Evict(reason)) => {
                        if drain.evicts == Some(reason) {
                            self.report_eviction(listed.tag, entry);
                        }
                        self.evict_piece(listed.tag, listed.later_piece, reason);
                    }
                }
            }
            *position += 1;
            cost += RECORD_COST_MIN / 2;
        }
        true
    }

    pub(super) fn copy_of(&self, entry: Entry) -> Option<Address> {
        if entry.has(Entry::IN_MEMORY) {
            self.tier.cell(entry.address()).copy()
        } else {
            Some(entry.address())
        }
    }

    /// The entry of a listed record that is still live, with any hits in the tier counted.
    fn entry_for(&mut self, block: BlockId, listed: Listing) -> Option<Entry> {
        let here = self.geometry.address(block, listed.offset);
        let (slot, entry) =
            self.index.find(listed.tag).filter(|&(_, entry)| self.copy_of(entry) == Some(here))?;
        if !entry.has(Entry::IN_MEMORY) {
            return Some(entry);
        }
        let entry = self.settle_hits(listed.tag, entry);
        self.index.set(slot, entry);
        Some(entry)
    }

    fn deserves_rewrite(
        &mut self,
        drain: &Drain<'_>,
        listed: Listing,
        entry: Entry,
        now: Now,
    ) -> Result<(), Setback> {
        let block = &self.blocks[drain.block];
        let has_expired = entry.has(Entry::EXPIRES)
            && (block.has_lapsed(now.unix)
                || drain
                    .bytes_of(listed)
                    .ok()
                    .and_then(Record::parse)
                    .is_some_and(|record| record.is_expired(now.unix)));
        let object = ranked(listed.tag, entry, 0);
        let survives = self.pools[usize::from(block.pool)]
            .queue
            .survives(object, Place { block: drain.block, mark: entry.mark() });
        let worth = Worth { hits: entry.hits(), bytes: object.bytes as usize };
        Err(Setback::Evict(match drain.evicts {
            _ if has_expired => Reason::Expired,
            Some(reason) if !survives => reason,
            // Compaction is not refused. It makes room for new objects, so they are the ones to pay for it.
            Some(_) if !self.can_afford(worth) => Reason::WriteBudget,
            _ => return Ok(()),
        }))
    }

    /// Copies a record into an open block, from the tier if it is there, and returns its length.
    fn rewrite(&mut self, drain: &Drain<'_>, listed: Listing, entry: Entry) -> Result<usize, Setback> {
        let (tag, from) = (listed.tag, drain.block);
        let (pool, generation) = (usize::from(self.blocks[from].pool), self.blocks[from].facts.generation);
        let stored = if entry.has(Entry::IN_MEMORY) {
            None
        } else {
            let bytes = drain.bytes_of(listed).map_err(Setback::Evict)?;
            Some(
                self.geometry
                    .checked_record(bytes, generation, tag, self.hollow)
                    .ok_or(Setback::Evict(Reason::Corrupt))?,
            )
        };
        let span = stored.unwrap_or_else(|| self.tier.record(entry.address())).span();
        let place = Place { block: from, mark: entry.mark() };
        let to = self.block_for_survivor(pool, place, span)?;
        let draft = stored.unwrap_or_else(|| self.tier.record(entry.address())).to_draft(self.hollow);
        let offset = self.blocks[to].append(&draft, listing(tag, entry, listed.later_piece));
        self.blocks[from].subtract_live(entry);
        self.pools[pool].queue.moved(ranked(tag, entry, 0), place, to);
        self.work.rewritten_bytes += span as u64;
        self.spend(span + LISTING_BYTES);
        let copy = self.geometry.address(to, offset);
        if stored.is_none() {
            self.tier.set_cell(entry.address(), self.tier.cell(entry.address()).with_copy(Some(copy)));
        }
        if let Some((slot, _)) = self.index.find(tag) {
            self.index
                .set(slot, if stored.is_some() { entry.in_block(copy) } else { entry }.with_mark(Mark::NONE));
        }
        Ok(span)
    }

    /// When no buffer is free or coming, any open block with room is better than losing the object.
    fn block_for_survivor(&mut self, pool: usize, place: Place, span: usize) -> Result<BlockId, Setback> {
        let lane = self.pools[pool].queue.lane_of(place);
        if let Some(block) = self.open_block(pool, lane, span, 0) {
            return Ok(block);
        }
        if self.io.is_writing_blocks() || !self.sealed.is_empty() && self.slots.coming() > 0 {
            return Err(Setback::Wait);
        }
        let mut open = self.pools[pool].open.iter().flatten().copied();
        open.find(|&block| self.blocks[block].fits(span)).ok_or(Setback::Evict(Reason::NoBuffer))
    }

    /// Finds a block's objects without its list, by going through the whole index.
    pub(super) fn purge(&mut self, id: BlockId, reason: Reason) {
        let is_here = |entry| self.copy_of(entry).is_some_and(|copy| self.geometry.locate(copy).0 == id);
        let tags: Vec<Tag> =
            self.index.iter().filter(|&(_, entry)| is_here(entry)).map(|(tag, _)| tag).collect();
        tags.into_iter().for_each(|tag| self.evict_piece(tag, true, reason));
    }
}
