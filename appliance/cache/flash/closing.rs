//! The log's part in an orderly stop.

use super::FlashLog;

/// An orderly stop goes through these in order, but for a step back when eviction has opened a block again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Running,
    /// The caller is still appending.
    Stopping,
    MakingRoom,
    WritingBlocks,
    Checkpointing,
    Closed,
}

impl FlashLog {
    /// Begins an orderly stop, from which on the write budget refuses nothing.
    pub fn stop(&mut self) {
        if self.phase == Phase::Running {
            self.phase = Phase::Stopping;
        }
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.phase != Phase::Running
    }

    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }

    /// Takes the next step towards `is_closed`, if it can. Call it once nothing more is to be appended.
    pub fn go_on_closing(&mut self) -> bool {
        let is_quiet = self.reclaims.is_empty() && self.blocks.unwritten().is_empty() && self.io.is_idle();
        let is_settled = self.durability.journal().is_settled();
        let holds_nothing = || self.blocks.pools().all(|pool| self.blocks.sealed_count(pool) == 0);
        self.phase = match self.phase {
            Phase::Running | Phase::Closed => return false,
            // A failed device has had its one try at being erased once the journal is released.
            _ if !self.saves_data() && (self.io.is_idle() || self.failure.is_some() && is_settled) => {
                Phase::Closed
            }
            _ if !self.saves_data() => return false,
            Phase::Stopping => Phase::MakingRoom,
            // Eviction reopens blocks for its survivors, so it has to be over before the last ones are sealed.
            Phase::MakingRoom if is_quiet && (!self.is_short_of_slots() || holds_nothing()) => {
                self.blocks.seal_all();
                Phase::WritingBlocks
            }
            Phase::WritingBlocks if is_quiet && self.blocks.open_blocks().next().is_some() => {
                Phase::MakingRoom
            }
            Phase::WritingBlocks if is_quiet => {
                self.durability.stop_deferring();
                self.durability.journal_mut().request_checkpoint();
                Phase::Checkpointing
            }
            Phase::Checkpointing
                if is_quiet && is_settled && (self.note_is_stuck || !self.durability.note().may_exist()) =>
            {
                self.durability.closed();
                Phase::Closed
            }
            _ => return false,
        };
        true
    }
}
