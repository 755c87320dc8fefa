//! Makes blocks durable before the journal names them.
//!
//! A block's write may stay in the device's volatile cache, so that its buffer is soon free again. One flush before
//! the next journal write then serves all the blocks that have been written since the last.
//!
//! A failed flush does not say which block it has lost. From then on each block's write is durable by itself, so
//! that a bad slot is found and retired.

use crate::cache::journal::JournalWrite;

#[derive(Default)]
pub struct Preflush {
    /// A block's write has finished that no flush covers.
    is_needed: bool,
    has_failed: bool,
    /// It waits for the flush that is in flight.
    held: Option<JournalWrite>,
}

impl Preflush {
    pub fn wants_durable_blocks(&self) -> bool {
        self.has_failed
    }

    pub fn block_was_written(&mut self) {
        self.is_needed = true;
    }

    /// Gives the write back if it may start now. Otherwise the caller starts a flush, and then calls `finish`.
    pub fn admit(&mut self, write: JournalWrite) -> Option<JournalWrite> {
        debug_assert!(self.held.is_none(), "the journal makes one write at a time");
        // All that a batch names was written before its first write.
        if !write.starts_batch || !std::mem::take(&mut self.is_needed) {
            return Some(write);
        }
        self.held = Some(write);
        None
    }

    /// The write that may now start. After a failed flush there is none, and the next waits for another.
    pub fn finish(&mut self, has_failed: bool) -> Option<JournalWrite> {
        self.is_needed |= has_failed;
        self.has_failed |= has_failed;
        self.held.take().filter(|_| !has_failed)
    }
}
