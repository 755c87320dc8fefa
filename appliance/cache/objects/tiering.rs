//! Records entering and leaving the memory tier, and the write-back that gives long-lived ones a flash copy.

use super::hits::Demand;
use super::item_header::ItemHeader;
use super::tier::Ring;
use super::{Objects, RECORD_COST_MIN, STEP_BYTES};
use crate::cache::command::UnixSeconds;
use crate::cache::entry::{Address, Entry, Role, Tag};
use crate::cache::flash::Delay;
use crate::cache::layout::Record;
use crate::cache::stats::EvictionReason;
use crate::policy::Standing;

/// A full tier takes one in this many of the flash hits on objects that were read before.
const PROMOTION_ODDS: u32 = 8;

impl Objects {
    /// May copy a record that was read from flash into the tier. The flash copy stays.
    pub fn promote(&mut self, tag: Tag, record: Record<'_>, demand: Demand, now: UnixSeconds) {
        let is_eager = demand == Demand::Several || self.tier.is_roomy();
        if record.chunk().is_some() || !is_eager && self.random.u32(..PROMOTION_ODDS) != 0 {
            return;
        }
        let is_wanted = is_eager || self.index.get(tag).is_some_and(|entry| entry.hits() > 1);
        if !is_wanted || !self.make_tier_room(Ring::Hot, record.span(), now) {
            return;
        }
        let Some((slot, entry)) = self.index.find(tag).filter(|(_, entry)| !entry.has(Entry::IN_MEMORY))
        else {
            return;
        };
        let header =
            ItemHeader::new(tag, self.pool_holding(entry), record.span()).with_copy(Some(entry.address()));
        if let Some(address) = self.tier.insert(Ring::Hot, header, &record.to_new(self.contents), now) {
            self.index.set(slot, entry.in_memory(address));
        }
    }

    /// Pushes records out until the ring can take one more. It gives up if flash cannot take the next, or after
    /// a segment's worth, and `demote_some` goes on from there.
    pub(super) fn make_tier_room(&mut self, ring: Ring, span: usize, now: UnixSeconds) -> bool {
        let mut bytes = 0;
        while !self.tier.fits(ring, span) || self.lacks_room_to_renew() {
            let Some(address) = self.tier.next_to_leave() else { continue };
            bytes += self.tier.header(address).room();
            if bytes > self.tier.segment_bytes() || !self.demote(address, now) {
                return false;
            }
        }
        true
    }

    /// With no flash, a record in use that cannot be renewed is lost, so new ones leave a segment for that.
    #[inline]
    pub(super) fn lacks_room_to_renew(&self) -> bool {
        self.flash.is_memory_only() && !self.tier.has_spare_segments()
    }

    /// With no block to evict, only the tier can make room in the index.
    #[inline]
    fn index_needs_the_tier(&self) -> bool {
        !self.balance.index_may_grow()
            && self.index.len() >= self.index.lasting_capacity()
            && self.flash.blocks().live_bytes() == 0
    }

    /// Keeps a segment spare, and moves the write-back on. Returns whether it did anything.
    pub fn demote_some(&mut self, now: UnixSeconds) -> bool {
        let mut cost = 0;
        while cost < STEP_BYTES
            && (self.tier.is_short() || self.lacks_room_to_renew() || self.index_needs_the_tier())
        {
            let address = self.tier.next_to_leave();
            let room = address.map_or(0, |address| self.tier.header(address).room());
            if address.is_some_and(|address| !self.demote(address, now)) {
                break;
            }
            cost += room.max(RECORD_COST_MIN);
        }
        while cost < STEP_BYTES && self.tier.is_sweeping() {
            let Some(address) = self.tier.sweep_record() else { return true };
            let Some(bytes) = self.write_back(address, now) else { break };
            self.tier.sweep_on();
            cost += bytes.max(RECORD_COST_MIN / 8);
        }
        cost > 0
    }

