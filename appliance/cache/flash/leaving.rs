//! The blocks that are being reclaimed, and what each has yet to do.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::block::State;
use super::blocks::Blocks;
use super::victim::Mode;
use crate::cache::entry::Tag;
use crate::cache::journal::Sequence;
use crate::cache::layout::BlockOffset;
use crate::cache::stats::EvictionReason;
use crate::device::Buffer;
use crate::queue::BlockId;

/// No further block is started while the lists of those that wait take this much.
const LIST_BYTES_MAX: usize = 1 << 20;

/// How much of a block is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Summary,
    Whole,
}

pub enum Read {
    InFlight,
    Done { buffer: Arc<Buffer>, len: usize },
    Nothing,
}

/// The pass over a block's summary, in which its live records are relocated or condemned.
pub struct Pass {
    pub mode: Mode,
    pub reading: Reading,
    pub read: Read,
    pub position: usize,
}

/// A record that is to be evicted once the journal has dropped its block.
#[derive(Clone, Copy)]
pub struct Condemned {
    pub tag: Tag,
    pub offset: BlockOffset,
    pub reason: EvictionReason,
}

/// A block that has taken relocated records, and how many records it had after the last of them.
struct Destination {
    id: BlockId,
    generation: u64,
    records: u32,
}

pub struct Leaving {
    pub id: BlockId,
    /// Why an object is lost if its summary entry or its value is not there.
    pub loss: EvictionReason,
    /// Of its `Free` record.
    pub freed_at: Option<Sequence>,
    /// Its sync and its commit no longer wait for those of later blocks.
    pub is_hurried: bool,
    pub pass: Option<Pass>,
    pub condemned: VecDeque<Condemned>,
    /// The records that have been relocated. The journal still names them here, so a change must end them too.
    moved: FxHashMap<Tag, BlockOffset>,
    destinations: Vec<Destination>,
}

impl Leaving {
    pub fn new(id: BlockId, loss: EvictionReason, pass: Pass) -> Self {
        let (condemned, moved, destinations) = Default::default();
        Self { id, loss, freed_at: None, is_hurried: false, pass: Some(pass), condemned, moved, destinations }
    }

    pub fn note_move(&mut self, tag: Tag, from: BlockOffset, to: BlockId, blocks: &Blocks) {
        self.moved.insert(tag, from);
        let (generation, records) = (blocks[to].info().generation, blocks[to].info().records);
        self.destinations.retain(|destination| destination.id != to);
        self.destinations.push(Destination { id: to, generation, records });
    }

    /// The blocks with records from here that the journal does not yet name there.
    pub fn unsynced_destinations(&self, blocks: &Blocks) -> impl Iterator<Item = BlockId> {
        let is_unsynced = |to: &&Destination| {
            blocks.find(to.id, to.generation).is_some_and(|it| !it.is_synced_to(to.records))
        };
        self.destinations.iter().filter(is_unsynced).map(|to| to.id)
    }

    /// Whether it cannot be freed until some block has been given a slot.
    pub fn awaits_a_slot(&self, blocks: &Blocks) -> bool {
        self.freed_at.is_none() && self.unsynced_destinations(blocks).any(|id| blocks[id].slot().is_none())
    }

    pub fn is_freed(&self, blocks: &Blocks) -> bool {
        self.pass.is_none() && blocks[self.id].state() == State::Freed
    }

    /// Whether all that is left to do is to find live records that its summary has not shown.
    pub fn has_unlisted(&self, blocks: &Blocks) -> bool {
        self.is_freed(blocks) && self.condemned.is_empty() && blocks[self.id].live_bytes() > 0
    }

    /// The journal has dropped the block for good.
    pub fn forget_moves(&mut self) {
        self.moved = FxHashMap::default();
    }

    fn list_bytes(&self) -> usize {
        self.condemned.capacity() * size_of::<Condemned>() + self.moved.capacity() * size_of::<(Tag, u64)>()
    }
}

/// Oldest first. Only the newest can be in its pass.
#[derive(Default)]
pub struct Reclaims(VecDeque<Leaving>);

impl Reclaims {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Leaving> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Leaving> {
        self.0.iter_mut()
    }

    pub fn memory_bytes(&self) -> usize {
        self.iter().map(Leaving::list_bytes).sum()
    }

    pub fn may_start_another(&self) -> bool {
        self.0.back().is_none_or(|newest| newest.pass.is_none() && !self.lists_are_full())
    }

    pub fn lists_are_full(&self) -> bool {
        self.memory_bytes() >= LIST_BYTES_MAX
    }

    pub fn push(&mut self, leaving: Leaving) {
        debug_assert!(self.may_start_another());
        self.0.push_back(leaving);
    }

    #[inline]
    pub fn any_in_pass(&self) -> bool {
        self.0.back().is_some_and(|newest| newest.pass.is_some())
    }

    pub fn any_being_read(&self) -> bool {
        self.0.back().is_some_and(|newest| matches!(newest.pass, Some(Pass { read: Read::InFlight, .. })))
    }

    pub fn in_pass(&mut self) -> Option<&mut Leaving> {
        self.0.back_mut().filter(|newest| newest.pass.is_some())
    }

    pub fn remove(&mut self, id: BlockId) {
        self.0.retain(|leaving| leaving.id != id);
    }

    /// Forgets all of them, and returns the buffer that one may hold.
    pub fn clear(&mut self) -> Option<Arc<Buffer>> {
        match std::mem::take(&mut self.0).pop_back()?.pass?.read {
            Read::Done { buffer, .. } => Some(buffer),
            _ => None,
        }
    }

    /// Takes one of the places that a key's record was moved from, and where the journal still names it.
    #[inline]
    pub fn take_source(&mut self, tag: Tag) -> Option<(BlockId, BlockOffset)> {
        self.0.iter_mut().find_map(|leaving| Some((leaving.id, leaving.moved.remove(&tag)?)))
    }
}
