//! Reads and writes that wait for their result, for start-up and inspection.

use std::io;
use std::sync::Arc;

use super::{Allocator, Buffer, Channel, Completion, Operation, Submission, was_aborted};

/// Called while nothing completes, with how many times in a row it has been. Returns false to give up.
pub type Wait<'a> = &'a mut dyn FnMut(u64) -> bool;

const READS_IN_FLIGHT_MAX: usize = 32;
/// About a second of them. Errors after so long a silence may come from a reset.
const IDLE_POLLS_OF_A_STALL: u64 = 20_000;

/// Borrows a channel that has nothing else in flight.
pub struct Blocking<'a> {
    channel: &'a mut dyn Channel,
    allocator: Allocator,
    wait: Wait<'a>,
    completions: Vec<Completion>,
    /// A late completion could be taken for another's, so nothing more is tried.
    timed_out: bool,
    /// How many more operations that fail are started again.
    excuses: usize,
}

impl<'a> Blocking<'a> {
    pub fn new(channel: &'a mut dyn Channel, allocator: Allocator, wait: Wait<'a>) -> Self {
        Self { channel, allocator, wait, completions: Vec::new(), timed_out: false, excuses: 0 }
    }

    pub fn timed_out(&self) -> bool {
        self.timed_out
    }

    fn allocate(&self, len: usize) -> io::Result<Buffer> {
        if self.timed_out {
            return Err(no_answer());
        }
        self.allocator
            .allocate(len)
            .ok_or_else(|| io::Error::new(io::ErrorKind::OutOfMemory, "no memory for a buffer"))
    }

    fn next(&mut self) -> io::Result<Completion> {
        for idle in 0.. {
            self.channel.poll(&mut self.completions);
            if idle == IDLE_POLLS_OF_A_STALL {
                self.excuses = READS_IN_FLIGHT_MAX;
            }
            if let Some(completion) = self.completions.pop() {
                match &completion.result {
                    Err(error) if was_aborted(error) => {}
                    Err(_) if self.excuses > 0 => self.excuses -= 1,
                    _ => return Ok(completion),
                }
                self.channel.submit(completion.submission);
            }
            if !(self.wait)(idle) {
                break;
            }
        }
        self.timed_out = true;
        Err(no_answer())
    }

    pub fn read(&mut self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Err(no_answer());
        self.read_each(&[(offset, len)], len, |_, result| bytes = result.map(<[u8]>::to_vec))?;
        bytes
    }

    /// Reads ranges several at a time, within about `memory_bytes`, and hands each over in the order given.
    pub fn read_each(
        &mut self,
        ranges: &[(u64, usize)],
        memory_bytes: usize,
        mut each: impl FnMut(usize, io::Result<&[u8]>),
    ) -> io::Result<()> {
        let longest = ranges.iter().map(|&(_, len)| len).max().unwrap_or(0).max(1);
        let depth = (memory_bytes / longest).clamp(1, READS_IN_FLIGHT_MAX).min(ranges.len());
        let buffers: Vec<Buffer> = (0..depth).map(|_| self.allocate(longest)).collect::<io::Result<_>>()?;
        let submit = |channel: &mut dyn Channel, at: usize, buffer| {
            if let Some(&(offset, len)) = ranges.get(at) {
                channel.submit(Submission {
                    tag: at as u64,
                    offset,
                    len,
                    operation: Operation::Read(buffer),
                });
            }
        };
        buffers.into_iter().enumerate().for_each(|(at, buffer)| submit(self.channel, at, buffer));
        let mut arrived: Vec<Option<Completion>> = (0..depth).map(|_| None).collect();
        for at in 0..ranges.len() {
            let Completion { submission, result } = loop {
                if let Some(completion) = arrived[at % depth].take() {
                    break completion;
                }
                let completion = self.next()?;
                let place = completion.submission.tag as usize % depth;
                arrived[place] = Some(completion);
            };
            if let Operation::Read(buffer) = submission.operation {
                each(at, result.map(|()| &buffer[..submission.len]));
                submit(self.channel, at + depth, buffer);
            }
        }
        Ok(())
    }

    /// Writes durably.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut buffer = self.allocate(bytes.len())?;
        buffer.copy_from_slice(bytes);
        let operation = Operation::Write { buffer: Arc::new(buffer), start: 0, durable: true };
        self.channel.submit(Submission { tag: 0, offset, len: bytes.len(), operation });
        self.next()?.result
    }

    /// Writes durably, all at once, and says of each write whether it worked. The error is that of all.
    pub fn write_all(&mut self, writes: Vec<(u64, Vec<u8>)>) -> io::Result<Vec<bool>> {
        let mut submissions = Vec::new();
        for ((offset, bytes), tag) in writes.into_iter().zip(0..) {
            let mut buffer = self.allocate(bytes.len())?;
            buffer.copy_from_slice(&bytes);
            let operation = Operation::Write { buffer: Arc::new(buffer), start: 0, durable: true };
            submissions.push(Submission { tag, offset, len: bytes.len(), operation });
        }
        let mut worked = vec![false; submissions.len()];
        submissions.into_iter().for_each(|submission| self.channel.submit(submission));
        for _ in 0..worked.len() {
            let Completion { submission, result } = self.next()?;
            worked[submission.tag as usize] = result.is_ok();
        }
        Ok(worked)
    }
}

fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the device does not answer")
}
