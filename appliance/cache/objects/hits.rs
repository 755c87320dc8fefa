//! What a read does to an object: it is counted, and the object ranks higher.

use super::Objects;
use super::item_header::ItemHeader;
use crate::cache::command::{Item, UnixSeconds};
use crate::cache::entry::{Entry, HITS_MAX, Role, Tag};
use crate::cache::flash::FlashCopy;
use crate::cache::ids::PoolId;
use crate::cache::layout::{Contents, object_bytes};
use crate::cache::request::Source;
use crate::cache::value::{LENT_BYTES_MIN, Part, Value};
use crate::policy::Event;

/// How many requests want an object that was read from flash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    One,
    Several,
}

impl Objects {
    /// The whole of a get, if the key's value lies in the tier, is live, and has at most `bytes_max`.
    #[inline]
    pub fn read_from_tier(
        &mut self,
        entry: Entry,
        key: &[u8],
        bytes_max: usize,
        now: UnixSeconds,
    ) -> Option<(Item, Value<'_>)> {
        if !entry.is_simple_in_memory() {
            return None;
        }
        let address = entry.address();
        let (header, record) = (self.tier.header(address), self.tier.record(address));
        let size = record.value().len();
        if record.key() != key || record.is_expired(now) || size > bytes_max || record.chunk().is_some() {
            return None;
        }
        if self.purges().hides(&record) {
            return None;
        }
        let hits = entry.hits() + header.new_hits();
        let item = Item { meta: record.meta(), size, fetched: hits > 0, accessed_at: record.accessed_at() };
        let policy = self.pools.policy(header.pool());
        policy.hit(header.tag().bits(), hits + 1, object_bytes(key, size), item.meta.expires_at);
        self.tier.touch(address, now);
        self.pools.count_hit(header.pool(), Source::Memory, size);
        if size >= LENT_BYTES_MIN
            && let Some(part) = self.lend_from_tier(entry)
        {
            return Some((item, Value::Parts(vec![part])));
        }
        Some((item, self.tier.record(address).value().into()))
    }

    /// The record's value, if it lies in the tier.
    #[inline(never)]
    pub fn lend_from_tier(&mut self, entry: Entry) -> Option<Part> {
        (entry.has(Entry::IN_MEMORY) && self.contents == Contents::Full)
            .then(|| Part::InTier(self.tier.lend_value(entry.address())))
    }

    #[inline]
    pub fn count_miss(&mut self, tag: Tag, pool: PoolId, now: UnixSeconds) {
        self.pools.count_miss(pool);
        self.pools.policy(pool).miss(tag.bits(), now);
    }

    /// Counts a read of an object, on each of its chunks.
    pub fn count_hit(&mut self, head: Tag, key: &[u8], item: &Item, source: Source, now: UnixSeconds) {
        let (pool, size, bytes) = (self.pools.of_key(key), item.size, object_bytes(key, item.size));
        self.pools.count_hit(pool, source, size);
        let mut next = Some(head);
        while let Some((tag, (slot, mut entry))) = next.and_then(|tag| Some((tag, self.index.find(tag)?))) {
            if entry.role() == Role::Prefetched {
                self.prefetch.used += 1;
                self.prefetch.used_bytes += size as u64;
                entry = entry.with_role(Role::Plain);
            }
            if tag == head {
                let hits = self.hits(entry) + 1;
                self.pools.policy(pool).hit(tag.bits(), hits, bytes, item.meta.expires_at);
            }
            if entry.has(Entry::IN_MEMORY) {
                self.tier.touch(entry.address(), now);
            } else {
                entry = self.raise(FlashCopy { tag, entry, address: entry.address() }, head, bytes);
            }
            self.index.set(slot, entry);
            next = entry.has(Entry::CONTINUES).then(|| tag.next_chunk());
        }
    }

    /// Tells the queue of one hit on a copy, and returns the entry as it now is. All of a value's chunks are
    /// ranked by the tag of its `head`, and by its `bytes` in all.
    fn raise(&mut self, copy: FlashCopy, head: Tag, bytes: usize) -> Entry {
        let policy = self.pools.policy(self.flash.blocks().holding(copy.address).pool());
        let standing =
            policy.standing(head.bits(), Event::Stored, (copy.entry.hits() + 1).min(HITS_MAX), bytes);
        let entry = self.flash.record_hit(copy, standing);
        policy.ranked_in(entry.virtual_block().0.into());
        entry
    }

    /// Hits in the tier are only noted in their item. This passes them on to the queue, and returns the entry
    /// for the caller to store.
    pub(super) fn settle_hits(&mut self, tag: Tag, mut entry: Entry) -> Entry {
        let item = entry.address();
        let header = self.tier.header(item);
        if header.new_hits() > 0 {
            let (head, bytes) = (self.head_of(tag, entry), self.tier.record(item).object_bytes());
            for _ in 0..header.new_hits() {
                entry = match header.copy() {
                    Some(address) => self.raise(FlashCopy { tag, entry, address }, head, bytes),
                    None => entry.with_hits(entry.hits() + 1),
                };
            }
            self.tier.set_header(item, header.with_new_hits(0).with(ItemHeader::EVICTED, false));
        }
        entry
    }
}
