//! Changes a value that lies whole in the tier's hot ring, and leaves it there: a new value of about the same length, new
//! metadata, an append or a prepend.

use super::Objects;
use super::index::Slot;
use super::item_header::ItemHeader;
use super::remove::BY_CLIENT;
use super::tier::Ring;
use crate::cache::command::{Meta, UnixSeconds};
use crate::cache::entry::{Entry, SizeCode, Tag};
use crate::cache::flash::FlashCopy;
use crate::cache::layout::{Contents, NewRecord};
use crate::cache::value::Ends;
use crate::policy::Event;

/// A value that outgrows its room gets this fraction more than it needs, so that most appends copy only their data.
const SPARE_ROOM_DIVISOR: usize = 8;

/// An append or prepend that the tier can take at once. It holds until the objects next change.
pub struct Extension<'a> {
    tag: Tag,
    slot: Slot,
    entry: Entry,
    /// Without the bytes of its value.
    record: NewRecord<'a>,
    ends: Ends<'a>,
    /// Present if the record has to move first.
    new_room: Option<usize>,
}

impl Objects {
    /// The whole of a store, if the key's record lies in the hot ring and has about the new one's length.
    #[inline]
    pub fn overwrite_in_tier(&mut self, tag: Tag, record: &NewRecord<'_>) -> bool {
        let Some((slot, entry)) = self.find_in_hot_ring(tag) else { return false };
        let record = &NewRecord { last_purge: self.purges().number_for(record.key), ..*record };
        let room = self.tier.header(entry.address()).room();
        if !(room * 3 / 4..=room).contains(&record.span()) || !self.is_item_of(record.key, entry) {
            return false;
        }
        self.tier.write_record(entry.address(), record, record.stored_at);
        self.note_rewritten(tag, slot, entry, record);
        true
    }

    /// The whole of a change of metadata, if the key's record lies in the hot ring.
    pub fn set_meta_in_tier(&mut self, tag: Tag, key: &[u8], meta: Meta, now: UnixSeconds) -> bool {
        let Some((slot, entry)) = self.find_changeable(tag, key) else { return false };
        let (header, hits) = (self.tier.header(entry.address()), self.hits(entry));
        self.pools.policy(header.pool()).touch(tag.bits(), meta.expires_at);
        self.tier.set_meta(entry.address(), meta, now);
        let changed = self.give_up_flash_copy(tag, entry, header.event(), meta);
        self.index.set(slot, changed.with_size(entry.size()).with_hits(hits));
        true
    }

