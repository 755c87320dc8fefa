//! Wakes a worker, and costs a system call only if it sleeps.

mod sleep_flag;
#[cfg(test)]
mod tests;

use std::sync::atomic;

use self::sleep_flag::SleepFlag;

pub struct Waker {
    waker: mio::Waker,
    sleeping: SleepFlag,
}

impl Waker {
    pub fn new(waker: mio::Waker) -> Self {
        Self { waker, sleeping: SleepFlag::default() }
    }

    /// Call it after sending. Returns whether the worker slept.
    pub fn wake(&self) -> bool {
        self.sleeping.take() && self.waker.wake().is_ok()
    }

    /// For the worker. `sleep` must look at the channels once more before it blocks.
    pub fn while_armed<T>(&self, sleep: impl FnOnce() -> T) -> T {
        self.sleeping.while_raised(sleep)
    }
}
