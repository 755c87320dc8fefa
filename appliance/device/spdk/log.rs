//! SPDK's and DPDK's messages, passed on to `tracing`.

use std::cell::{Cell, RefCell};
use std::ffi::c_char;
use std::time::{Duration, Instant};

/// A failing drive has SPDK print every command.
const WARNINGS_PER_SECOND_MAX: usize = 10;
const CAPTURED_MAX: usize = 6;

thread_local! {
    static CAPTURED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
    /// When the current second began, and the warnings since.
    static RECENT: Cell<Option<(Instant, usize)>> = const { Cell::new(None) };
}

/// Runs a step of start-up. SPDK gives its reasons only as messages, so a failure returns those.
pub fn capture<T>(step: impl FnOnce() -> std::io::Result<T>) -> Result<T, String> {
    CAPTURED.set(Some(Vec::new()));
    let result = step();
    let messages = CAPTURED.take().unwrap_or_default();
    match result {
        Ok(value) => {
            messages.iter().for_each(|message| tracing::debug!("SPDK: {message}"));
            Ok(value)
        }
        Err(error) if messages.is_empty() => Err(error.to_string()),
        Err(_) => Err(messages.join("; ")),
    }
}

/// # Safety
/// `text` must point to `len` bytes.
pub unsafe extern "C" fn receive(level: spdk_sys::spdk_log_level, text: *const c_char, len: usize) {
    // SAFETY: the caller's promise.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    let message = text.split_whitespace().collect::<Vec<_>>().join(" ");
    if level > spdk_sys::SPDK_LOG_WARN {
        return tracing::debug!("SPDK: {message}");
    }
    // The thread's variables are gone when DPDK speaks at exit.
    let captured = CAPTURED.try_with(|captured| {
        let mut captured = captured.borrow_mut();
        captured
            .as_mut()
            .map(|messages| messages.extend((messages.len() < CAPTURED_MAX).then(|| message.clone())))
    });
    if captured != Ok(Some(())) && is_within_rate() {
        tracing::warn!("SPDK: {message}");
    }
}

fn is_within_rate() -> bool {
    let current = RECENT.get().filter(|(since, _)| since.elapsed() < Duration::from_secs(1));
    let (since, count) = current.unwrap_or((Instant::now(), 0));
    RECENT.set(Some((since, count + 1)));
    count < WARNINGS_PER_SECOND_MAX
}
