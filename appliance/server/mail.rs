//! Batches of requests and replies between workers.
//!
//! No worker ever waits to send: a batch that does not fit its channel stays with the sender and grows. All
//! that is in the mail counts as spare memory, and that bounds it.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_channel::{Sender, TrySendError};

use super::ledger::{Claim, Ledger};
use super::message::{ReplyHead, Task, Ticket};
use crate::cache::command::Command;
use crate::cache::{KeyHash, Reply};

/// Larger values travel in buffers of their own.
const INLINE_BYTES_MAX: usize = 8 << 10;
const KEPT_BATCHES_MAX: usize = 4;
const KEPT_BATCH_BYTES_MAX: usize = 128 << 10;

/// Wakes a worker, and costs a system call only if it sleeps.
pub struct Bell {
    waker: mio::Waker,
    sleeping: AtomicBool,
}

impl Bell {
    pub fn new(waker: mio::Waker) -> Self {
        Self { waker, sleeping: AtomicBool::new(false) }
    }

    /// Call it after sending. With the fence in `set_sleeping`, either this sees the flag or the worker sees
    /// the message.
    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.sleeping.load(Ordering::Relaxed) && self.sleeping.swap(false, Ordering::Relaxed) {
            let _ = self.waker.wake();
        }
    }

    /// After setting it, the worker looks at its queues once more.
    pub fn set_sleeping(&self, sleeping: bool) {
        self.sleeping.store(sleeping, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }
}

pub enum Payload {
    /// The next bytes of the batch.
    Inline(usize),
    Owned(Vec<u8>),
}

impl Payload {
    #[inline]
    pub fn open<'a>(self, bytes: &mut &'a [u8]) -> Cow<'a, [u8]> {
        match self {
            Self::Inline(length) => take(bytes, length).into(),
            Self::Owned(value) => value.into(),
        }
    }
}

/// Takes the next bytes of a batch.
#[inline]
pub fn take<'a>(bytes: &mut &'a [u8], length: usize) -> &'a [u8] {
    let taken;
    (taken, *bytes) = bytes.split_at(length);
    taken
}

pub enum Letter {
    /// To the key's owner. The key comes next in the batch's bytes.
    Request {
        ticket: Ticket,
        hash: KeyHash,
        command: Command,
        key_bytes: u8,
        data: Payload,
        claim: Option<Arc<Claim>>,
    },
    /// To the connection's worker, once its fence is passed.
    Reply { ticket: Ticket, head: ReplyHead, value: Payload },
    /// To the connection's worker: the owner holds the request back, with all that follow it from there.
    Blocked { ticket: Ticket, owner: usize, bytes: usize },
    /// To the owner: there is memory for a blocked request.
    Resume { ticket: Ticket, room_bytes: usize, claim: Option<Arc<Claim>> },
    /// To the owner: a blocked request's connection has closed.
    Abandon { ticket: Ticket },
}

#[derive(Default)]
pub struct Batch {
    pub letters: Vec<Letter>,
    pub bytes: Vec<u8>,
    /// For the receiver to release.
    pub charged_bytes: usize,
}

impl Batch {
    #[inline]
    fn enclose(&mut self, value: Cow<'_, [u8]>) -> Payload {
        match value {
            Cow::Borrowed(value) if value.len() <= INLINE_BYTES_MAX => {
                self.bytes.extend_from_slice(value);
                Payload::Inline(value.len())
            }
            value => Payload::Owned(value.into_owned()),
        }
    }
}

/// The way to one worker's inbox.
#[derive(Clone)]
pub struct Address {
    pub batches: Sender<Batch>,
    pub bell: Arc<Bell>,
}

/// One worker's unsent batches, one for each worker.
pub struct Outbox {
    addresses: Vec<Address>,
    unsent: Vec<Batch>,
    /// The workers whose batch is not empty.
    due: Vec<usize>,
    /// Received and emptied, to be filled again.
    kept: Vec<Batch>,
    ledger: Ledger,
}

impl Outbox {
    pub fn new(addresses: Vec<Address>, ledger: Ledger) -> Self {
        let unsent = addresses.iter().map(|_| Batch::default()).collect();
        Self { addresses, unsent, due: Vec::new(), kept: Vec::new(), ledger }
    }

    #[inline]
    fn batch(&mut self, worker: usize, charged_bytes: usize) -> &mut Batch {
        let charged_bytes = charged_bytes + size_of::<Letter>();
        self.ledger.charge(charged_bytes);
        let batch = &mut self.unsent[worker];
        if batch.letters.is_empty() {
            self.due.push(worker);
            *batch = self.kept.pop().unwrap_or_default();
        }
        batch.charged_bytes += charged_bytes;
        batch
    }

    /// Posts a letter, with spare memory that stays set aside until the letter has been read.
    pub fn post(&mut self, worker: usize, letter: Letter, charged_bytes: usize) {
        self.batch(worker, charged_bytes).letters.push(letter);
    }

    #[inline]
    pub fn post_request(&mut self, worker: usize, task: Task<'_>) {
        let Task { ticket, key, hash, command, data, claim } = task;
        let batch = self.batch(worker, if ticket.claimed { 0 } else { key.len() + data.len() });
        batch.bytes.extend_from_slice(&key);
        let data = batch.enclose(data);
        batch.letters.push(Letter::Request {
            ticket,
            hash,
            command,
            key_bytes: key.len() as u8,
            data,
            claim,
        });
    }

    #[inline]
    pub fn post_reply(&mut self, ticket: Ticket, reply: Reply<'_>) {
        let batch =
            self.batch(ticket.connection.worker.into(), if ticket.claimed { 0 } else { reply.value.len() });
        let head = ReplyHead::of(&reply);
        let value = batch.enclose(reply.value);
        batch.letters.push(Letter::Reply { ticket, head, value });
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.due.is_empty()
    }

    /// Sends each batch of at least this many letters whose channel has room.
    pub fn send(&mut self, letters_min: usize) {
        self.due.retain(|&worker| {
            let (batch, address) = (&mut self.unsent[worker], &self.addresses[worker]);
            if batch.letters.len() < letters_min {
                return true;
            }
            if let Err(TrySendError::Full(refused)) = address.batches.try_send(std::mem::take(batch)) {
                *batch = refused;
                return true;
            }
            address.bell.ring();
            false
        });
    }

    /// Takes a batch whose letters have all been read.
    pub fn recycle(&mut self, mut batch: Batch) {
        self.ledger.release(std::mem::take(&mut batch.charged_bytes));
        let bytes = batch.bytes.capacity() + batch.letters.capacity() * size_of::<Letter>();
        if self.kept.len() < KEPT_BATCHES_MAX && bytes <= KEPT_BATCH_BYTES_MAX {
            batch.bytes.clear();
            self.kept.push(batch);
        }
    }

    pub fn return_credit(&mut self) {
        self.ledger.return_credit();
    }
}
