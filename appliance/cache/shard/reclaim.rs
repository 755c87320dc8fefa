//! Takes one block at a time out of the journal, reads it, and frees it once it has been drained.
//!
//! The block's objects stay in the index until the journal has durably dropped the block. Were they removed
//! sooner, a write to one of their keys would look new and be acknowledged, and a crash could undo it.

use std::rc::Rc;

use super::Shard;
use super::drain::Drain;
use super::io::Io;
use super::remove::Reason;
use super::victim::Shortage;
use crate::cache::Now;
use crate::cache::blocks::State;
use crate::cache::journal::{Change, Sequence};
use crate::cache::layout::{FlashSlot, List};
use crate::device::{Buffer, Operation};
use crate::queue::BlockId;

pub struct Reclaim {
    id: BlockId,
    /// Why objects that have not earned a rewrite go. `None` keeps them all.
    evicts: Option<Reason>,
    freed_at: Sequence,
    /// The values were asked for, not only the list.
    whole: bool,
    read: Read,
    /// Why an object is lost if its listing or value is not there.
    loss: Reason,
    position: usize,
}

enum Read {
    InFlight,
    Done { buffer: Rc<Buffer>, len: usize },
    Nothing,
}

impl Shard {
    /// Drops whatever reclaiming is under way, along with every block.
    pub(super) fn abandon_reclaim(&mut self) {
        if let Some(Reclaim { read: Read::Done { buffer, .. }, .. }) = self.reclaiming.take() {
            self.blocks.release(buffer);
        }
        self.victims = Default::default();
    }

    /// Whether more slots are needed: for the sealed blocks, for a reserve, and at a stop for the open ones.
    pub(super) fn is_short_of_slots(&self) -> bool {
        let reserve = match self.stopping {
            Some(_) => self.open_blocks().count(),
            None => (self.geometry.slots as usize / 512).clamp(1, 4),
        };
        self.slots.coming() < self.sealed.len() + reserve
    }

    pub(super) fn reclaim(&mut self, now: Now) -> bool {
        if self.reclaiming.is_some() {
            return self.reclaiming.take().is_some_and(|reclaim| self.go_on_reclaiming(reclaim, now));
        }
        let shortage = self.memory_shortage();
        let is_short_of_slots = self.is_short_of_slots();
        let is_short_of_time = self.shedder.is_on() && self.victims.may_have_dead;
        if shortage.is_none() && !is_short_of_slots && !is_short_of_time
            || self.failure.is_some()
            || self.blocks.spare_buffers() == 0
        {
            return false;
        }
        let mut shortages = is_short_of_slots
            .then_some(Shortage::Slots)
            .into_iter()
            .chain(shortage)
            .chain(is_short_of_time.then_some(Shortage::Time));
        if let Some((id, evicts)) = shortages.find_map(|shortage| self.choose_victim(shortage, now.unix)) {
            self.start_reclaim(id, evicts, now);
            return true;
        }
        // What takes the memory may all be in open blocks, which can only go once they are written.
        let seals = shortage.is_some()
            && self.sealed.is_empty()
            && !self.io.is_writing_blocks()
            && self.open_blocks().next().is_some();
        if seals {
            self.seal_all();
        }
        seals
    }

    fn start_reclaim(&mut self, id: BlockId, evicts: Option<Reason>, now: Now) {
        let block = &mut self.blocks[id];
        block.state = State::Leaving;
        let (pool, slot) = (&mut self.pools[usize::from(block.pool)], block.slot);
        pool.queue.detach(id);
        pool.blocks -= 1;
        let whole = block.useful_bytes(now.unix) > 0
            && (evicts.is_none()
                || self.settings.report_evictions
                || pool.queue.may_have_survivors(id, block.live_bytes.into()));
        let buffer = if block.live_bytes == 0 { None } else { self.blocks.take_buffer(0) };
        let freed_at = slot.map(|slot| self.journal.append(&Change::Free(slot))).unwrap_or_default();
        self.journal.hurry();
        let read = slot
            .zip(buffer)
            .map_or(Read::Nothing, |(slot, buffer)| self.read_victim(id, slot, whole, buffer, now));
        let loss = evicts.unwrap_or(Reason::Expired);
        self.reclaiming = Some(Reclaim { id, evicts, freed_at, whole, read, loss, position: 0 });
    }