    /// `longer` is the new record, without the bytes of its value. `None` if it has to be written as any other is.
    pub fn plan_extension<'a>(
        &self,
        tag: Tag,
        longer: &NewRecord<'a>,
        ends: Ends<'a>,
    ) -> Option<Extension<'a>> {
        let (slot, entry) =
            self.find_changeable(tag, longer.key).filter(|_| self.contents == Contents::Full)?;
        let (header, old) = (self.tier.header(entry.address()), self.tier.record(entry.address()));
        debug_assert_eq!(longer.value_bytes, ends.before.len() + old.value().len() + ends.after.len());
        let record = NewRecord { last_purge: self.purges().number_for(longer.key), ..*longer };
        let (span, span_max) = (record.span(), self.flash.geometry().record_bytes_max());
        let moves = span > header.room();
        let room = ((span + span / SPARE_ROOM_DIVISOR) & !7).min(span_max);
        let is_possible =
            span <= span_max && (!moves || self.tier.fits(Ring::Hot, room) && !self.lacks_room_to_renew());
        is_possible.then_some(Extension { tag, slot, entry, record, ends, new_room: moves.then_some(room) })
    }

    pub fn extend_in_tier(&mut self, extension: Extension<'_>) {
        let Extension { tag, slot, mut entry, record, ends, new_room } = extension;
        if let Some(room) = new_room {
            let moved = self.tier.enlarge(entry.address(), room).expect("the plan has found that it fits");
            entry = entry.in_memory(moved);
        }
        self.tier.extend_record(entry.address(), &record, ends);
        self.note_rewritten(tag, slot, entry, &record);
    }

    fn find_changeable(&self, tag: Tag, key: &[u8]) -> Option<(Slot, Entry)> {
        self.find_in_hot_ring(tag).filter(|&(_, entry)| self.is_item_of(key, entry))
    }

    /// Probation renews nothing, so a record that was changed in place there could leave right after its write.
    #[inline]
    fn find_in_hot_ring(&self, tag: Tag) -> Option<(Slot, Entry)> {
        self.index.find(tag).filter(|(_, entry)| {
            entry.is_simple_in_memory() && !self.tier.header(entry.address()).has(ItemHeader::ON_PROBATION)
        })
    }

    /// Whether the entry's item has this key, and is in the pool that the key now belongs to.
    #[inline]
    fn is_item_of(&self, key: &[u8], entry: Entry) -> bool {
        self.tier.record(entry.address()).key() == key
            && self.tier.header(entry.address()).pool() == self.pools.of_key(key)
    }

    /// Tells the flash log, the policy and the index that the entry's item now holds this record.
    #[inline]
    fn note_rewritten(&mut self, tag: Tag, slot: Slot, entry: Entry, record: &NewRecord<'_>) {
        let header = self.tier.header(entry.address());
        let (pool, event) = (header.pool(), header.event().overwritten(self.hits(entry)));
        let changed = self.give_up_flash_copy(tag, entry, event, record.meta);
        self.index.set(slot, changed.with_size(SizeCode::at_least(record.span())));
        self.pools.policy(pool).store(tag.bits(), event, record.object_bytes(), record.meta.expires_at);
        self.pools.count_store(pool, record.value_bytes);
    }

    /// Marks the entry's item as just written, and returns its new entry, which lacks a size and hits.
    #[inline]
    fn give_up_flash_copy(&mut self, tag: Tag, entry: Entry, event: Event, meta: Meta) -> Entry {
        let (item, header) = (entry.address(), self.tier.header(entry.address()));
        if let Some(address) = header.copy() {
            self.flash.invalidate(FlashCopy { tag, entry, address }, BY_CLIENT);
        }
        let header =
            header.with_copy(None).with_new_hits(0).with_event(event).with(ItemHeader::EVICTED, false);
        self.tier.set_header(
            item,
            header.with(ItemHeader::RECENTLY_WRITTEN, true).with(ItemHeader::REFERENCED, true),
        );
        Entry::BLANK.in_memory(item).with(Entry::EXPIRES, meta.expires_at != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::super::rig::{NOW, Rig, VALUE, tag};
    use super::*;
    use crate::cache::value::Part;

    fn extend(rig: &mut Rig, key: u64, cas: u64, ends: Ends<'_>) -> bool {
        let (name, meta) = (key.to_le_bytes(), Meta { cas, ..Meta::default() });
        let old = rig.objects.tier.record(rig.objects.entry(tag(key)).unwrap().address());
        let value_bytes = ends.before.len() + old.value().len() + ends.after.len();
        let longer = NewRecord::new(&name, meta, NOW, &[], value_bytes);
        let extension = rig.objects.plan_extension(tag(key), &longer, ends);
        extension.map(|extension| rig.objects.extend_in_tier(extension)).is_some()
    }

    fn borrow(rig: &mut Rig, key: u64) -> Part {
        rig.objects.lend_from_tier(rig.objects.entry(tag(key)).unwrap()).unwrap()
    }

    #[test]
    fn a_value_grows_at_either_end_up_to_a_whole_record_and_its_readers_keep_what_they_saw() {
        for seed in 0..10 {
            let (mut random, mut rig, mut seen) = (fastrand::Rng::with_seed(seed), Rig::new(), Vec::new());
            let mut values = [(); 3].map(|()| VALUE.to_vec());
            values.iter().for_each(|_| rig.store_next());
            let value_bytes_max = rig.objects.flash.geometry().record_bytes_max()
                - NewRecord::new(&[0; 8], Meta::default(), NOW, &[], 0).value_at();
            for cas in 1..400 {
                let (key, mut data) = (random.usize(..3), vec![0; random.usize(..250)]);
                random.fill(&mut data);
                let (before, after) = data.split_at(if random.bool() { data.len() } else { 0 });
                let longer = [before, &values[key], after].concat();
                let is_extended = extend(&mut rig, key as u64, cas, Ends { before, after });
                assert_eq!(is_extended, longer.len() <= value_bytes_max, "seed {seed}");
                if is_extended {
                    let item = rig.objects.entry(tag(key as u64)).unwrap().address();
                    assert_eq!(rig.objects.tier.record(item).meta().cas, cas);
                    values[key] = longer;
                }
                seen.push((borrow(&mut rig, key as u64), values[key].clone()));
            }
            assert!(seen.iter().all(|(part, value)| *part.bytes() == **value), "seed {seed}");
            rig.objects.tier.check_invariants();
        }
    }

    #[test]
    fn short_appends_seldom_move_a_value_and_do_not_touch_its_bytes() {
        let (mut rig, mut places) = (Rig::new(), Vec::new());
        rig.store_next();
        for cas in 1..=400 {
            let reader = borrow(&mut rig, 0);
            let place = reader.bytes().as_ptr();
            assert!(extend(&mut rig, 0, cas, Ends { before: &[], after: b"0123456789" }));
            assert_eq!(reader.bytes().as_ptr(), place);
            places.push(place);
        }
        places.dedup();
        // It has doubled, by an eighth at a time.
        assert_eq!(places.len(), 1 + 6);
    }

    #[test]
    fn new_metadata_leaves_the_value_where_it_is_with_its_hits() {
        let mut rig = Rig::new();
        rig.store_next();
        assert!(rig.read(0));
        let reader = borrow(&mut rig, 0);
        let place = reader.bytes().as_ptr();
        let stale = Meta { flags: 1, expires_at: NOW + 2, cas: 3, stale: true, win_sent: true };
        for meta in [stale, Meta::default()] {
            assert!(rig.objects.set_meta_in_tier(tag(0), &[0; 8], meta, NOW));
            let entry = rig.objects.entry(tag(0)).unwrap();
            let record = rig.objects.tier.record(entry.address());
            assert_eq!((record.meta(), record.value()), (meta, &VALUE[..]));
            assert_eq!((rig.objects.hits(entry), entry.has(Entry::EXPIRES)), (1, meta.expires_at != 0));
            assert_eq!(reader.bytes().as_ptr(), place);
        }
    }

    #[test]
    fn another_key_with_the_same_tag_is_left_alone() {
        let mut rig = Rig::new();
        rig.store_next();
        let ends = Ends { before: &[], after: b"more" };
        let record = NewRecord::new(b"another!", Meta::default(), NOW, &VALUE, VALUE.len());
        let longer = NewRecord { value: &[], value_bytes: VALUE.len() + 4, ..record };
        assert!(rig.objects.plan_extension(tag(0), &longer, ends).is_none());
        assert!(!rig.objects.overwrite_in_tier(tag(0), &record));
        assert!(!rig.objects.set_meta_in_tier(tag(0), b"another", Meta::default(), NOW));
    }
}
