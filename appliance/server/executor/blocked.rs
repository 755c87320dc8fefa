//! Requests that wait for memory for their value.
//!
//! Later requests from the same connection for the same shard queue behind such a request, because one of them may
//! name the same key. The connection finds the memory and sends word to resume.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::mode::Mode;
use super::queue::Queue;
use crate::server::quota::Account;
use crate::server::request::{ClientRequest, ConnectionId, ReplyTo};

#[derive(Default)]
pub struct BlockedRequests {
    /// By the sequence of the first request, with the shard that they hold up. A read that waited for the origin has
    /// had its place in the order, so it holds up nothing.
    queues: FxHashMap<(ConnectionId, u32), (Option<usize>, Queue)>,
    /// For each connection and shard that is held up, the sequences of the first requests. There are several only if
    /// a request comes late, from behind a parked read.
    firsts: FxHashMap<(ConnectionId, usize), Vec<u32>>,
    /// The first request of each new queue, with the memory that it needs.
    unannounced: Vec<(ReplyTo, usize)>,
}

impl BlockedRequests {
    /// The sequence of the request that holds this one up. That is never a later one, which might have to wait for
    /// this one's reply before it can get memory.
    #[inline]
    pub fn blocker(&self, request: ReplyTo, shard: usize) -> Option<u32> {
        if self.firsts.is_empty() {
            return None;
        }
        let lead = |first: &u32| request.sequence.wrapping_sub(*first) as i32;
        self.firsts
            .get(&(request.connection, shard))?
            .iter()
            .copied()
            .filter(|it| lead(it) > 0)
            .min_by_key(lead)
    }

    /// Starts a queue with a request that needs `bytes`, and returns the memory that it takes meanwhile.
    #[cold]
    pub fn push_first(
        &mut self,
        shard: usize,
        mut request: ClientRequest<'_>,
        mode: Mode,
        bytes: usize,
        account: &mut Account,
    ) -> usize {
        // The value has outgrown any reservation, which must not be held while a larger one is awaited.
        request.set_reservation(None);
        let ReplyTo { connection, sequence, .. } = request.reply_to;
        self.unannounced.push((request.reply_to, bytes));
        let held = Some(shard).filter(|_| !matches!(mode, Mode::AfterFill { .. }));
        held.into_iter().for_each(|shard| self.firsts.entry((connection, shard)).or_default().push(sequence));
        self.queues.insert((connection, sequence), (held, Queue::default()));
        self.push(sequence, request, mode, account)
    }

    /// Queues a request behind its `blocker`, and returns the memory that it takes while it waits.
    #[cold]
    pub fn push(
        &mut self,
        blocker: u32,
        request: ClientRequest<'_>,
        mode: Mode,
        account: &mut Account,
    ) -> usize {
        self.queues.entry((request.reply_to.connection, blocker)).or_default().1.push(request, mode, account)
    }

    pub fn starts_with(&self, first: ReplyTo) -> bool {
        self.queues.contains_key(&(first.connection, first.sequence))
    }

    /// Takes out a request and those behind it.
    pub fn take(&mut self, first: ReplyTo) -> Queue {
        let (held, queue) = self.queues.remove(&(first.connection, first.sequence)).unwrap_or_default();
        if let Some(Entry::Occupied(mut firsts)) =
            held.map(|shard| self.firsts.entry((first.connection, shard)))
        {
            firsts.get_mut().retain(|&sequence| sequence != first.sequence);
            if firsts.get().is_empty() {
                firsts.remove();
            }
        }
        queue
    }

    #[inline]
    pub fn take_unannounced(&mut self) -> impl Iterator<Item = (ReplyTo, usize)> {
        self.unannounced.drain(..)
    }
}
