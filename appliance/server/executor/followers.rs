//! Requests behind a parked read that will change its object, as `gat` does. That change is made only after the
//! fetch, so the same connection's later requests for the key wait until then.

use rustc_hash::FxHashMap;

use super::mode::Mode;
use super::queue::Queue;
use crate::cache::KeyHash;
use crate::server::quota::Account;
use crate::server::request::{ClientRequest, ConnectionId};

/// A connection and a key.
pub type Leader = (ConnectionId, KeyHash);

pub fn leader(request: &ClientRequest<'_>) -> Leader {
    (request.reply_to.connection, request.hash)
}

#[derive(Default)]
pub struct Followers(FxHashMap<Leader, Queue>);

impl Followers {
    pub fn hold(&mut self, leader: Leader) {
        self.0.entry(leader).or_default();
    }

    #[inline]
    pub fn holds(&self, leader: Leader) -> bool {
        !self.0.is_empty() && self.0.contains_key(&leader)
    }

    /// Returns the memory that the request takes while it waits.
    #[cold]
    pub fn push(&mut self, request: ClientRequest<'_>, mode: Mode, account: &mut Account) -> usize {
        self.0.entry(leader(&request)).or_default().push(request, mode, account)
    }

    /// Ends the hold.
    pub fn take(&mut self, leader: Leader) -> Queue {
        self.0.remove(&leader).unwrap_or_default()
    }
}
