//! Checks a shard's journal, lists and records on the device, without building the shard.

use std::io;

use serde::Serialize;

use super::journal::{self, LoggedBlock, Reading};
use super::layout::{Geometry, List};
use crate::device::Blocking;

const READ_BYTES: usize = 16 << 20;

#[derive(Debug, Default, Serialize)]
pub struct Survey {
    pub journal_damage: Option<String>,
    pub blocks: u64,
    pub objects: u64,
    pub value_bytes: u64,
    pub dead_records: u64,
    pub retired_blocks: u64,
    /// Unreadable, or with a damaged list.
    pub damaged_blocks: u64,
    pub damaged_records: u64,
}

pub fn survey(geometry: &Geometry, disk: &mut Blocking<'_>) -> io::Result<Survey> {
    let logged = match journal::read(geometry, disk).0 {
        Reading::Sound(logged) => logged,
        Reading::Blank => return Ok(Survey::default()),
        Reading::Damaged(reason) => return Ok(Survey { journal_damage: Some(reason), ..Survey::default() }),
    };
    let mut survey = Survey {
        blocks: logged.blocks.len() as u64,
        retired_blocks: logged.retired.len() as u64,
        ..Survey::default()
    };
    let ranges: Vec<_> =
        logged.blocks.iter().map(|block| (geometry.slot_offset(block.slot), geometry.block_bytes)).collect();
    disk.read_each(&ranges, READ_BYTES, |at, bytes| {
        if bytes.ok().and_then(|bytes| survey.add(geometry, &logged.blocks[at], bytes)).is_none() {
            survey.damaged_blocks += 1;
        }
    })?;
    Ok(survey)
}

impl Survey {
    pub fn is_sound(&self) -> bool {
        self.journal_damage.is_none() && self.damaged_blocks + self.damaged_records == 0
    }

    fn add(&mut self, geometry: &Geometry, block: &LoggedBlock, bytes: &[u8]) -> Option<()> {
        let generation = block.facts.generation;
        for listed in List::parse_checked(bytes, generation, bytes.len())?.iter() {
            if block.dead.contains(listed.offset) {
                self.dead_records += 1;
            } else if let Some(record) =
                geometry.checked_record(&bytes[listed.offset as usize..], generation, listed.tag, false)
            {
                self.objects += u64::from(!listed.later_piece);
                self.value_bytes += record.value().len() as u64;
            } else {
                self.damaged_records += 1;
            }
        }
        Some(())
    }
}
