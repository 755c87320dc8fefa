//! Runs the requests of one connection's turn: parse a batch, prefetch for it, then execute it.

use std::borrow::Cow;

use arrayvec::ArrayVec;

use crate::cache::KeyHash;
use crate::cache::command::Needs;
use crate::protocol::{Control, ControlFormat, Event, Format};
use crate::server::admin_command::{AdminCommand, AdminRequest};
use crate::server::connection::{Connection, Context, Received, RequestInfo, Stop, StoreRequest};
use crate::server::executor::{Executor, Progress};
use crate::server::limits::*;
use crate::server::request::ClientRequest;
use crate::server::shared::Shared;
use crate::server::worker_stats::CommandKind;
use crate::store::Router;

/// Enough cache misses in flight to hide their latency.
const BATCH_REQUESTS_MAX: usize = 32;
/// No group of statistics has a longer name.
const GROUP_BYTES_MAX: usize = 32;

struct Parsed<'a> {
    event: Event<'a>,
    /// Of its key, if it has one.
    hash: KeyHash,
    /// Where its bytes end in the input.
    end: usize,
}

pub struct TurnOutcome {
    pub stop: Stop,
    /// This worker's engine has been left with work.
    pub engine_has_work: bool,
}

pub struct Turn<'a> {
    connection: &'a mut Connection,
    context: &'a mut Context,
    executor: &'a mut Executor,
    shared: &'a Shared,
    router: &'a Router,
    /// When the worker learnt of the requests, from which their latency is measured.
    started_nanos: u64,
    engine_has_work: bool,
}

impl<'a> Turn<'a> {
    #[inline]
    pub fn new(
        connection: &'a mut Connection,
        context: &'a mut Context,
        executor: &'a mut Executor,
        shared: &'a Shared,
        router: &'a Router,
        started_nanos: u64,
    ) -> Self {
        Self { connection, context, executor, shared, router, started_nanos, engine_has_work: false }
    }

    /// Reads, runs the requests, and records their latency.
    pub fn run(mut self, scratch: &mut Vec<u8>) -> TurnOutcome {
        let stop = match self.connection.receive(scratch, self.context) {
            Received::Nothing(stop) => stop,
            Received::Scratch => {
                let (consumed, stop) = self.run_requests(scratch);
                self.connection.keep_rest(&scratch[consumed..], stop);
                stop
            }
            Received::Buffered(input) => {
                let (consumed, stop) = self.run_requests(input.unread());
                self.connection.put_back(input, consumed, stop);
                stop
            }
            Received::Store(StoreRequest { key, command, format, data }, reservation) => {
                let (hash, reply_to) = (self.router.hash(&key), self.connection.reply_to());
                let request = ClientRequest {
                    reply_to,
                    key: Cow::Borrowed(&key),
                    hash,
                    command,
                    data: data.into(),
                    reservation,
                };
                self.dispatch(request, &key, format);
                Stop::Full
            }
        };
        self.executor.engine.release();
        if self.engine_has_work || self.context.stats.has_fresh() {
            self.context.now = self.shared.clock.now();
            self.context.stats.record(self.context.now.nanos - self.started_nanos);
        }
        TurnOutcome { stop, engine_has_work: self.engine_has_work }
    }

    /// Returns the bytes consumed.
    fn run_requests(&mut self, input: &[u8]) -> (usize, Stop) {
        let now = self.context.now;
        let output_bound = self.connection.output_bound(&self.context.account);
        let mut consumed = 0;
        for _ in 0..TURN_REQUESTS_MAX / BATCH_REQUESTS_MAX {
            let (checkpoint, batch_start) = (self.connection.checkpoint(), consumed);
            let mut batch = ArrayVec::<Parsed<'_>, BATCH_REQUESTS_MAX>::new();
            self.parse_batch(input, consumed, &mut batch);

            for position in 0..batch.len() {
                let parsed = &mut batch[position];
                let fits = position + consumed == 0
                    || (self.connection.is_within(output_bound)
                        && self.connection.has_room(&self.context.account));
                let taken = match &mut parsed.event {
                    Event::Incomplete => return (parsed.end, Stop::Incomplete),
                    _ if !fits => Err(Stop::Full),
                    Event::Key(keyed) => {
                        let request = ClientRequest {
                            reply_to: self.connection.reply_to(),
                            key: Cow::Borrowed(&*keyed.key),
                            hash: parsed.hash,
                            command: keyed.command,
                            data: Cow::Borrowed(keyed.data),
                            reservation: None,
                        };
                        self.dispatch(request, &keyed.key, keyed.format);
                        Ok(())
                    }
                    Event::Answer(answer) => {
                        self.connection.answer(*answer, self.context);
                        Ok(())
                    }
                    Event::Control(control, format) => self.control(*control, *format),
                    Event::Awaiting(awaiting) => {
                        let (rest, value_bytes_max) = (&input[parsed.end..], self.shared.value_bytes_max);
                        let (bytes, stop) =
                            self.connection.start_store(awaiting, rest, value_bytes_max, self.context);
                        return (parsed.end + bytes, stop);
                    }
                };
                if let Err(stop) = taken {
                    // The parser is ahead by the rest of the batch.
                    self.connection.rewind(checkpoint, &input[batch_start..], position, now);
                    return (consumed, stop);
                }
                consumed = parsed.end;
            }
            self.executor.engine.release();
            if self.connection.is_held_up() {
                return (consumed, Stop::Full);
            }
        }
        self.context.stats.counters.conn_yields += 1;
        (consumed, Stop::Full)
    }

