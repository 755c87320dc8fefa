//! The log, on standard error.

use tracing::Level;

pub fn start(verbosity: u32) {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    // Reporting a failed write would itself panic once the reader of standard error has gone.
    let log = tracing_subscriber::fmt().log_internal_errors(false);
    let log = log.with_writer(std::io::stderr).with_max_level(level).with_target(false);
    // The journal stamps each line itself. An error means that a program around `run` has its own log.
    let _ = if std::env::var_os("JOURNAL_STREAM").is_some() {
        log.without_time().try_init()
    } else {
        log.try_init()
    };
}
