//! The main thread while the server runs: it accepts connections and takes signals.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use socket2::Socket;

use super::channels::WorkerHandle;
use super::connection::Stream;
use super::limits::{KERNEL_BACKLOG_BYTES, KERNEL_BACKLOG_BYTES_MIN};
use super::listen::Listener;
use super::shared::Shared;
use super::snapshot::Phase;
use super::steering::{Choice, ReceiveQueues, receive_queue};

/// So that a flood on one listener keeps neither the others nor a signal waiting.
const ACCEPTS_PER_ROUND_MAX: usize = 64;
const LISTENER: Token = Token(0);
const SIGNAL: Token = Token(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(PartialEq, Eq)]
pub enum Action {
    Reload,
    Stop,
}

pub struct Acceptor {
    poll: Poll,
    listeners: Vec<Listener>,
    signals: SignalFd,
    /// Closed for a moment when no descriptor is left, so that a client can be told so.
    reserve: Option<File>,
    warned_at: Option<Instant>,
    queues: Option<ReceiveQueues>,
}

impl Acceptor {
    pub fn new(listeners: Vec<Listener>, signals: SignalFd, shared: &Shared) -> io::Result<Self> {
        let queues =
            shared.settings.receive_queues.map(|count| ReceiveQueues::new(count, shared.workers.len()));
        let poll = Poll::new()?;
        for (fd, token) in
            listeners.iter().map(|it| (it.fd(), LISTENER)).chain([(signals.as_raw_fd(), SIGNAL)])
        {
            poll.registry().register(&mut SourceFd(&fd), token, Interest::READABLE)?;
        }
        Ok(Self { poll, listeners, signals, reserve: File::open("/dev/null").ok(), warned_at: None, queues })
    }

    /// Accepts connections until a signal comes, or a worker fails.
    pub fn serve(&mut self, shared: &Shared) -> io::Result<Action> {
        let (mut events, mut may_have_signal) = (Events::with_capacity(8), true);
        while shared.phase() == Phase::Serving {
            if may_have_signal && let Some(signal) = self.signals.read_signal()? {
                return Ok(if signal.ssi_signo == Signal::SIGHUP as u32 {
                    Action::Reload
                } else {
                    Action::Stop
                });
            }
            let pauses = (0..self.listeners.len()).map(|listener| self.accept_some(listener, shared));
            let pause = pauses.min().unwrap_or(Duration::from_secs(1));
            match self.poll.poll(&mut events, Some(pause)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => may_have_signal = events.iter().any(|event| event.token() == SIGNAL),
            }
        }
        Ok(Action::Stop)
    }

    /// Returns how long the listener can be left if no event comes.
    fn accept_some(&mut self, listener: usize, shared: &Shared) -> Duration {
        for _ in 0..ACCEPTS_PER_ROUND_MAX {
            let error = match self.listeners[listener].accept() {
                Ok(socket) => {
                    self.hand_over(socket, listener, shared);
                    continue;
                }
                Err(error) => error,
            };
            match error.raw_os_error() {
                Some(libc::EAGAIN) => return Duration::from_secs(1),
                Some(libc::ECONNABORTED | libc::EINTR) => {}
                Some(libc::EMFILE | libc::ENFILE) => {
                    self.reserve = None;
                    let accepted = self.listeners[listener].accept();
                    let refused =
                        accepted.map(|socket| self.refuse(socket, shared, "no file descriptor is free"));
                    self.reserve = File::open("/dev/null").ok();
                    if refused.is_err() {
                        return Duration::from_millis(100);
                    }
                }
                _ => {
                    self.warn(format_args!("cannot accept a connection: {error}"));
                    return Duration::from_millis(100);
                }
            }
        }
        Duration::ZERO
    }

    fn hand_over(&mut self, socket: Socket, listener: usize, shared: &Shared) {
        let limit = shared.in_force().budget.connections_max;
        if shared.connections() >= limit {
            return self.refuse(socket, shared, &format!("the limit of {limit} connections (-c) is reached"));
        }
        if let Some(bytes) = KERNEL_BACKLOG_BYTES.checked_div(shared.connections()) {
            // Unix sockets have no such option, and a small buffer anyway.
            let _ = socket.set_tcp_notsent_lowat(bytes.max(KERNEL_BACKLOG_BYTES_MIN) as u32);
        }
        let worker = self.choose_worker(&socket, shared);
        let address = self.listeners[listener].address();
        let (tls, protocols) =
            (shared.secrets.tls(address.tls()), address.protocols().unwrap_or(shared.settings.protocols));
        match (Stream::new(socket, tls), worker) {
            (Ok(stream), Some(worker)) => worker.hand_over(stream, protocols),
            (Err(error), _) => self.warn(format_args!("cannot start a TLS session: {error}")),
            (_, None) => {}
        }
    }

    /// The worker for the connection's receive queue, or else one with about the fewest connections.
    fn choose_worker<'a>(&mut self, socket: &Socket, shared: &'a Shared) -> Option<&'a WorkerHandle> {
        let choice =
            self.queues.as_mut().map(|queues| receive_queue(socket.as_raw_fd()).map(|id| queues.choose(id)));
        choice.into_iter().for_each(|choice| shared.count_steering(choice));
        match choice.flatten() {
            Some(Choice::Queue(worker) | Choice::UnexpectedQueue(worker)) => shared.workers.get(worker),
            None => {
                let least = shared.workers.iter().min_by_key(|worker| worker.connections())?;
                let is_as_free =
                    |it: &&WorkerHandle| it.connections() <= least.connections() / 8 + least.connections();
                Some(worker_where_packets_arrive(socket, shared).filter(is_as_free).unwrap_or(least))
            }
        }
    }

    fn refuse(&mut self, socket: Socket, shared: &Shared, reason: &str) {
        shared.count_rejected_connection();
        let _ = socket.send_with_flags(b"ERROR Too many open connections\r\n", libc::MSG_NOSIGNAL);
        // Closing over an unread request would reset the connection, and the error might be lost.
        let _ = socket.recv(&mut [std::mem::MaybeUninit::uninit(); 4096]);
        self.warn(format_args!("refusing connections: {reason}"));
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}

/// A connection that is short-lived would not be moved there later.
fn worker_where_packets_arrive<'a>(socket: &Socket, shared: &'a Shared) -> Option<&'a WorkerHandle> {
    let placement = Some(&shared.placement).filter(|placement| placement.spans_cores())?;
    shared.workers.get(placement.worker_on(socket.cpu_affinity().ok()?)?)
}
