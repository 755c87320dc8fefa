//! Says whether a worker sleeps, so that a message to one that does not costs no system call.

// The tests build this file a second time, with loom's atomics.
use super::atomic::{AtomicBool, Ordering, fence};

#[derive(Default)]
pub struct SleepFlag(AtomicBool);

impl SleepFlag {
    /// Call it after sending, and wake the worker if it returns true. With the fence in `while_raised`, either this
    /// sees the flag or the worker sees the message.
    pub fn take(&self) -> bool {
        fence(Ordering::SeqCst);
        self.0.load(Ordering::Relaxed) && self.0.swap(false, Ordering::Relaxed)
    }

    /// For the worker. `sleep` must look at the channels once more before it blocks.
    pub fn while_raised<T>(&self, sleep: impl FnOnce() -> T) -> T {
        // Stores would do, but loom does not order them with the swap in `take`.
        self.0.swap(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let result = sleep();
        self.0.swap(false, Ordering::Relaxed);
        result
    }
}