    /// Parses up to the first event that may change how the rest is read.
    #[inline]
    fn parse_batch<'i>(
        &mut self,
        input: &'i [u8],
        mut end: usize,
        batch: &mut ArrayVec<Parsed<'i>, BATCH_REQUESTS_MAX>,
    ) {
        while !batch.is_full() {
            let (bytes, event) = self.connection.parse(&input[end..], self.context.now);
            end += bytes;
            let mut hash = KeyHash(0);
            if let Event::Key(request) = &event {
                hash = self.router.hash(&request.key);
                self.executor.engine.prefetch_index(hash);
            }
            let is_last = !matches!(event, Event::Key(_) | Event::Answer(_));
            batch.push(Parsed { event, hash, end });
            if is_last {
                break;
            }
        }
        self.executor.engine.prefetch_objects();
    }

    /// Runs a request, and gives its reply a place.
    #[inline]
    fn dispatch(&mut self, request: ClientRequest<'_>, key: &[u8], format: Format) {
        let Self { connection, context, executor, .. } = self;
        let info =
            RequestInfo { format, kind: CommandKind::of(&request.command), at_nanos: self.started_nanos };
        let needs = request.command.needs();
        let cost_bytes =
            match executor.run(request, context.now, |reply| connection.reply(info, key, reply, context)) {
                Progress::Answered => return,
                Progress::Deferred { cost_bytes } => cost_bytes,
                Progress::Queued { cost_bytes } => {
                    context.stats.counters.contended_requests += 1;
                    cost_bytes + if needs == Needs::Value { connection.expected_value_bytes() } else { 0 }
                }
            };
        self.engine_has_work = true;
        connection.defer(info, key, cost_bytes, context);
    }

    /// A request for the server itself. After an error it has not been taken, and is to be given again.
    #[cold]
    fn control(&mut self, control: Control<'_>, format: ControlFormat) -> Result<(), Stop> {
        let Self { connection, context, shared, executor, .. } = self;
        executor.engine.release();
        let mut send = |command| {
            connection.defer_admin_command(context, |reply_to| {
                shared.admin_requests.try_send(AdminRequest { reply_to, command, format }).is_ok()
            })
        };
        let done = match control {
            Control::Stats { group } => {
                return send(AdminCommand::Stats(group[..group.len().min(GROUP_BYTES_MAX)].into()));
            }
            Control::ResetStats => return send(AdminCommand::ResetStats),
            Control::CountPrefixes(enabled) => return send(AdminCommand::CountPrefixes(enabled)),
            Control::ReportPrefixes => return send(AdminCommand::ReportPrefixes),
            Control::RefreshCertificates => return send(AdminCommand::RefreshCertificates),
            Control::MemoryLimit { bytes } => return send(AdminCommand::SetMemoryLimit { bytes }),
            Control::Flush { at } if shared.settings.flush_enabled => {
                send(AdminCommand::Flush { at })?;
                context.stats.counters.cmd_flush += 1;
                return Ok(());
            }
            Control::Flush { .. } => {
                context.stats.counters.cmd_flush += 1;
                false
            }
            Control::List(lines) if shared.settings.dump_enabled => {
                connection.list(lines, context, |request| shared.page_requests.try_send(request).is_ok())?;
                true
            }
            Control::List(_) => false,
            Control::Verbosity(level) => {
                shared.set_verbosity(level);
                true
            }
            Control::Shutdown => false,
            Control::Authenticate { user, password } => {
                let accepted = shared.secrets.accept(user, password);
                context.stats.counters.auth_cmds += 1;
                context.stats.counters.auth_errors += u64::from(!accepted);
                if accepted {
                    connection.authenticate();
                }
                accepted
            }
        };
        connection.answer(if done { format.done } else { format.refused }, context);
        Ok(())
    }
}
