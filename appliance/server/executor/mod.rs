//! Runs a worker's requests on the shards, and keeps those that have to wait: for a shard's lock, for memory, in a
//! shard, or for the origin.

mod blocked;
mod contended;
mod followers;
mod mode;
mod origin_calls;
mod pending;
mod queue;
mod read_through;
mod relay;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use self::blocked::BlockedRequests;
use self::contended::ContendedRequests;
use self::followers::{Followers, leader};
use self::mode::Mode;
use self::pending::{Pending, PendingCall, PendingRequests};
use self::queue::Queue;
pub use self::read_through::{Fetches, ReadThrough};
use self::relay::Relay;
use super::limits::ALLOWANCE_BYTES;
use super::mailbox::Message;
use super::quota::{Account, Reservation};
use super::request::{ClientRequest, ReplyHead, ReplyTo, WorkerId};
use crate::cache::command::{Command, Needs, Status};
use crate::cache::*;
use crate::curves::Probe;
use crate::origin::Responder;
use crate::store::Engine;

/// What the engine and the executor keep for a pending request, besides its key and data.
const PENDING_BYTES: usize = 256;

/// Takes replies that come after their request's turn.
pub type Deliver<'a> = dyn FnMut(ReplyTo, Reply<'_>) + 'a;

/// What became of a request.
#[derive(Clone, Copy)]
pub enum Progress {
    Answered,
    /// Its reply is delivered later, and it takes about this much memory.
    Deferred {
        cost_bytes: usize,
    },
    /// The same, but its shard was busy, so the cost leaves out its reply.
    Queued {
        cost_bytes: usize,
    },
}

/// A finished request whose next step needs the engine.
enum Sequel {
    Park(Box<ClientRequest<'static>>, Lease, Fence),
    FinishCall(Box<PendingCall>, ReplyHead, Option<Lease>),
}

pub struct Executor {
    pub engine: Engine,
    worker: WorkerId,
    account: Account,
    probe: Probe,
    pending: PendingRequests,
    contended: ContendedRequests,
    blocked: BlockedRequests,
    followers: Followers,
    relay: Relay,
    origin: Option<ReadThrough>,
    /// The origin's deletes that are not yet durable.
    fenced_calls: VecDeque<(ReplyHead, Responder)>,
}

impl Executor {
    pub fn new(
        worker: WorkerId,
        engine: Engine,
        account: Account,
        probe: Probe,
        origin: Option<ReadThrough>,
    ) -> Self {
        Self {
            engine,
            worker,
            account,
            probe,
            pending: PendingRequests::new(worker),
            contended: ContendedRequests::default(),
            blocked: BlockedRequests::default(),
            followers: Followers::default(),
            relay: Relay::default(),
            origin,
            fenced_calls: VecDeque::new(),
        }
    }

    /// Runs a new request, and may leave its shard locked. One connection's requests for one key take effect in the
    /// order of these calls.
    #[inline]
    pub fn run(&mut self, request: ClientRequest<'_>, now: Now, answer: impl FnOnce(Reply<'_>)) -> Progress {
        let mode = match &mut self.origin {
            Some(origin) => origin.observe(&request),
            None => Mode::Plain,
        };
        let shard = self.engine.shard_of(request.hash);
        if self.contended.waits_for(shard) || !self.engine.try_lock(shard, now) {
            return Progress::Queued {
                cost_bytes: self.contended.push(shard, request, mode, &mut self.account),
            };
        }
        self.start(shard, request, mode, now, answer)
    }

