//! A device that keeps each block's summary and the headers and keys of its records, but not their values.

use crate::cache::layout::{BlockSummary, Contents, Geometry, Record};
use crate::cache::region::prefetch;
use crate::device::{Completion, Operation, Submission};

#[derive(Default)]
struct Stored {
    /// Where each kept run of bytes starts in the block, and where it ends in `bytes`.
    runs: Vec<(u32, u32)>,
    bytes: Vec<u8>,
}

pub struct MetadataDevice {
    block_bytes: u64,
    slots: Vec<Stored>,
}

impl MetadataDevice {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            block_bytes: geometry.block_bytes as u64,
            slots: (0..geometry.slots).map(|_| Stored::default()).collect(),
        }
    }

    pub fn run(&mut self, mut submission: Submission) -> Completion {
        let stored = &mut self.slots[(submission.offset / self.block_bytes) as usize];
        match &mut submission.operation {
            Operation::Read(buffer) => {
                stored.read((submission.offset % self.block_bytes) as usize, &mut buffer[..submission.len])
            }
            Operation::Write { buffer, .. } => stored.write(buffer),
            Operation::Flush | Operation::Trim => {}
        }
        Completion { submission, result: Ok(()) }
    }
}

impl Stored {
    fn write(&mut self, block: &[u8]) {
        self.runs.clear();
        self.bytes.clear();
        let Some(summary) = BlockSummary::parse(block) else { return };
        summary.iter().for_each(|listed| prefetch(block, listed.offset as usize + 16));
        let list_start = block.len() - summary.bytes();
        let headers = summary.iter().filter_map(|listed| {
            Some((
                listed.offset,
                Record::parse(&block[listed.offset as usize..])?.written(Contents::MetadataOnly),
            ))
        });
        for (offset, bytes) in headers.chain([(list_start as u32, &block[list_start..])]) {
            self.bytes.extend_from_slice(bytes);
            self.runs.push((offset, self.bytes.len() as u32));
        }
    }

    /// Fills in the runs that start inside the range. The rest of `out` stays as it is.
    fn read(&self, start: usize, out: &mut [u8]) {
        // Records lie fairly evenly, so a guess and a short walk touch fewer cache lines than halving would.
        let Some(&(last, _)) = self.runs.last().filter(|&&(last, _)| last as usize >= start) else { return };
        let mut first = start * (self.runs.len() - 1) / (last as usize).max(1);
        while first > 0 && self.runs[first - 1].0 as usize >= start {
            first -= 1;
        }
        while (self.runs[first].0 as usize) < start {
            first += 1;
        }
        let mut from = first.checked_sub(1).map_or(0, |before| self.runs[before].1 as usize);
        for &(offset, end) in &self.runs[first..] {
            let run = &self.bytes[from..end as usize];
            let Some(place) =
                out.get_mut(offset as usize - start..).and_then(|rest| rest.get_mut(..run.len()))
            else {
                return;
            };
            place.copy_from_slice(run);
            from = end as usize;
        }
    }
}
