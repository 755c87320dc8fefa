//! Requests that wait in the executor, in order.

use std::collections::VecDeque;

use super::mode::Mode;
use crate::server::quota::Account;
use crate::server::request::ClientRequest;

/// Each request is charged to the account for as long as it is in the queue.
#[derive(Default)]
pub struct Queue(VecDeque<(ClientRequest<'static>, Mode)>);

impl Queue {
    /// Returns the memory that the request takes while it waits.
    pub fn push(&mut self, request: ClientRequest<'_>, mode: Mode, account: &mut Account) -> usize {
        let cost_bytes = request.cost_bytes();
        account.charge(cost_bytes);
        self.0.push_back((request.into_owned(), mode));
        cost_bytes
    }

    pub fn pop(&mut self, account: &mut Account) -> Option<(ClientRequest<'static>, Mode)> {
        self.0.pop_front().inspect(|(request, _)| account.release(request.cost_bytes()))
    }
}
