//! Asks the flash log for room, and rewrites or evicts each live object of the block that it gives up.

use arrayvec::ArrayVec;

use super::item_header::ItemHeader;
use super::remove::FOR_ROOM;
use super::{Objects, RECORD_COST_MIN, STEP_BYTES};
use crate::cache::entry::{Address, Entry, Tag};
use crate::cache::flash::{Evicted, FlashCopy, Mode, ReclaimStart, Reclaimed, Setback, Shortage};
use crate::cache::listing::ScanPosition;
use crate::cache::request::Now;
use crate::cache::stats::EvictionReason;
use crate::policy::Event;
use crate::queue::{BlockId, VirtualBlockId};

const UNLISTED_ENTRIES_PER_STEP: usize = 512;

impl Objects {
    /// Takes a bounded step towards the room that is short, and returns whether it did anything.
    #[inline]
    pub fn reclaim(&mut self, now: Now) -> bool {
        let entries = self.index.len();
        let drained = self.flash.is_reclaiming() && self.drain(now);
        let fell = self.balance.is_falling() && self.give_memory_back(entries - self.index.len());
        let has_moved = self.start_reclaim(now) | drained;
        if self.flash.is_reclaiming() {
            self.flash.review_reclaims(has_moved);
        }
        has_moved | fell | self.index.shrink_some()
    }

    #[cfg(test)]
    pub fn set_slots_ahead(&mut self, slots: usize) {
        self.flash.set_slots_ahead(slots);
    }

    /// Memory is reclaimed ahead of time, so that writes need not wait.
    fn start_reclaim(&mut self, now: Now) -> bool {
        let (is_idle, is_stopping) = (!self.flash.is_reclaiming(), self.flash.is_stopping());
        let index_is_short = self.balance.index_is_within(&self.index, 64);
        let objects = (is_idle && index_is_short).then(|| self.pools.objects());
        let annotation_bytes_max = self.balance.annotation_bytes_max() / 4 * if is_stopping { 4 } else { 3 };
        let has_many_annotations =
            self.annotation_bytes() > annotation_bytes_max || self.flash.journal_is_crowded();
        if !is_idle && (index_is_short || has_many_annotations) {
            self.flash.hurry_reclaims();
        }
        let mut shortages = ArrayVec::<Shortage<'_>, 3>::new();
        if self.flash.is_short_of_slots() {
            shortages.push(Shortage::Slots);
        }
        if let Some(objects) = &objects {
            shortages.push(Shortage::Index(objects));
        } else if is_idle && has_many_annotations {
            shortages.push(Shortage::Annotations);
        }
        if is_idle && !is_stopping && self.flash.blocks().totals().lapsed > 0 {
            shortages.push(Shortage::Lapsed);
        }
        if shortages.is_empty() {
            return false;
        }
        let evicted = if self.evicted_keys.is_some() { Evicted::Read } else { Evicted::Unread };
        let start = self.flash.start_reclaim(&shortages, evicted, now);
        if let ReclaimStart::Started(Mode::Evict(_)) = start {
            for pool in self.pools.ids() {
                let (objects, bytes) = (self.pools[pool].objects(), self.flash.blocks().queue(pool).bytes());
                self.pools.policy(pool).fit(objects, bytes);
            }
        }
        start != ReclaimStart::Nothing
    }

    fn drain(&mut self, now: Now) -> bool {
        self.flash.advance_reclaims();
        let mut cost = self.flash.unlisted().map_or(0, |(block, reason)| self.evict_unlisted(block, reason));
        while cost < STEP_BYTES {
            match self.flash.next_reclaimed() {
                Reclaimed::Pending => return cost > 0,
                Reclaimed::Record { tag, address, mode, upcoming } => {
                    upcoming.into_iter().for_each(|tag| self.index.hint().prefetch(tag));
                    let live = self.live_copy(tag, address);
                    let Some(bytes) = live.map_or(Some(0), |copy| self.rewrite_or_condemn(copy, mode, now))
                    else {
                        return cost > 0;
                    };
                    self.flash.advance_pass();
                    cost += bytes;
                }
                Reclaimed::Condemned { tag, address, reason, upcoming } => {
                    upcoming.into_iter().for_each(|tag| self.index.hint().prefetch(tag));
                    self.live_copy(tag, address).into_iter().for_each(|copy| self.evict_copy(copy, reason));
                }
                Reclaimed::Done => self.balance_memory(),
            }
            cost += RECORD_COST_MIN / 2;
        }
        true
    }

    /// The record at this address if it is still live, with any hits in the tier counted.
    fn live_copy(&mut self, tag: Tag, address: Address) -> Option<FlashCopy> {
        let (slot, mut entry) =
            self.index.find(tag).filter(|&(_, it)| self.copy_address(it) == Some(address))?;
        if entry.has(Entry::IN_MEMORY) {
            entry = self.settle_hits(tag, entry);
            self.index.set(slot, entry);
        }
        Some(FlashCopy { tag, entry, address })
    }

