//! A worker's queue to one bdev.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ffi::c_void;
use std::io;
use std::os::fd::RawFd;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;

use spdk_sys::*;

use super::bdev::{Abilities, Bdev, Descriptor};
use super::control::Control;
use super::reset::{Resets, Watchdog};
use super::thread::{Thread, check};
use crate::device::backlog::{Backlog, Bounds, DRAIN_TIME_MAX, Kind, Transfer};
use crate::device::spdk_plan::DEPTH;
use crate::device::{Channel, Completion, Submission};

/// Slots that SPDK has finished with, each with any errno.
type Finished = RefCell<VecDeque<(usize, Option<i32>)>>;

/// The slot of a reset, beyond those of operations.
const RESET_SLOT: usize = DEPTH;

/// The argument of a slot's callback.
struct CallbackArgument {
    slot: usize,
    finished: Rc<Finished>,
}

unsafe extern "C" fn on_finished(request: *mut spdk_bdev_io, succeeded: bool, argument: *mut c_void) {
    // SAFETY: arguments outlive their requests, callbacks run on the submitting thread, and the request is ours
    // to free.
    let (argument, errno) = unsafe {
        let errno = (!succeeded).then(|| if shim_was_aborted(request) { libc::EINTR } else { libc::EIO });
        spdk_bdev_free_io(request);
        (&*argument.cast::<CallbackArgument>(), errno)
    };
    argument.finished.borrow_mut().push_back((argument.slot, errno));
}

/// One request to SPDK. An operation is one or more slices, and a durable write's last is a flush.
#[derive(Clone, Copy)]
enum Step {
    Slice(Transfer),
    Reset,
}

impl Step {
    fn slot(self) -> usize {
        match self {
            Self::Slice(Transfer { slot, .. }) => slot,
            Self::Reset => RESET_SLOT,
        }
    }
}

/// The hold on a bdev, which is given up when the bdev is removed.
struct Attachment {
    channel: NonNull<spdk_io_channel>,
    descriptor: Arc<Descriptor>,
    arguments: Vec<CallbackArgument>,
    _thread: Rc<Thread>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        // SAFETY: the channel is this thread's, and it is dropped only with no request outstanding.
        unsafe { spdk_put_io_channel(self.channel.as_ptr()) }
    }
}

pub struct SpdkChannel {
    attachment: Option<Attachment>,
    abilities: Abilities,
    device_bytes: u64,
    backlog: Backlog,
    /// Steps to issue: the next ones of their operations, and those for which SPDK had no room.
    ready: VecDeque<Step>,
    /// By slot, the step that SPDK holds.
    issued: Vec<Option<Step>>,
    finished: Rc<Finished>,
    watchdog: Watchdog,
    thread: Rc<Thread>,
    _control: Arc<Control>,
}

fn removed() -> io::Error {
    io::Error::from_raw_os_error(libc::ENODEV)
}

impl SpdkChannel {
    pub fn new(bdev: &Bdev, bounds: Bounds, resets: Arc<Resets>, control: Arc<Control>) -> io::Result<Self> {
        let descriptor = bdev.descriptor.upgrade().ok_or_else(removed)?;
        // SAFETY: there is a `Control`, so SPDK has started.
        let thread = unsafe { Thread::current() }?;
        // SAFETY: the descriptor is open, and this thread has an SPDK thread.
        let channel = NonNull::new(unsafe { spdk_bdev_get_io_channel(descriptor.raw()) })
            .ok_or_else(|| io::Error::other("SPDK has no queue left for another worker"))?;
        let finished = Rc::new(Finished::default());
        let arguments =
            (0..=RESET_SLOT).map(|slot| CallbackArgument { slot, finished: finished.clone() }).collect();
        Ok(Self {
            attachment: Some(Attachment { channel, descriptor, arguments, _thread: thread.clone() }),
            abilities: bdev.abilities,
            device_bytes: bdev.info.bytes,
            backlog: Backlog::new(bounds, DEPTH),
            ready: VecDeque::new(),
            issued: vec![None; DEPTH],
            finished,
            watchdog: Watchdog::new(resets, DEPTH),
            thread,
            _control: control,
        })
    }

    fn slice(&self, rest: Transfer) -> Step {
        let len = if rest.kind == Kind::Trim { rest.len } else { rest.len.min(self.abilities.slice_bytes) };
        Step::Slice(Transfer { len, ..rest })
    }