    #[inline]
    fn start(
        &mut self,
        shard: usize,
        request: ClientRequest<'_>,
        mode: Mode,
        now: Now,
        answer: impl FnOnce(Reply<'_>),
    ) -> Progress {
        if self.followers.holds(leader(&request)) {
            return Progress::Deferred { cost_bytes: self.followers.push(request, mode, &mut self.account) };
        }
        if let Some(blocker) = self.blocked.blocker(request.reply_to, shard) {
            return Progress::Deferred {
                cost_bytes: self.blocked.push(blocker, request, mode, &mut self.account),
            };
        }
        let room_bytes = if request.reply_to.reserved { usize::MAX } else { self.room_bytes() };
        self.execute(request, mode, room_bytes, now, answer)
    }

    /// Starts requests that have waited here.
    #[inline(never)]
    fn start_late(&mut self, mut queue: Queue, now: Now, deliver: &mut Deliver<'_>) {
        while let Some((request, mode)) = queue.pop(&mut self.account) {
            let (shard, reply_to) = (self.engine.shard_of(request.hash), request.reply_to);
            self.start(shard, request, mode, now, |reply| deliver(reply_to, reply));
        }
    }

    /// Runs the requests of each shard that is no longer busy, and returns whether there were any.
    fn run_contended(&mut self, now: Now, deliver: &mut Deliver<'_>) -> bool {
        let (mut at, mut any) = (0, false);
        while let Some(queue) = self.contended.take(&mut at, |shard| self.engine.try_lock(shard, now)) {
            self.start_late(queue, now, deliver);
            any = true;
        }
        any
    }

    /// False while the worker has something to do that no event will announce.
    pub fn may_sleep(&self) -> bool {
        self.contended.is_empty() && self.engine.may_sleep()
    }

    /// Runs a blocked request with the room that was found for it, and then those behind it.
    pub fn resume(
        &mut self,
        reply_to: ReplyTo,
        room_bytes: usize,
        reservation: Option<Arc<Reservation>>,
        now: Now,
        deliver: &mut Deliver<'_>,
    ) {
        let mut queue = self.blocked.take(reply_to);
        if let Some((mut request, mode)) = queue.pop(&mut self.account) {
            request.set_reservation(reservation);
            let (reply_to, hash) = (request.reply_to, request.hash);
            self.execute(request, mode, room_bytes, now, |reply| deliver(reply_to, reply));
            if mode == (Mode::AfterFill { cas: None }) {
                self.run_followers(reply_to, hash, now, deliver);
            }
        }
        self.start_late(queue, now, deliver);
        self.engine.release();
    }

    /// Drops a closed connection's blocked request and those behind it. None of them was acknowledged.
    pub fn abandon(&mut self, reply_to: ReplyTo) {
        let mut queue = self.blocked.take(reply_to);
        while let Some((request, _)) = queue.pop(&mut self.account) {
            let mut followers = self.followers.take(leader(&request));
            while followers.pop(&mut self.account).is_some() {}
        }
    }

    /// What has to be sent, to this worker too: each request that has just been blocked needs its connection told.
    #[inline]
    pub fn take_messages(&mut self) -> impl Iterator<Item = (WorkerId, Message)> {
        let (worker, passed) = (self.worker, self.engine.passed());
        let blocked = self.blocked.take_unannounced();
        (blocked.map(move |(reply_to, bytes)| (worker, Message::Blocked { reply_to, bytes })))
            .chain(self.engine.take_wakeups().map(|worker| (WorkerId::new(worker), Message::Wake)))
            .chain(self.relay.take(passed))
    }

    pub fn return_credit(&mut self) {
        self.account.return_credit();
    }

    #[inline]
    fn room_bytes(&self) -> usize {
        self.account.spare_bytes().max(ALLOWANCE_BYTES)
    }

    #[inline]
    fn execute(
        &mut self,
        mut request: ClientRequest<'_>,
        mode: Mode,
        room_bytes: usize,
        now: Now,
        answer: impl FnOnce(Reply<'_>),
    ) -> Progress {
        let (hash, command, data_bytes) = (request.hash, request.command, request.data.len());
        let action = match mode {
            Mode::ReadThrough => Action::ClientOrLease(command),
            _ => Action::Client(command),
        };
        let mut shard_request =
            Request { key: &request.key, hash, action, data: std::mem::take(&mut request.data), room_bytes };
        let token = self.pending.next_token();
        let (mut size, mut leased) = (None, None);
        let outcome = self.engine.execute(&mut shard_request, token, now, |reply| {
            size = found_bytes(&reply);
            match (mode, reply.lease) {
                (Mode::Plain, _) => answer(reply),
                (_, Some(lease)) => leased = Some((lease, reply.fence, answer)),
                (_, None) => answer(mode.filter(reply)),
            }
        });
        let data = shard_request.data;
        match outcome {
            Outcome::Done => {
                self.sample(&request, mode, size, size);
                let Some((lease, fence, answer)) = leased else { return Progress::Answered };
                let cost_bytes = request.cost_bytes();
                if self.park(request.into_owned(), lease, fence, now) {
                    return Progress::Deferred { cost_bytes };
                }
                answer(ReplyHead::miss(fence).with(Cow::default()));
                Progress::Answered
            }
            Outcome::Pending { reply_bytes } => {
                self.sample(
                    &request,
                    mode,
                    None,
                    Some(data_bytes).filter(|_| command.needs() != Needs::Rewrite),
                );
                let cost_bytes = PENDING_BYTES + request.key.len() + data_bytes + reply_bytes;
                let charged_bytes = if request.reply_to.reserved { 0 } else { cost_bytes };
                self.account.charge(charged_bytes);
                self.pending.insert(match mode {
                    Mode::Plain => {
                        let (reply_to, is_read) = (request.reply_to, command.is_access());
                        Pending::Client {
                            reply_to,
                            hash,
                            is_read,
                            charged_bytes,
                            _reservation: request.reservation,
                        }
                    }
                    _ => Pending::Read { request: Box::new(request.into_owned()), mode, charged_bytes },
                });
                Progress::Deferred { cost_bytes }
            }
            Outcome::NeedsRoom { bytes } => {
                request.data = data.into_owned().into();
                let shard = self.engine.shard_of(hash);
                Progress::Deferred {
                    cost_bytes: self.blocked.push_first(shard, request, mode, bytes, &mut self.account),
                }
            }
        }
    }

    /// Tells the miss-ratio curves.
    #[inline]
    fn sample(
        &mut self,
        request: &ClientRequest<'_>,
        mode: Mode,
        found_bytes: Option<usize>,
        stored_bytes: Option<usize>,
    ) {
        match (&request.command, stored_bytes) {
            _ if matches!(mode, Mode::AfterFill { .. }) => {}
            (command, _) if command.is_access() => self.probe.read(request.hash, &request.key, found_bytes),
            (Command::Set { .. } | Command::Store(_), Some(bytes)) => {
                self.probe.write(request.hash, &request.key, bytes)
            }
            (Command::Delete { .. }, _) => self.probe.delete(request.hash),
            _ => {}
        }
    }

    /// Moves the engine on, and returns whether it did anything.
    pub fn poll(&mut self, now: Now, deliver: &mut Deliver<'_>) -> bool {
        let mut worked = !self.contended.is_empty() && self.run_contended(now, deliver);
        let Self { engine, pending, account, probe, relay, .. } = self;
        let mut sequels = Vec::new();
        worked |= engine.poll(now, &mut |token, reply| match pending.other_worker(token) {
            Some(worker) => {
                let (fence, value) = (reply.fence, reply.value.into_lasting());
                let reply = Box::new(Reply { value, fence: Fence::NONE, ..reply });
                relay.push(worker, Message::Finished { token, reply }, fence);
            }
            None => sequels
                .extend(pending.remove(token).and_then(|it| finish(it, reply, account, probe, deliver))),
        });
        sequels.into_iter().for_each(|sequel| self.follow(sequel, now, deliver));
        while self.fenced_calls.front().is_some_and(|(head, _)| head.fence <= self.engine.passed())
            && let Some((head, done)) = self.fenced_calls.pop_front()
        {
            done.send(head.status, None);
        }
        self.probe.poll(now);
        if let Some(origin) = &mut self.origin {
            origin.report_evicted(self.engine.take_evicted());
        }
        worked
    }

    /// Takes the reply to a request that another worker's poll has finished.
    pub fn take_reply(&mut self, token: Token, reply: Reply<'_>, now: Now, deliver: &mut Deliver<'_>) {
        let Self { pending, account, probe, .. } = self;
        if let Some(sequel) = pending.remove(token).and_then(|it| finish(it, reply, account, probe, deliver))
        {
            self.follow(sequel, now, deliver);
        }
    }

    fn follow(&mut self, sequel: Sequel, now: Now, deliver: &mut Deliver<'_>) {
        match sequel {
            Sequel::Park(request, lease, fence) => {
                let reply_to = request.reply_to;
                if !self.park(*request, lease, fence, now) {
                    deliver(reply_to, ReplyHead::miss(fence).with(Cow::default()));
                }
            }
            Sequel::FinishCall(call, head, lease) => self.finish_call(*call, head, lease, now, deliver),
        }
        self.engine.release();
    }
}

/// Gives a pending request its reply.
#[inline]
fn finish(
    pending: Pending,
    reply: Reply<'_>,
    account: &mut Account,
    probe: &mut Probe,
    deliver: &mut Deliver<'_>,
) -> Option<Sequel> {
    match pending {
        Pending::Client { reply_to, hash, is_read, charged_bytes, _reservation } => {
            if let Some(bytes) = found_bytes(&reply).filter(|_| is_read) {
                probe.found(hash, bytes);
            }
            account.release(charged_bytes);
            deliver(reply_to, reply);
        }
        Pending::Read { request, mode, charged_bytes } => {
            if let Some(bytes) = found_bytes(&reply) {
                probe.found(request.hash, bytes);
            }
            account.release(charged_bytes);
            match reply.lease {
                Some(lease) => return Some(Sequel::Park(request, lease, reply.fence)),
                None => deliver(request.reply_to, mode.filter(reply)),
            }
        }
        Pending::CacheCall(call) => {
            return Some(Sequel::FinishCall(call, ReplyHead::of(&reply), reply.lease));
        }
    }
    None
}

#[inline]
fn found_bytes(reply: &Reply<'_>) -> Option<usize> {
    reply.item.filter(|_| reply.status == Status::Ok).map(|item| item.size)
}