    fn read_victim(&mut self, id: BlockId, slot: FlashSlot, whole: bool, buffer: Buffer, now: Now) -> Read {
        let facts = self.blocks[id].facts;
        let (start, len) =
            if whole { (0, self.geometry.block_bytes) } else { self.geometry.list_sectors(facts.records) };
        self.slots.start_read(slot);
        let offset = self.geometry.slot_offset(slot) + start as u64;
        self.submit(
            Io::Reclaim { generation: facts.generation, slot },
            offset,
            len,
            Operation::Read(buffer),
            now,
        );
        Read::InFlight
    }

    /// `filled` is the length read, unless the read failed.
    pub(super) fn victim_was_read(
        &mut self,
        generation: u64,
        slot: FlashSlot,
        buffer: Buffer,
        filled: Option<usize>,
        now: Now,
    ) {
        // A flush may have dropped the block meanwhile.
        let Some(mut reclaim) =
            self.reclaiming.take_if(|it| self.blocks[it.id].facts.generation == generation)
        else {
            return self.blocks.give_buffer(buffer);
        };
        reclaim.read = match filled {
            Some(len)
                if List::parse_checked(&buffer[..len], generation, self.geometry.block_bytes).is_some() =>
            {
                Read::Done { buffer: Rc::new(buffer), len }
            }
            // The bad sector is most likely among the values, and the list saves a search of the index.
            None if reclaim.whole => {
                (reclaim.whole, reclaim.loss) = (false, Reason::DeviceError);
                self.read_victim(reclaim.id, slot, false, buffer, now)
            }
            _ => {
                reclaim.loss = if filled.is_some() { Reason::Corrupt } else { Reason::DeviceError };
                self.blocks.give_buffer(buffer);
                Read::Nothing
            }
        };
        self.reclaiming = Some(reclaim);
    }

    fn go_on_reclaiming(&mut self, mut reclaim: Reclaim, now: Now) -> bool {
        let Reclaim { id, evicts, whole, loss, position: before, .. } = reclaim;
        let is_ready = !matches!(reclaim.read, Read::InFlight) && self.journal.is_durable(reclaim.freed_at);
        if is_ready && self.blocks[id].state == State::Leaving {
            let block = &mut self.blocks[id];
            block.state = State::Draining;
            if let (Read::Done { buffer, .. }, true) = (&reclaim.read, whole) {
                // Its slot can take another block at once, which is what frees a buffer for the survivors.
                block.buffer = Some(Rc::clone(buffer));
                block.slot.take().into_iter().for_each(|slot| self.slots.release(slot));
            }
        }
        let is_done = is_ready
            && match &reclaim.read {
                Read::Done { buffer, len } => List::parse(&buffer[..*len]).is_none_or(|list| {
                    let drain =
                        Drain { block: id, evicts, values: if whole { Ok(&buffer[..]) } else { Err(loss) } };
                    self.drain(&drain, list, &mut reclaim.position, now)
                }),
                _ => true,
            };
        if !is_done {
            let moved = reclaim.position > before;
            self.reclaiming = Some(reclaim);
            return moved;
        }
        if self.blocks[id].live_bytes > 0 {
            self.purge(id, loss);
        }
        let block = self.blocks.remove(id);
        self.governor.dead_bytes -= block.dead.memory_bytes();
        block.slot.into_iter().for_each(|slot| self.slots.release(slot));
        if let Read::Done { buffer, .. } = reclaim.read {
            self.blocks.release(buffer);
        }
        self.govern();
        true
    }
}
