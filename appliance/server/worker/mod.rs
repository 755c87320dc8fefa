//! One worker thread's event loop: sockets, the inbox, the connections' turns and the device.

mod connections;
mod locality;
mod spin;
mod turn;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};

use self::connections::Connections;
pub use self::connections::ENTRY_BYTES;
use self::spin::{Spin, Tenancy, ThreadUsage};
use self::turn::Turn;
use super::channels::{ControlMessage, Detail, Inbox, Report, WAKE};
use super::connection::Context;
use super::cores::Affinity;
use super::executor::{Executor, ReadThrough};
use super::limits::READ_BYTES_MAX;
use super::mailbox::{Batch, Message};
use super::quota::Account;
use super::request::{ReplyHead, WorkerId};
use super::settings::{Cores, Polling};
use super::shared::Shared;
use super::snapshot::{Latency, LatencyGroup, Phase};
use super::steering;
use super::worker_stats::WorkerStats;
use crate::cache::command::Status;
use crate::cache::{Fence, Reply};
use crate::protocol::LINE_BYTES_MAX;
use crate::store::{Engine, Router};

/// How often idle and stalled connections are looked for.
const SWEEP_NANOS: u64 = 250_000_000;
/// From each channel, so that no sender can keep a worker from its sockets.
const RECEIVES_PER_ROUND_MAX: usize = 32;
/// For `stats conns`, over all workers.
const LISTED_CONNECTIONS_MAX: usize = 256;

pub struct Worker {
    id: WorkerId,
    shared: Arc<Shared>,
    router: Router,
    inbox: Inbox,
    connections: Connections,
    executor: Executor,
    /// Parts of a flush_all or a purge that are not yet durable.
    flushes: VecDeque<(Fence, Sender<()>)>,
    scratch: Vec<u8>,
    spin: Spin,
    affinity: Affinity,
    /// The kernel does the spinning, and only in a wait that could sleep.
    busy_polls: bool,
    round_started_nanos: u64,
    sweep_at_nanos: u64,
}

impl Worker {
    pub fn new(
        id: WorkerId,
        shared: Arc<Shared>,
        inbox: Inbox,
        poll: Poll,
        engine: Engine,
        router: Router,
    ) -> io::Result<Self> {
        for fd in engine.wake_fds() {
            poll.registry().register(&mut SourceFd(&fd), WAKE, Interest::READABLE)?;
        }
        let origin =
            shared.origin.as_ref().map(|origin| ReadThrough::new(origin.hook(), shared.fetches.clone()));
        let busy_polls = shared.settings.busy_poll_micros.is_some_and(|micros| {
            let result = steering::enable_busy_poll(&poll, micros);
            if let (Err(error), 0) = (&result, id.index()) {
                tracing::warn!(
                    "ignoring busy_poll_us: {error}; before Linux 6.9, set the sysctl net.core.busy_poll"
                );
            }
            result.is_ok()
        });
        let is_dedicated =
            matches!(shared.settings.cores, Cores::Exact(_)) || shared.settings.polling == Polling::Always;
        Ok(Self {
            spin: Spin::new(if is_dedicated { Tenancy::Dedicated } else { Tenancy::Shared }),
            affinity: shared.placement.affinity(id.index()),
            busy_polls,
            id,
            router,
            inbox,
            connections: Connections::new(id, shared.clone(), poll),
            executor: Executor::new(
                id,
                engine,
                Account::new(shared.quota.clone()),
                shared.curves.probe(),
                origin,
            ),
            flushes: VecDeque::new(),
            scratch: Vec::with_capacity(READ_BYTES_MAX + LINE_BYTES_MAX),
            round_started_nanos: 0,
            sweep_at_nanos: 0,
            shared,
        })
    }

