//! The records of the journal. They form one stream of bytes across the payloads of its pages.

use std::borrow::Cow;

use crate::cache::bytes::Reader;
use crate::cache::command::UnixSeconds;
use crate::cache::dead::DeadSet;
use crate::cache::layout::{BlockOffset, FlashSlot};

/// The most that a slot takes in a checkpoint, apart from its dead records.
pub const BLOCK_RECORD_BYTES: usize = 48;
const NO_SLOT: u32 = u32::MAX;

/// What never changes once a block is sealed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockFacts {
    /// Unique to the block, and part of every checksum in it.
    pub generation: u64,
    /// A hash of its pool's name.
    pub pool_name: u64,
    pub records: u32,
    /// The length of its shortest record.
    pub shortest: u32,
    /// When the last of its expiring records does.
    pub expires_last: UnixSeconds,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Ends a checkpoint.
    Established,
    /// A block was written. It ranks just ahead of the one in slot `after`, or else at the tail.
    Block {
        slot: FlashSlot,
        after: Option<FlashSlot>,
        facts: BlockFacts,
        dead: Cow<'a, DeadSet>,
    },
    Kill {
        slot: FlashSlot,
        offset: BlockOffset,
    },
    Free(FlashSlot),
    Retire(FlashSlot),
    /// Every block is freed, and any delayed flush is off.
    Flush,
    FlushAt(UnixSeconds),
    /// No CAS counter at or above this has been used.
    CasLimit(u64),
    /// Only makes a page, whose time shows that the server was up.
    Beat,
}

pub enum Decoded {
    Change(Change<'static>),
    /// The stream ends inside the record.
    Short,
    Unknown,
}

impl Change<'_> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, words: &[u32]| {
            out.push(kind);
            out.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        };
        match *self {
            Self::Established => put(1, &[]),
            Self::Block { slot, after, facts, ref dead } => {
                let after = after.map_or(NO_SLOT, |slot| slot.0);
                put(2, &[slot.0, after, facts.records, facts.shortest, facts.expires_last]);
                out.extend(facts.generation.to_le_bytes());
                out.extend(facts.pool_name.to_le_bytes());
                dead.encode(out);
            }
            Self::Kill { slot, offset } => put(3, &[slot.0, offset]),
            Self::Free(slot) => put(4, &[slot.0]),
            Self::Retire(slot) => put(5, &[slot.0]),
            Self::Flush => put(6, &[]),
            Self::FlushAt(time) => put(7, &[time]),
            Self::CasLimit(limit) => put(8, &[limit as u32, (limit >> 32) as u32]),
            Self::Beat => put(9, &[]),
        }
    }

    pub fn decode(reader: &mut Reader<'_>, block_bytes: usize) -> Decoded {
        Self::try_decode(reader, block_bytes).unwrap_or(Decoded::Short)
    }

    fn try_decode(reader: &mut Reader<'_>, block_bytes: usize) -> Option<Decoded> {
        Some(Decoded::Change(match reader.u8()? {
            1 => Change::Established,
            2 => {
                let (slot, after) = (FlashSlot(reader.u32()?), reader.u32()?);
                let facts = BlockFacts {
                    records: reader.u32()?,
                    shortest: reader.u32()?,
                    expires_last: reader.u32()?,
                    generation: reader.u64()?,
                    pool_name: reader.u64()?,
                };
                let dead = Cow::Owned(DeadSet::decode(reader, block_bytes, facts.shortest)?);
                Change::Block { slot, after: (after != NO_SLOT).then_some(FlashSlot(after)), facts, dead }
            }
            3 => Change::Kill { slot: FlashSlot(reader.u32()?), offset: reader.u32()? },
            4 => Change::Free(FlashSlot(reader.u32()?)),
            5 => Change::Retire(FlashSlot(reader.u32()?)),
            6 => Change::Flush,
            7 => Change::FlushAt(reader.u32()?),
            8 => Change::CasLimit(reader.u64()?),
            9 => Change::Beat,
            _ => return Some(Decoded::Unknown),
        }))
    }
}
