//! Gives a value a new expiry without copying it.

use super::Objects;
use crate::cache::command::UnixSeconds;
use crate::cache::entry::{Entry, Tag};
use crate::cache::ids::PoolId;

impl Objects {
    /// A flash copy's new expiry takes a little memory, and room in each checkpoint. When either is short, the
    /// record has to be written again.
    pub fn may_set_expiry(&self, head: Tag) -> bool {
        self.index.get(head).is_some_and(|entry| {
            self.copy_address(entry).is_none()
                || self.flash.may_touch() && self.annotation_bytes() < self.balance.annotation_bytes_max() / 2
        })
    }

    pub fn set_expiry(&mut self, head: Tag, pool: PoolId, expires_at: UnixSeconds) {
        self.pools.policy(pool).touch(head.bits(), expires_at);
        self.set_expiry_of_later_chunks(head, expires_at);
        self.set_expiry_of_record(head, head, expires_at);
    }

    /// Only the first chunk's expiry decides whether a value is served. The others' say when their room is free.
    pub(super) fn set_expiry_of_later_chunks(&mut self, head: Tag, expires_at: UnixSeconds) {
        let mut tag = head;
        while self.index.get(tag).is_some_and(|entry| entry.has(Entry::CONTINUES)) {
            tag = tag.next_chunk();
            self.set_expiry_of_record(tag, head, expires_at);
        }
    }

    fn set_expiry_of_record(&mut self, tag: Tag, head: Tag, expires_at: UnixSeconds) {
        let Some((slot, entry)) = self.index.find(tag) else { return };
        if entry.has(Entry::IN_MEMORY) {
            self.tier.set_expiry(entry.address(), expires_at);
        }
        if let Some(copy) = self.flash_copy(tag, entry) {
            self.flash.touch(copy, head, expires_at);
        }
        self.index.set(slot, entry.with(Entry::EXPIRES, expires_at != 0));
    }
}
