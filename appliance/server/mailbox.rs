//! Batches of messages between workers. An ordinary request needs none: its own worker runs it and reads for it.
//!
//! No worker ever waits to send: a batch that does not fit its channel stays with the sender and grows. All
//! that is in a batch counts as spare memory, and that bounds it.

use std::sync::Arc;

use crossbeam_channel::{Sender, TrySendError};

use super::quota::{Account, Reservation};
use super::request::{Fetched, ParkedRead, ReplyTo, WorkerId};
use super::waker::Waker;
use crate::cache::{Reply, Token};

pub enum Message {
    /// The reply to a request that waited in a shard, once its fence is passed. The request has paid for its memory.
    Finished { token: Token, reply: Box<Reply<'static>> },
    /// The fetch that a read waited for has ended.
    Unparked { read: Box<ParkedRead>, fetched: Option<Arc<Fetched>> },
    /// The engine has to be polled.
    Wake,
    /// From a worker to itself, after the turn: a request is held back until there is memory for its value.
    Blocked { reply_to: ReplyTo, bytes: usize },
    /// Likewise: there is memory for a blocked request.
    Resume { reply_to: ReplyTo, room_bytes: usize, reservation: Option<Arc<Reservation>> },
    /// Likewise: a blocked request's connection has closed.
    Abandon { reply_to: ReplyTo },
}

#[derive(Default)]
pub struct Batch {
    pub messages: Vec<Message>,
    /// For the receiver to release once it has read the messages.
    pub charged_bytes: usize,
}

/// Where other workers send one worker's batches.
#[derive(Clone)]
pub struct Mailbox {
    batches: Sender<Batch>,
    waker: Arc<Waker>,
}

impl Mailbox {
    pub fn new(batches: Sender<Batch>, waker: Arc<Waker>) -> Self {
        Self { batches, waker }
    }

    pub fn wake(&self) {
        self.waker.wake();
    }
}

/// One worker's unsent batches, one for each worker.
pub struct Outbox {
    mailboxes: Vec<Mailbox>,
    unsent: Vec<Batch>,
    /// The workers whose batch is not empty.
    due: Vec<usize>,
    account: Account,
}

impl Outbox {
    pub fn new(mailboxes: Vec<Mailbox>, account: Account) -> Self {
        let unsent = mailboxes.iter().map(|_| Batch::default()).collect();
        Self { mailboxes, unsent, due: Vec::new(), account }
    }

    /// Posts a message, with spare memory that stays set aside until the message has been read.
    pub fn post(&mut self, worker: WorkerId, message: Message, charged_bytes: usize) {
        let charged_bytes = charged_bytes + size_of::<Message>();
        self.account.charge(charged_bytes);
        let batch = &mut self.unsent[worker.index()];
        if batch.messages.is_empty() {
            self.due.push(worker.index());
        }
        batch.charged_bytes += charged_bytes;
        batch.messages.push(message);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.due.is_empty()
    }

    /// Sends each batch whose channel has room, and returns how many workers that woke.
    #[inline]
    pub fn send(&mut self) -> u64 {
        let mut woken = 0;
        self.due.retain(|&worker| {
            let (batch, mailbox) = (&mut self.unsent[worker], &self.mailboxes[worker]);
            if let Err(TrySendError::Full(refused)) = mailbox.batches.try_send(std::mem::take(batch)) {
                *batch = refused;
                return true;
            }
            woken += u64::from(mailbox.waker.wake());
            false
        });
        woken
    }

    /// Takes back the memory of a batch that has been read.
    pub fn release(&mut self, charged_bytes: usize) {
        self.account.release(charged_bytes);
    }

    pub fn return_credit(&mut self) {
        self.account.return_credit();
    }
}