    fn issue(&self, step: Step) -> io::Result<()> {
        let attachment = self
            .attachment
            .as_ref()
            .filter(|attachment| !attachment.descriptor.is_removed())
            .ok_or_else(removed)?;
        let (bdev, channel) = (attachment.descriptor.raw(), attachment.channel.as_ptr());
        let argument = ptr::from_ref(&attachment.arguments[step.slot()]).cast_mut().cast();
        let done: spdk_bdev_io_completion_cb = Some(on_finished);
        // SAFETY: the attachment is open on this thread. The backlog keeps the buffer, and the attachment the argument,
        // until the callback has run, or for ever.
        check(unsafe {
            match step {
                Step::Reset => spdk_bdev_reset(bdev, channel, done, argument),
                Step::Slice(Transfer { kind, offset, address, len, .. }) => {
                    let (address, len) = (address.cast(), len as u64);
                    match kind {
                        Kind::Read => spdk_bdev_read(bdev, channel, address, offset, len, done, argument),
                        Kind::Write { .. } => {
                            spdk_bdev_write(bdev, channel, address, offset, len, done, argument)
                        }
                        Kind::Flush => spdk_bdev_flush(bdev, channel, 0, self.device_bytes, done, argument),
                        Kind::Trim => spdk_bdev_unmap(bdev, channel, offset, len, done, argument),
                    }
                }
            }
        })
    }

    fn issue_all(&mut self, completions: &mut Vec<Completion>) {
        while let Some(step) =
            self.ready.pop_front().or_else(|| self.backlog.start().map(|all| self.slice(all)))
        {
            if matches!(step, Step::Slice(Transfer { kind: Kind::Flush, .. })) && !self.abilities.needs_flush
            {
                completions.push(self.backlog.finish(step.slot(), Ok(())));
                continue;
            }
            match self.issue(step) {
                Ok(()) => {
                    self.issued[step.slot()] = Some(step);
                    self.watchdog.issued(step.slot());
                }
                // SPDK has run out of requests and will not call back. The next poll tries again.
                Err(error) if error.raw_os_error() == Some(libc::ENOMEM) => {
                    return self.ready.push_front(step);
                }
                Err(error) => completions.push(self.backlog.finish(step.slot(), Err(error))),
            }
        }
    }

    fn next_step(&mut self, done: Step) -> Option<Step> {
        let Step::Slice(Transfer { slot, kind, len, .. }) = done else { return None };
        let needs_flush = kind == Kind::Write { durable: true } && self.abilities.needs_flush;
        let flush = Transfer { slot, kind: Kind::Flush, offset: 0, address: ptr::null_mut(), len: 0 };
        self.backlog.advance(slot, len).or(needs_flush.then_some(flush)).map(|rest| self.slice(rest))
    }

    fn reap(&mut self, completions: &mut Vec<Completion>) {
        loop {
            let Some((slot, errno)) = self.finished.borrow_mut().pop_front() else { return };
            if slot == RESET_SLOT {
                self.watchdog.reset_has_ended();
                continue;
            }
            let step = self.issued[slot].take();
            match (errno, step.filter(|_| errno.is_none()).and_then(|step| self.next_step(step))) {
                (_, Some(next)) => self.ready.push_back(next),
                (None, None) => completions.push(self.backlog.finish(slot, Ok(()))),
                (Some(errno), None) => {
                    let errno = if self.watchdog.has_seen_reset(slot) { libc::EINTR } else { errno };
                    completions.push(self.backlog.finish(slot, Err(io::Error::from_raw_os_error(errno))));
                }
            }
        }
    }

    /// A discard is only a hint, and so no reason for a reset.
    fn reset_if_stalled(&mut self) {
        let is_awaited = |step: &Step| !matches!(step, Step::Slice(Transfer { kind: Kind::Trim, .. }));
        let awaited = self.issued.iter().flatten().filter(|step| is_awaited(step));
        if self.watchdog.starts_reset(awaited.map(|step| step.slot())) && self.issue(Step::Reset).is_err() {
            self.watchdog.reset_has_ended();
        }
    }

    fn outstanding(&self) -> usize {
        self.backlog.in_flight() - self.ready.len() + usize::from(self.watchdog.is_resetting())
    }
}

impl Channel for SpdkChannel {
    fn submit(&mut self, submission: Submission) {
        self.backlog.push(submission, self.abilities.trims);
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) {
        self.backlog.take_settled(completions);
        self.issue_all(completions);
        // Also when idle: resets and removals wait for a word from every thread.
        self.thread.poll();
        self.reap(completions);
        if self.outstanding() > 0 {
            self.reset_if_stalled();
        } else {
            self.attachment.take_if(|attachment| attachment.descriptor.is_removed());
        }
    }

    fn wake_fd(&self) -> Option<RawFd> {
        None
    }
}

impl Drop for SpdkChannel {
    fn drop(&mut self) {
        let drained = self.thread.clone().poll_until(DRAIN_TIME_MAX, || {
            self.reap(&mut Vec::new());
            self.outstanding() == 0
        });
        for step in self.ready.drain(..) {
            self.backlog.finish(step.slot(), Ok(()));
        }
        if !drained {
            std::mem::forget(self.attachment.take());
        }
    }
}
