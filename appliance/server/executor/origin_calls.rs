//! Read-through: parking the reads that miss, running the origin's calls, and answering those reads.

use std::borrow::Cow;
use std::sync::Arc;

use super::followers::leader;
use super::mode::Mode;
use super::pending::{NO_REPLY, Pending, PendingCall};
use super::{Deliver, Executor};
use crate::cache::command::{Change, Command, Context, Needs, Status, decide};
use crate::cache::{Action, Fence, KeyHash, Lease, Now, Request};
use crate::origin::CacheCall;
use crate::server::mailbox::Message;
use crate::server::request::{ClientRequest, Fetched, ParkedRead, ReplyHead, ReplyTo};

impl Executor {
    /// Keeps a read that missed until the origin has answered. After `false` it is a plain miss.
    #[cold]
    pub(super) fn park(
        &mut self,
        mut request: ClientRequest<'static>,
        lease: Lease,
        fence: Fence,
        now: Now,
    ) -> bool {
        let Some(origin) = &mut self.origin else { return false };
        // A reservation was sized for a value that has gone, not for the one to come.
        request.set_reservation(None);
        let (cost_bytes, held) =
            (request.cost_bytes(), may_change(&request.command).then(|| leader(&request)));
        let Some(ParkedRead { request, .. }) = origin.park(ParkedRead { request, fence }, lease) else {
            self.account.charge(cost_bytes);
            held.into_iter().for_each(|leader| self.followers.hold(leader));
            return true;
        };
        let action = Action::Release(lease);
        let mut release =
            Request { key: &request.key, hash: request.hash, action, data: Cow::default(), room_bytes: 0 };
        self.engine.execute(&mut release, NO_REPLY, now, |_| {});
        false
    }

    pub fn run_call(&mut self, call: CacheCall, hash: KeyHash, now: Now, deliver: &mut Deliver<'_>) {
        let CacheCall { key, action, data, done } = call;
        let (lease, fills) = match action {
            Action::Fill { lease, .. } => (Some(lease), true),
            Action::Release(lease) => (Some(lease), false),
            _ => (None, false),
        };
        if fills {
            self.probe.write(hash, &key, data.len());
        }
        let deletes = matches!(action, Action::Client(Command::Delete { .. }));
        if deletes {
            self.probe.delete(hash);
        }
        let mut request =
            Request { key: &key, hash, action, data: Cow::Borrowed(&data), room_bytes: usize::MAX };
        let mut answered = None;
        self.engine.execute(&mut request, self.pending.next_token(), now, |reply| {
            answered = Some((ReplyHead::of(&reply), reply.lease));
        });
        let call = PendingCall { done, hash, lease, value: fills.then_some(data), deletes };
        match answered {
            Some((head, lease)) => self.finish_call(call, head, lease, now, deliver),
            None => self.pending.insert(Pending::CacheCall(Box::new(call))),
        }
        self.engine.release();
    }

    pub(super) fn finish_call(
        &mut self,
        call: PendingCall,
        head: ReplyHead,
        taken: Option<Lease>,
        now: Now,
        deliver: &mut Deliver<'_>,
    ) {
        let is_fetched_already = self
            .origin
            .as_mut()
            .zip(taken)
            .is_some_and(|(origin, lease)| !origin.start_prefetch(call.hash, lease));
        let parked =
            self.origin.as_mut().zip(call.lease).map(|(origin, lease)| origin.unpark(call.hash, lease));
        self.engine.release();
        let fetched = head.item.zip(call.value).filter(|_| head.status == Status::Ok);
        let fetched = fetched.map(|(item, value)| Arc::new(Fetched { item, value }));
        for read in parked.into_iter().flatten() {
            let worker = read.request.reply_to.connection.worker();
            if worker == self.worker {
                let read = ParkedRead { fence: read.fence.max(head.fence), ..read };
                self.answer_parked(read, fetched.as_deref(), now, deliver);
            } else {
                let message = Message::Unparked { read: Box::new(read), fetched: fetched.clone() };
                self.relay.push(worker, message, head.fence);
            }
        }
        if call.deletes && head.fence > self.engine.passed() {
            self.fenced_calls.push_back((head, call.done));
        } else if is_fetched_already {
            call.done.send(Status::Exists, None);
        } else {
            call.done.send(head.status, taken);
        }
    }

    pub fn answer_parked(
        &mut self,
        read: ParkedRead,
        fetched: Option<&Fetched>,
        now: Now,
        deliver: &mut Deliver<'_>,
    ) {
        let ClientRequest { reply_to, hash, command, .. } = read.request;
        self.answer_from_fetch(read, fetched, now, deliver);
        if may_change(&command) {
            self.run_followers(reply_to, hash, now, deliver);
        }
        self.engine.release();
    }

    /// Runs what has waited for a parked read, unless that read now waits for memory.
    pub(super) fn run_followers(
        &mut self,
        reply_to: ReplyTo,
        hash: KeyHash,
        now: Now,
        deliver: &mut Deliver<'_>,
    ) {
        if !self.blocked.starts_with(reply_to) {
            let followers = self.followers.take((reply_to.connection, hash));
            self.start_late(followers, now, deliver);
        }
    }

    /// Answers from the fetched value where it can, so that the read counts once, as the miss that it was.
    fn answer_from_fetch(
        &mut self,
        read: ParkedRead,
        fetched: Option<&Fetched>,
        now: Now,
        deliver: &mut Deliver<'_>,
    ) {
        let (request, miss) = (read.request, ReplyHead::miss(read.fence));
        self.account.release(request.cost_bytes());
        let Some(&Fetched { item, ref value }) = fetched else {
            // The read came before whatever ended the lease, so it must not see that write.
            return deliver(request.reply_to, miss.with(Cow::default()));
        };
        let context = Context { fresh_cas: 0, data_bytes: 0, value_bytes_max: usize::MAX };
        let decision = decide(&request.command, Some(&item), value, context);
        let value = if request.command.needs() == Needs::Value { &value[..] } else { &[] };
        let (reply_to, room_bytes) = (request.reply_to, self.room_bytes());
        if decision.change == Change::None && value.len() <= room_bytes {
            let head = ReplyHead { status: decision.status, item: Some(item), notes: decision.notes, ..miss };
            return deliver(reply_to, head.with(value));
        }
        let cas = Some(item.meta.cas).filter(|_| !may_change(&request.command));
        self.execute(request, Mode::AfterFill { cas }, room_bytes, now, |reply| deliver(reply_to, reply));
    }
}

/// Whether a read can change a value that has just been fetched.
fn may_change(command: &Command) -> bool {
    match command {
        Command::Get => false,
        Command::MetaGet(get) => get.touch.is_some() || get.refresh_before > 0,
        _ => true,
    }
}
