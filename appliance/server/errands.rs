//! Client requests that involve every worker or a file. They run on a thread that may wait.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

use super::link::Order;
use super::message::Ticket;
use super::shared::Shared;
use super::{Phase, stats};
use crate::cache::command::UnixSeconds;
use crate::protocol::ControlFormat;

/// A connection has at most one errand out. When this many are, the next connection tries again shortly.
pub const ERRANDS_MAX: usize = 16;

pub enum Work {
    Stats(Box<[u8]>),
    ResetStats,
    CountPrefixes(bool),
    ReportPrefixes,
    Flush { at: Option<UnixSeconds> },
    RefreshCertificates,
}

pub struct Errand {
    pub ticket: Ticket,
    pub work: Work,
    pub format: ControlFormat,
}

pub fn run(shared: &Shared, errands: &Receiver<Errand>) {
    while shared.phase() != Phase::Stopping {
        let Errand { ticket, work, format } = match errands.recv_timeout(Duration::from_secs(1)) {
            Ok(errand) => errand,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let mut reply = Vec::new();
        let done = match work {
            Work::Stats(group) => {
                stats::write(shared, &group, &mut |name, value| format.stat(name, value, &mut reply))
            }
            Work::ResetStats => reset_stats(shared),
            Work::CountPrefixes(enabled) => {
                shared.live.prefixes.enable(enabled);
                true
            }
            Work::ReportPrefixes => {
                format.prefixes(&shared.live.prefixes.report(), &mut reply);
                true
            }
            Work::Flush { at } => flush(shared, at),
            Work::RefreshCertificates => {
                let loaded = shared.secrets.load_tls(&shared.settings);
                loaded.inspect_err(|error| tracing::error!("refresh_certs: {error}")).is_ok()
            }
        };
        if done { format.done } else { format.refused }.encode(&mut reply);
        shared.links[usize::from(ticket.connection.worker)].order(Order::Finish(ticket, reply), None);
    }
}

fn reset_stats(shared: &Shared) -> bool {
    shared.curves.reset();
    shared.live.prefixes.clear();
    shared.live.rejected_connections.store(0, Ordering::Relaxed);
    // A worker may read a request from its mail before an earlier order, so wait until all have obeyed.
    shared.links.iter().all(|link| link.order(Order::ResetStats, None))
        && shared.gather(super::link::Detail::Counters).1 == 0
}

/// Returns once every worker has made its part durable, or has stopped.
fn flush(shared: &Shared, at: Option<UnixSeconds>) -> bool {
    let (sender, done) = bounded(shared.links.len());
    for link in &shared.links {
        link.order(Order::Flush(at, sender.clone()), None);
    }
    drop(sender);
    done.iter().count() == shared.links.len()
}
