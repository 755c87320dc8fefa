//! Requests whose shard another worker had locked. The worker goes on with other requests, and runs these in one
//! go when it gets the lock. Its later requests for that shard line up behind them.

use super::mode::Mode;
use super::queue::Queue;
use crate::server::quota::Account;
use crate::server::request::ClientRequest;

#[derive(Default)]
pub struct ContendedRequests {
    /// By shard. Few are busy at once, so this is short.
    queues: Vec<(usize, Queue)>,
}

impl ContendedRequests {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    #[inline]
    pub fn waits_for(&self, shard: usize) -> bool {
        self.queues.iter().any(|(other, _)| *other == shard)
    }

    /// Returns the memory that the request takes while it waits.
    #[inline(never)]
    pub fn push(
        &mut self,
        shard: usize,
        request: ClientRequest<'_>,
        mode: Mode,
        account: &mut Account,
    ) -> usize {
        let at = self.queues.iter().position(|(other, _)| *other == shard).unwrap_or_else(|| {
            self.queues.push((shard, Queue::default()));
            self.queues.len() - 1
        });
        self.queues[at].1.push(request, mode, account)
    }

    /// Takes out the requests of the first shard from place `at` on that can be locked, and moves `at` there.
    pub fn take(&mut self, at: &mut usize, mut try_lock: impl FnMut(usize) -> bool) -> Option<Queue> {
        *at += self.queues.get(*at..)?.iter().position(|(shard, _)| try_lock(*shard))?;
        Some(self.queues.remove(*at).1)
    }
}