    /// Returns the bytes copied, or `None` if the record has to wait for a buffer.
    fn rewrite_or_condemn(&mut self, copy: FlashCopy, mode: Mode, now: Now) -> Option<usize> {
        let FlashCopy { tag, entry, .. } = copy;
        let item = entry.has(Entry::IN_MEMORY).then(|| entry.address());
        let relocated = match self.reason_to_evict(copy, mode, now) {
            Some(reason) => Err(Setback::Evict(reason)),
            None => self.flash.relocate(copy, item.map(|item| self.tier.record(item))),
        };
        match relocated {
            Ok(address) => {
                let [from, to] = [copy.address, address].map(|at| self.flash.blocks().holding(at).pool());
                if from != to && !entry.is_later_chunk() {
                    self.pools.object_moved(from, to);
                }
                let moved = item.map_or(entry.in_block(address), |item| {
                    self.tier.set_header(item, self.tier.header(item).with_copy(Some(address)).with_pool(to));
                    entry
                });
                self.index.replace(tag, moved.with_virtual_block(VirtualBlockId::NONE));
                Some(entry.size().bytes())
            }
            Err(Setback::Wait) => None,
            Err(Setback::Evict(reason)) => {
                if mode == Mode::Evict(reason) && !self.stays_in_tier(entry, reason) {
                    self.report_eviction(tag, entry);
                }
                if self.flash.condemn(copy, reason) {
                    self.evict_copy(copy, reason);
                }
                Some(0)
            }
        }
    }

    /// Why a live record of the block that is being reclaimed is not to be rewritten, if so.
    fn reason_to_evict(&mut self, copy: FlashCopy, mode: Mode, now: Now) -> Option<EvictionReason> {
        let FlashCopy { tag, entry, address } = copy;
        let reason = match mode {
            _ if self.flash.has_expired(copy, now) => return Some(EvictionReason::Expired),
            _ if !self.purges().is_empty()
                && self.flash.unchecked_record(address).is_some_and(|it| self.purges().hides(&it)) =>
            {
                return Some(EvictionReason::Purged);
            }
            // Compaction is not refused. It makes room for new objects, so they are the ones to pay for it.
            Mode::Compact => return None,
            Mode::Evict(reason) if !self.flash.blocks().survives(copy) => return Some(reason),
            Mode::Evict(reason) => reason,
        };
        let record = match entry.has(Entry::IN_MEMORY) {
            true => Some(self.tier.record(entry.address())),
            false => self.flash.unchecked_record(address),
        };
        let (head, bytes) =
            (self.head_of(tag, entry).bits(), record.map_or(entry.size().bytes(), |it| it.object_bytes()));
        let policy = self.pools[self.flash.blocks().holding(address).pool()].policy();
        if !policy.is_worth_rewriting(head, entry.hits(), bytes, entry.virtual_block().0.into()) {
            return Some(reason);
        }
        let standing = policy.standing(head, Event::Stored, entry.hits(), bytes);
        (!self.flash.can_afford(standing)).then_some(EvictionReason::WriteBudget)
    }

    fn stays_in_tier(&self, entry: Entry, reason: EvictionReason) -> bool {
        let tier_outlasts_flash = self.tier_is_large() && !self.flash.is_stopping();
        reason == EvictionReason::Capacity && entry.has(Entry::IN_MEMORY) && tier_outlasts_flash
    }

    fn evict_copy(&mut self, copy: FlashCopy, reason: EvictionReason) {
        let FlashCopy { tag, entry, .. } = copy;
        if !self.stays_in_tier(entry, reason) {
            return self.evict_record(tag, entry, reason);
        }
        self.flash.invalidate(copy, FOR_ROOM);
        let header = self.tier.header(entry.address());
        self.tier.set_header(entry.address(), header.with_copy(None).with(ItemHeader::EVICTED, true));
        self.index.replace(tag, entry.with_virtual_block(VirtualBlockId::NONE));
    }

    /// Looks for a block's objects without its summary, in the next stretch of the index. Returns the cost.
    fn evict_unlisted(&mut self, block: BlockId, reason: EvictionReason) -> usize {
        for _ in 0..UNLISTED_ENTRIES_PER_STEP {
            let from = Some(self.unlisted_search).filter(|&at| at != ScanPosition::END);
            let next = self.next_tag(from.unwrap_or(ScanPosition::START));
            self.unlisted_search = next.map_or_else(|position| position, ScanPosition::past);
            if let Some((tag, entry)) = next.ok().and_then(|tag| Some((tag, self.index.get(tag)?)))
                && self.copy_address(entry).is_some_and(|at| self.flash.geometry().locate(at).0 == block)
            {
                self.evict_record(tag, entry, reason);
            }
        }
        STEP_BYTES / 2
    }
}