    /// Serves until the server stops, then closes its connections and writes out its shards.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(256);
        let mut result = Ok(());
        while result.is_ok() && self.shared.phase() != Phase::Stopping {
            result = self.wait(&mut events);
            match (self.round(&events), self.connections.context.now.nanos) {
                (true, now_nanos) => self.spin.found_work(now_nanos, ThreadUsage::of_this_thread),
                (false, now_nanos) => self.spin.found_nothing(now_nanos),
            }
            self.affinity.set_roaming(self.spin.is_crowded(self.connections.context.now.nanos));
        }
        self.connections.close_all();
        self.executor.engine.stop(&|| self.shared.clock.now());
        result
    }

    fn wait(&mut self, events: &mut Events) -> io::Result<()> {
        let sleep_nanos = self.sleep_nanos();
        let slept_from = (sleep_nanos > 0).then(|| self.shared.clock.now());
        let context = &mut self.connections.context;
        let mut poll = |nanos| match context.poll.poll(events, Some(Duration::from_nanos(nanos))) {
            // An io_uring completion interrupts the wait.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            result => result,
        };
        let result = if sleep_nanos == 0 { poll(0) } else { self.inbox.sleep(sleep_nanos, poll) };
        context.now = self.shared.clock.now();
        slept_from.into_iter().for_each(|from| self.spin.slept(context.now.nanos - from.nanos));
        result
    }

    fn sleep_nanos(&self) -> u64 {
        let Context { now, scheduler, outbox, .. } = &self.connections.context;
        let spins = self.spin.is_on(now.nanos) || self.shared.settings.polling == Polling::Always;
        if spins && !self.busy_polls || scheduler.is_busy() || !self.executor.may_sleep() {
            return 0;
        }
        // Nothing announces that another worker has made room in its mailbox or freed memory.
        if !outbox.is_empty() || scheduler.has_reservation_waiters() {
            return 1_000_000;
        }
        scheduler.next_retry_nanos().min(self.sweep_at_nanos).saturating_sub(now.nanos)
    }

    /// Gives every source of work one go, and returns whether there was any.
    fn round(&mut self, events: &Events) -> bool {
        self.round_started_nanos = self.connections.context.now.nanos;
        self.connections.context.buffers.start_round();
        self.connections.handle_events(events);
        let mut worked = self.receive(Inbox::next_batch, Self::handle_batch);
        worked |= self.receive(Inbox::next_control_message, Self::handle_control_message);
        worked |= self.receive(Inbox::next_cache_call, |Self { executor, connections, router, .. }, call| {
            let (hash, now) = (router.hash(&call.key), connections.context.now);
            executor.run_call(call, hash, now, &mut |reply_to, reply| connections.complete(reply_to, reply));
        });
        worked |= self.serve_ready();
        if self.poll_engine() | self.connections.wake_waiting() {
            worked = true;
            self.serve_ready();
        }
        self.send_messages();
        let now_nanos = self.connections.context.now.nanos;
        if now_nanos >= self.sweep_at_nanos {
            self.sweep_at_nanos = now_nanos + SWEEP_NANOS;
            self.connections.close_idle_and_stalled(now_nanos.saturating_sub(SWEEP_NANOS));
        }
        worked
    }

    /// Gives one turn to each connection that is ready now.
    fn serve_ready(&mut self) -> bool {
        let turns = self.connections.context.scheduler.ready_count();
        for _ in 0..turns {
            let Some(index) = self.connections.context.scheduler.start_turn() else { break };
            self.turn(index);
        }
        turns > 0
    }

    /// One read, the requests that it brought, and one write.
    fn turn(&mut self, index: usize) {
        let Self { connections, executor, shared, router, scratch, .. } = self;
        let Some((connection, context)) = connections.start_turn(index) else { return };
        let outcome =
            Turn::new(connection, context, executor, shared, router, self.round_started_nanos).run(scratch);
        // A device that answers at once then shares this turn's write, while the data is in the CPU's cache.
        if outcome.engine_has_work {
            self.poll_engine();
        }
        self.connections.end_turn(index, outcome.stop);
    }

    fn poll_engine(&mut self) -> bool {
        let Self { connections, executor, .. } = self;
        let worked = executor
            .poll(connections.context.now, &mut |reply_to, reply| connections.complete(reply_to, reply));
        let passed = executor.engine.passed();
        let released = connections.pass_fence(passed);
        while self.flushes.front().is_some_and(|(fence, _)| *fence <= passed) {
            let _ = self.flushes.pop_front().map(|(_, done)| done.try_send(()));
        }
        self.send_messages();
        worked || released
    }

    #[inline]
    fn send_messages(&mut self) {
        let Context { outbox, stats, .. } = &mut self.connections.context;
        for (worker, message) in self.executor.take_messages() {
            stats.counters.worker_messages += u64::from(worker != self.id);
            outbox.post(worker, message, 0);
        }
        if !outbox.is_empty() {
            stats.counters.worker_wakeups += outbox.send();
        }
    }

    /// Handles a round's share of one channel, and returns whether it held anything.
    #[inline]
    fn receive<T>(&mut self, next: impl Fn(&Inbox) -> Option<T>, handle: impl Fn(&mut Self, T)) -> bool {
        let mut count = 0;
        while count < RECEIVES_PER_ROUND_MAX
            && let Some(received) = next(&self.inbox)
        {
            handle(self, received);
            count += 1;
        }
        count > 0
    }

    fn handle_batch(&mut self, batch: Batch) {
        self.connections.context.now = self.shared.clock.now();
        batch.messages.into_iter().for_each(|message| self.handle_message(message));
        self.connections.context.outbox.release(batch.charged_bytes);
    }

    fn handle_message(&mut self, message: Message) {
        let Self { connections, executor, .. } = self;
        let Context { now, ref mut stats, .. } = connections.context;
        stats.counters.forwarded_requests +=
            u64::from(matches!(message, Message::Finished { .. } | Message::Unparked { .. }));
        let deliver = &mut |reply_to, reply: Reply<'_>| connections.complete(reply_to, reply);
        match message {
            Message::Finished { token, reply } => executor.take_reply(token, *reply, now, deliver),
            Message::Unparked { read, fetched } => {
                executor.answer_parked(*read, fetched.as_deref(), now, deliver)
            }
            Message::Wake => executor.engine.poll_homes_soon(),
            Message::Blocked { reply_to, bytes } => connections.handle_blocked(reply_to, bytes),
            Message::Resume { reply_to, room_bytes, reservation } => {
                executor.resume(reply_to, room_bytes, reservation, now, deliver);
            }
            Message::Abandon { reply_to } => executor.abandon(reply_to),
        }
    }

    fn handle_control_message(&mut self, message: ControlMessage) {
        let Self { connections, executor, .. } = self;
        match message {
            ControlMessage::NewConnection(stream, protocols) => connections.open(stream, protocols),
            ControlMessage::MovedConnection(client) => _ = connections.adopt(*client),
            ControlMessage::Report(detail, reply) => drop(reply.try_send(self.report(detail))),
            ControlMessage::Flush(at, done) => {
                self.flushes.push_back((executor.engine.flush_all(at, connections.context.now), done));
            }
            ControlMessage::Reconfigure(new, done) => drop(done.try_send(executor.engine.reconfigure(&new))),
            ControlMessage::CheckPurge(keys, answer) => {
                _ = answer.try_send(executor.engine.has_room_for_purge(&keys))
            }
            ControlMessage::Purge(keys, done) => {
                self.flushes.push_back((executor.engine.purge(&keys, connections.context.now), done));
            }
            ControlMessage::List(bookmark, pages) => {
                executor.engine.list(&bookmark, move |page| _ = pages.send(page))
            }
            ControlMessage::ResetStats => {
                connections.context.stats = WorkerStats::default();
                executor.engine.reset_stats();
            }
            ControlMessage::AdminReply(reply_to, bytes) => {
                let head = ReplyHead { status: Status::Ok, ..ReplyHead::miss(Fence::NONE) };
                connections.complete(reply_to, head.with(bytes));
            }
        }
    }

    fn report(&mut self, detail: Detail) -> Report {
        let Context { account, outbox, stats, .. } = &mut self.connections.context;
        account.return_credit();
        outbox.return_credit();
        self.executor.return_credit();
        let locks = self.executor.engine.lock_counts();
        stats.counters.lock_acquisitions = locks.taken;
        (stats.counters.lock_handovers, stats.counters.lock_waits) = (locks.handed_over, locks.waits);
        let mut report =
            Report { counters: stats.counters(), cache: self.executor.engine.stats(), ..Report::default() };
        match detail {
            Detail::Counters => {}
            Detail::Latency => {
                let device = self.executor.engine.latency();
                let device = [("read", &device.read), ("write", &device.write), ("journal", &device.journal)];
                report.latency = stats.latencies();
                report.latency.extend(device.map(|(name, histogram)| Latency {
                    group: LatencyGroup::Device,
                    name,
                    histogram: histogram.clone(),
                }));
            }
            Detail::Connections => {
                let count = LISTED_CONNECTIONS_MAX / self.shared.workers.len();
                report.connections = self.connections.summaries().take(count).collect();
            }
        }
        report
    }
}
