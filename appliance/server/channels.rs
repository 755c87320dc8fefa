//! The channels into one worker: from other workers, from the origin, and from the threads that control it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, bounded};
use mio::{Poll, Token};

use super::connection::{Client, ConnectionSummary, Stream};
use super::mailbox::{Batch, Mailbox};
use super::request::ReplyTo;
use super::settings::Protocols;
use super::snapshot::{Counters, Latency};
use super::waker::Waker;
use crate::cache::command::UnixSeconds;
use crate::cache::{Bookmark, CacheStats, KeySet, Page, Reconfiguration};
use crate::origin::{CACHE_CALLS_MAX, CacheCall};

/// Any token that is not a connection's index only ends a sleep.
pub const WAKE: Token = Token(usize::MAX);
const BATCHES_MAX: usize = 64;
const CONTROL_MESSAGES_MAX: usize = 256;

/// Only a thread that is not a worker may wait for room in the channel.
pub enum ControlMessage {
    NewConnection(Stream, Protocols),
    MovedConnection(Box<Client>),
    Report(Detail, Sender<Report>),
    /// Acknowledged once it is durable.
    Flush(Option<UnixSeconds>, Sender<()>),
    Reconfigure(Arc<Reconfiguration>, Sender<io::Result<()>>),
    /// Asks whether every shard has room for a purge.
    CheckPurge(Arc<KeySet>, Sender<bool>),
    /// Acknowledged once it is durable.
    Purge(Arc<KeySet>, Sender<()>),
    /// Asks each shard for its next page of keys.
    List(Bookmark, Sender<Page>),
    ResetStats,
    /// The encoded reply to an admin command.
    AdminReply(ReplyTo, Vec<u8>),
}

/// What a report holds besides the counters.
#[derive(Clone, Copy)]
pub enum Detail {
    Counters,
    Latency,
    Connections,
}

#[derive(Default)]
pub struct Report {
    pub counters: Counters,
    pub cache: CacheStats,
    pub latency: Vec<Latency>,
    pub connections: Vec<ConnectionSummary>,
}

/// The sending ends. Each send wakes the worker.
pub struct WorkerHandle {
    mailbox: Mailbox,
    control: Sender<ControlMessage>,
    cache_calls: Sender<CacheCall>,
    connections: AtomicUsize,
    /// When it last had a connection that another worker would serve better, or zero.
    offered_at_nanos: AtomicU64,
}

/// The worker's ends. No call waits for a message.
pub struct Inbox {
    waker: Arc<Waker>,
    batches: Receiver<Batch>,
    control: Receiver<ControlMessage>,
    cache_calls: Receiver<CacheCall>,
}

/// The two ends, and the poll in which a send wakes the worker.
pub fn channels() -> io::Result<(WorkerHandle, (Inbox, Poll))> {
    let poll = Poll::new()?;
    let waker = Arc::new(Waker::new(mio::Waker::new(poll.registry(), WAKE)?));
    let (batches, control, calls) =
        (bounded(BATCHES_MAX), bounded(CONTROL_MESSAGES_MAX), bounded(CACHE_CALLS_MAX));
    let mailbox = Mailbox::new(batches.0, waker.clone());
    let (connections, offered_at_nanos) = Default::default();
    let handle =
        WorkerHandle { mailbox, control: control.0, cache_calls: calls.0, connections, offered_at_nanos };
    Ok((handle, (Inbox { waker, batches: batches.1, control: control.1, cache_calls: calls.1 }, poll)))
}

impl WorkerHandle {
    /// For another worker's outbox.
    pub fn mailbox(&self) -> Mailbox {
        self.mailbox.clone()
    }

    pub fn wake(&self) {
        self.mailbox.wake();
    }

    /// Returns whether the message was queued, which without a deadline it is unless the worker has stopped.
    pub fn send(&self, message: ControlMessage, deadline: Option<Instant>) -> bool {
        let queued = match deadline {
            Some(deadline) => self.control.send_deadline(message, deadline).is_ok(),
            None => self.control.send(message).is_ok(),
        };
        self.wake();
        queued
    }

    pub fn submit(&self, call: CacheCall) {
        // The channel takes all that the origin can have out. A call that is dropped says that the worker has stopped.
        let _ = self.cache_calls.try_send(call);
        self.wake();
    }

    /// The connection counts as the worker's from now until [`WorkerHandle::count_closed`].
    pub fn hand_over(&self, stream: Stream, protocols: Protocols) {
        self.connections.fetch_add(1, Relaxed);
        self.send(ControlMessage::NewConnection(stream, protocols), None);
    }

    /// Passes one of this worker's connections to another, or gives it back if that one's channel is full.
    pub fn pass_on(&self, client: Client, to: &Self) -> Option<Client> {
        self.count_closed();
        to.connections.fetch_add(1, Relaxed);
        let sent = to.control.try_send(ControlMessage::MovedConnection(Box::new(client)));
        to.wake();
        let ControlMessage::MovedConnection(client) = sent.err()?.into_inner() else { return None };
        to.count_closed();
        self.connections.fetch_add(1, Relaxed);
        Some(*client)
    }

    pub fn note_offer(&self, now_nanos: u64) {
        self.offered_at_nanos.store(now_nanos, Relaxed);
    }

    pub fn offered_at_nanos(&self) -> Option<u64> {
        Some(self.offered_at_nanos.load(Relaxed)).filter(|&nanos| nanos > 0)
    }

    pub fn count_closed(&self) {
        self.connections.fetch_sub(1, Relaxed);
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }
}

impl Inbox {
    #[inline]
    pub fn next_batch(&self) -> Option<Batch> {
        next(&self.batches)
    }

    #[inline]
    pub fn next_control_message(&self) -> Option<ControlMessage> {
        next(&self.control)
    }

    #[inline]
    pub fn next_cache_call(&self) -> Option<CacheCall> {
        next(&self.cache_calls)
    }

    /// Calls `wait` with the time for which it may block in the poll: none if a message is here already.
    pub fn sleep<T>(&self, nanos: u64, wait: impl FnOnce(u64) -> T) -> T {
        self.waker.while_armed(|| {
            let is_empty = self.batches.is_empty() && self.control.is_empty() && self.cache_calls.is_empty();
            wait(if is_empty { nanos } else { 0 })
        })
    }
}

/// Looking first is cheaper than a receive that fails.
#[inline]
fn next<T>(channel: &Receiver<T>) -> Option<T> {
    if channel.is_empty() { None } else { channel.try_recv().ok() }
}
