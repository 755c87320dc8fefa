//! The default driver: one io_uring a channel, and one system call for each batch.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode, squeue};

use super::Claim;
use super::buffer_table::BufferTable;
use super::threads::ThreadChannel;
use crate::device::backlog::{Backlog, Bounds, DRAIN_TIME_MAX, Kind, Transfer, Trims};
use crate::device::{Channel, Completion, Operation, Submission};

const RING_ENTRIES: u32 = 256;
/// One entry is kept for watching the discard thread.
const DEPTH: usize = RING_ENTRIES as usize - 1;
const DISCARD_WATCH: u64 = u64::MAX;
/// Pinning the pages of a longer write would hold up the worker, so a kernel thread does it.
const INLINE_WRITE_BYTES_MAX: usize = 256 << 10;
const TRANSFER_BYTES_MAX: usize = 1 << 30;

/// Whether this process may use io_uring, which containers and some distributions forbid.
pub fn check_io_uring() -> io::Result<()> {
    let mut probe = Probe::new();
    new_ring()?.submitter().register_probe(&mut probe)?;
    match probe.is_supported(opcode::Read::CODE) && probe.is_supported(opcode::Write::CODE) {
        true => Ok(()),
        false => Err(ErrorKind::Unsupported.into()),
    }
}

fn new_ring() -> io::Result<IoUring> {
    // From Linux 5.19 completions can wait for the worker's next poll instead of interrupting it.
    let cooperative = IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(RING_ENTRIES);
    cooperative.or_else(|_| IoUring::new(RING_ENTRIES)).map_err(|error| match error.kind() {
        // The kernel charges the rings of all of a user's processes to this limit.
        ErrorKind::OutOfMemory => io::Error::new(error.kind(), "the memlock limit leaves no room for a ring"),
        _ => error,
    })
}

pub struct UringChannel {
    ring: IoUring,
    buffers: Option<BufferTable>,
    backlog: Backlog,
    discards: Option<ThreadChannel>,
    watching_discards: bool,
    claim: Arc<Claim>,
}

impl UringChannel {
    pub fn new(claim: Arc<Claim>, bounds: Bounds, discards: Option<ThreadChannel>) -> io::Result<Self> {
        let ring = new_ring()?;
        Ok(Self {
            buffers: BufferTable::new(&ring),
            ring,
            backlog: Backlog::new(bounds, DEPTH),
            discards,
            watching_discards: false,
            claim,
        })
    }

    fn queue_transfer(&mut self, Transfer { slot, kind, offset, address, len }: Transfer) {
        let file = Fd(self.claim.file.as_raw_fd());
        let part = len.min(TRANSFER_BYTES_MAX) as u32;
        let entry = match kind {
            Kind::Read => match self.registered_index(slot) {
                Some(index) => opcode::ReadFixed::new(file, address, part, index).offset(offset).build(),
                None => opcode::Read::new(file, address, part).offset(offset).build(),
            },
            Kind::Write { durable } => opcode::Write::new(file, address, part)
                .offset(offset)
                .rw_flags(if durable { libc::RWF_DSYNC } else { 0 })
                .build()
                .flags(if len > INLINE_WRITE_BYTES_MAX {
                    squeue::Flags::ASYNC
                } else {
                    squeue::Flags::empty()
                }),
            Kind::Flush => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
            Kind::Trim => unreachable!("trims are settled at once or sent to the discard thread"),
        };
        self.queue(&entry.user_data(slot as u64));
    }

    fn registered_index(&mut self, slot: usize) -> Option<u16> {
        self.buffers.as_mut()?.index_for_read(&self.ring, self.backlog.read_buffer(slot)?)
    }

    fn queue(&mut self, entry: &squeue::Entry) {
        // SAFETY: the backlog keeps a transfer's buffer until its completion is reaped, or for ever.
        unsafe { self.ring.submission().push(entry) }.expect("the ring has an entry for each slot");
    }

    /// Has the ring's descriptor turn readable when the discard thread finishes, so that one wakes for both.
    fn poll_discards(&mut self, completions: &mut Vec<Completion>) {
        let Some(discards) = &mut self.discards else { return };
        discards.poll(completions);
        if let Some(wake) = discards.wake_fd().filter(|_| !discards.is_idle() && !self.watching_discards) {
            self.watching_discards = true;
            self.queue(&opcode::PollAdd::new(Fd(wake), libc::POLLIN as u32).build().user_data(DISCARD_WATCH));
        }
    }

    /// Returns whether anything had completed.
    fn reap(&mut self, completions: &mut Vec<Completion>) -> bool {
        let mut reaped = false;
        loop {
            let Some(entry) = self.ring.completion().next() else { return reaped };
            reaped = true;
            if entry.user_data() == DISCARD_WATCH {
                self.watching_discards = false;
                continue;
            }
            let slot = entry.user_data() as usize;
            let rest = match entry.result() {
                0 if self.backlog.rest(slot).kind == Kind::Flush => Ok(None),
                0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the device ended early")),
                code if code == -libc::EINTR || code == -libc::EAGAIN => Ok(Some(self.backlog.rest(slot))),
                code if code < 0 => Err(io::Error::from_raw_os_error(-code)),
                bytes => Ok(self.backlog.advance(slot, bytes as usize)),
            };
            match rest {
                Ok(Some(rest)) => self.queue_transfer(rest),
                outcome => completions.push(self.backlog.finish(slot, outcome.map(drop))),
            }
        }
    }

    fn enter(&mut self) {
        let queue = self.ring.submission();
        let needed = !queue.is_empty() || queue.taskrun();
        drop(queue);
        if needed {
            // After a failure the entries stay queued for the next poll. If it lasts, the device has hung.
            let _ = self.ring.submit();
        }
    }
}

impl Channel for UringChannel {
    fn submit(&mut self, submission: Submission) {
        match (&submission.operation, &mut self.discards) {
            (Operation::Trim, Some(discards)) => discards.submit(submission),
            _ => self.backlog.push(submission, Trims::Ignore),
        }
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) {
        self.buffers.iter_mut().for_each(|buffers| buffers.release_dropped(&self.ring));
        if self.backlog.is_empty()
            && !self.watching_discards
            && self.discards.as_ref().is_none_or(ThreadChannel::is_idle)
        {
            return;
        }
        self.backlog.take_settled(completions);
        // A completion frees a slot or asks for a retry, and the caller may sleep after this call.
        loop {
            self.poll_discards(completions);
            while let Some(transfer) = self.backlog.start() {
                self.queue_transfer(transfer);
            }
            self.enter();
            if !self.reap(completions) {
                return;
            }
        }
    }

    fn wake_fd(&self) -> Option<RawFd> {
        Some(self.ring.as_raw_fd())
    }
}

impl Drop for UringChannel {
    fn drop(&mut self) {
        let deadline = Instant::now() + DRAIN_TIME_MAX;
        while self.backlog.in_flight() > 0 && Instant::now() < deadline {
            self.enter();
            if !self.reap(&mut Vec::new()) {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }
}
