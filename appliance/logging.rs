//! The log, on standard error, and its level.

use std::sync::OnceLock;

use tracing::Subscriber;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::reload;

type SetLevel = dyn Fn(LevelFilter) + Send + Sync;

/// Absent if a program around `run` has its own log.
static SET_LEVEL: OnceLock<Box<SetLevel>> = OnceLock::new();

fn level(verbosity: u32) -> LevelFilter {
    match verbosity {
        0 => LevelFilter::INFO,
        1 => LevelFilter::DEBUG,
        _ => LevelFilter::TRACE,
    }
}

pub fn start(verbosity: u32) {
    // Reporting a failed write would itself panic once the reader of standard error has gone.
    let log = tracing_subscriber::fmt().log_internal_errors(false).with_ansi(false);
    let log = log.with_writer(std::io::stderr).with_max_level(LevelFilter::TRACE).with_target(false);
    // The journal stamps each line itself.
    match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => install(log.without_time().finish(), verbosity),
        None => install(log.finish(), verbosity),
    }
}

fn install(log: impl Subscriber + Send + Sync, verbosity: u32) {
    let (filter, handle) = reload::Layer::new(level(verbosity));
    if tracing::subscriber::set_global_default(log.with(filter)).is_ok() {
        let _ = SET_LEVEL.set(Box::new(move |level| _ = handle.reload(level)));
    }
}

pub fn set_verbosity(verbosity: u32) {
    SET_LEVEL.get().into_iter().for_each(|set| set(level(verbosity)));
    tracing::debug!("the log's verbosity is {verbosity}");
}