    /// Renews, writes or evicts the record at a ring's tail. Returns false if flash cannot take it yet.
    pub(super) fn demote(&mut self, address: Address, now: UnixSeconds) -> bool {
        self.leave_removed_pool(address);
        let (header, record) = (self.tier.header(address), self.tier.record(address));
        let (tag, pool) = (header.tag(), header.pool());
        let expired = record.is_expired(now);
        let Some((slot, entry)) = self.index.find(tag) else {
            debug_assert!(false, "every live item has an entry");
            self.tier.kill(address);
            return true;
        };
        if self.purges().hides(&record) {
            self.remove_purged(self.head_of(tag, entry));
            return true;
        }
        if let Some(moved) = self.tier.evacuate(address, self.contents) {
            self.index.set(slot, entry.in_memory(moved));
            return true;
        }
        let new_hits = self.tier.header(address).new_hits();
        let entry = self.settle_hits(tag, entry);
        self.index.set(slot, entry);
        let header = self.tier.header(address);
        let on_probation = header.has(ItemHeader::ON_PROBATION);
        if (header.has(ItemHeader::REFERENCED) || self.flash.is_memory_only() && self.tier.is_evacuating())
            && !on_probation
            && !expired
            && let Some(renewed) = self.renew(address, new_hits)
        {
            self.index.set(slot, entry.in_memory(renewed));
            return true;
        }
        let standing = self.standing_in_tier(address, entry);
        let is_turned_away = |objects: &Self| {
            let admits = objects.pools[pool].policy().admits_later(standing, header.placement());
            !admits && entry.role() != Role::Prefetched && objects.flash.is_crowded(pool)
        };
        let verdict = match header.copy() {
            Some(copy) => Ok(copy),
            None if expired => Err(EvictionReason::Expired),
            None if self.flash.is_memory_only() => Err(EvictionReason::Capacity),
            None if self.flash.failure().is_some() => Err(EvictionReason::DeviceError),
            None if header.has(ItemHeader::EVICTED) => Err(EvictionReason::Capacity),
            None if is_turned_away(self) => Err(EvictionReason::Probation),
            None if !self.flash.can_afford(standing) => Err(EvictionReason::WriteBudget),
            None => match self.append_from_tier(address, entry, standing) {
                Some(copy) => Ok(copy),
                None if self.flash.pace().writes == Delay::Stalled => Err(EvictionReason::Stalled),
                None => return false,
            },
        };
        match verdict {
            Ok(copy) => {
                self.tier.kill(address);
                self.index.set(slot, entry.in_block(copy));
            }
            Err(reason) => {
                let head = self.head_of(tag, entry);
                if reason != EvictionReason::Expired {
                    self.report_eviction(tag, entry);
                }
                if matches!(reason, EvictionReason::Probation | EvictionReason::WriteBudget) {
                    self.pools.policy(pool).turned_away(head.bits(), standing.bytes);
                }
                self.evict(head, reason);
            }
        }
        true
    }

    /// With no flash a record that leaves is lost, so one that has had several hits earns a second lap of the ring.
    #[inline]
    fn renew(&mut self, address: Address, new_hits: u8) -> Option<Address> {
        let renewed = self.tier.renew(address, self.contents);
        if !self.flash.is_memory_only() {
            return renewed;
        }
        let renewed = renewed.or_else(|| self.tier.renew_beyond_limit(address, self.contents))?;
        self.tier.set_header(renewed, self.tier.header(renewed).with(ItemHeader::REFERENCED, new_hits > 1));
        Some(renewed)
    }

    /// A pool that has been removed takes no more flash, so a record with no copy there joins its key's pool.
    #[inline]
    fn leave_removed_pool(&mut self, address: Address) {
        let header = self.tier.header(address);
        if self.pools[header.pool()].is_removed() && header.copy().is_none() {
            let pool = self.pools.of_key(self.tier.record(address).key());
            self.tier.set_header(address, header.with_pool(pool));
            if self.index.get(header.tag()).is_some_and(|entry| !entry.is_later_chunk()) {
                self.pools.object_moved(header.pool(), pool);
            }
        }
    }

    fn standing_in_tier(&self, address: Address, entry: Entry) -> Standing {
        let (header, bytes) = (self.tier.header(address), self.tier.record(address).object_bytes());
        let head = self.head_of(header.tag(), entry);
        self.pools[header.pool()].policy().standing(head.bits(), header.event(), self.hits(entry), bytes)
    }

    fn append_from_tier(&mut self, address: Address, entry: Entry, standing: Standing) -> Option<Address> {
        let (header, record) = (self.tier.header(address), self.tier.record(address).to_new(self.contents));
        self.flash.append(&record, header.pool(), header.tag(), entry, standing)
    }

    /// Gives a record a flash copy if it has gone a whole sweep without a write, or the shard is stopping, and
    /// drops it if it has expired. Returns the bytes copied, or `None` if flash cannot take them yet.
    fn write_back(&mut self, address: Address, now: UnixSeconds) -> Option<usize> {
        self.leave_removed_pool(address);
        let header = self.tier.header(address);
        if header.copy().is_some() {
            return Some(0);
        }
        let entry = self.index.get(header.tag());
        debug_assert!(entry.is_some(), "every live item has an entry");
        let Some(entry) = entry else { return Some(0) };
        if self.tier.record(address).is_expired(now) {
            self.evict_record(header.tag(), entry, EvictionReason::Expired);
            return Some(0);
        }
        let has_lost_its_place = header.has(ItemHeader::EVICTED) && header.new_hits() == 0;
        if has_lost_its_place && self.flash.is_stopping() {
            self.evict_record(header.tag(), entry, EvictionReason::Capacity);
            return Some(0);
        }
        let is_of_use =
            self.flash.saves_data() && self.flash.is_stopping() || self.durability().journal().is_recording();
        if !is_of_use || has_lost_its_place {
            return Some(0);
        }
        let (standing, pool) = (self.standing_in_tier(address, entry), header.pool());
        if !self.flash.is_stopping()
            && (header.has(ItemHeader::RECENTLY_WRITTEN)
                || !self.pools[pool].policy().admits_later(standing, header.placement())
                    && self.flash.is_crowded(pool)
                || !self.flash.can_afford(standing))
        {
            self.tier.set_header(address, header.with(ItemHeader::RECENTLY_WRITTEN, false));
            return Some(0);
        }
        let copy = self.append_from_tier(address, entry, standing)?;
        self.tier.set_header(address, header.with_copy(Some(copy)).with(ItemHeader::EVICTED, false));
        Some(header.room())
    }
}
