//! What a read does to an object: it ranks higher, and may be copied into the memory tier.

use super::{Shard, ranked};
use crate::cache::entry::{Address, Entry, HITS_MAX, Tag};
use crate::cache::layout::Record;
use crate::cache::tier::{Cell, Ring};
use crate::cache::{Now, Source};
use crate::queue::{Mark, Place};

/// A full tier takes one in this many of the flash hits on objects that were read before.
const PROMOTION_ODDS: u32 = 8;

impl Shard {
    #[inline]
    pub(super) fn hits(&self, entry: Entry) -> u8 {
        let new = if entry.has(Entry::IN_MEMORY) { self.tier.cell(entry.address()).new_hits() } else { 0 };
        (entry.hits() + new).min(HITS_MAX)
    }

    /// Counts a read, which `hit` gives the size and source of if it found its object.
    pub(super) fn count_access(&mut self, head: Tag, pool: usize, hit: Option<(usize, Source)>, now: Now) {
        let traffic = &mut self.pools[pool].traffic;
        let Some((size, source)) = hit else { return traffic.misses += 1 };
        *if source == Source::Flash { &mut traffic.flash_hits } else { &mut traffic.memory_hits } += 1;
        traffic.hit_bytes += size as u64;
        let mut next = Some(head);
        while let Some((tag, (slot, entry))) = next.and_then(|tag| Some((tag, self.index.find(tag)?))) {
            if entry.has(Entry::AWAITED) {
                self.prefetch.used += 1;
                self.prefetch.used_bytes += size as u64;
            }
            let entry = entry.with(Entry::AWAITED, false);
            if entry.has(Entry::IN_MEMORY) {
                self.tier.touch(entry.address(), now.unix);
                self.index.set(slot, entry);
            } else {
                let entry = self.raise(tag, entry, entry.address(), size);
                self.index.set(slot, entry);
            }
            next = entry.has(Entry::CONTINUES).then(|| tag.next_piece());
        }
    }

    /// Tells the queue of one hit on the flash copy, and returns the entry as it now is.
    fn raise(&mut self, tag: Tag, entry: Entry, copy: Address, size: usize) -> Entry {
        let (block, _) = self.geometry.locate(copy);
        let queue = &mut self.pools[usize::from(self.blocks[block].pool)].queue;
        if entry.hits() == HITS_MAX && entry.mark() != Mark::NONE && !queue.heeds_every_hit() {
            return entry;
        }
        let entry = entry.with_hits(entry.hits() + 1);
        entry.with_mark(queue.hit(ranked(tag, entry, size), Place { block, mark: entry.mark() }))
    }

    /// Hits in the tier are only noted in their cell. This passes them on to the entry and the queue.
    pub(super) fn settle_hits(&mut self, tag: Tag, mut entry: Entry) -> Entry {
        let address = entry.address();
        let cell = self.tier.cell(address);
        if cell.new_hits() > 0 {
            let size = self.tier.record(address).total_bytes();
            for _ in 0..cell.new_hits() {
                entry = match cell.copy() {
                    Some(copy) => self.raise(tag, entry, copy, size),
                    None => entry.with_hits(entry.hits() + 1),
                };
            }
            self.tier.set_cell(address, cell.with_new_hits(0));
        }
        entry
    }

    /// May copy a record that was read from flash into the tier. The flash copy stays.
    pub(super) fn promote(&mut self, tag: Tag, record: Record<'_>, in_demand: bool, now: Now) {
        let is_eager = in_demand || self.tier.is_roomy();
        if record.piece().is_some() || !is_eager && self.random.u32(..PROMOTION_ODDS) != 0 {
            return;
        }
        let draft = record.to_draft(self.hollow);
        let is_wanted = is_eager || self.index.get(tag).is_some_and(|entry| entry.hits() > 1);
        if !is_wanted || !self.make_tier_room(Ring::Hot, draft.span(), now) {
            return;
        }
        let Some((slot, entry)) = self.index.find(tag).filter(|(_, entry)| !entry.has(Entry::IN_MEMORY))
        else {
            return;
        };
        let pool = self.blocks[self.geometry.locate(entry.address()).0].pool;
        let cell = Cell::new(tag, pool.into(), draft.span()).with_copy(Some(entry.address()));
        if let Some(address) = self.tier.allocate(Ring::Hot, cell) {
            draft.write(self.tier.record_mut(address), now.unix);
            self.index.set(slot, entry.in_memory(address));
        }
    }
}
