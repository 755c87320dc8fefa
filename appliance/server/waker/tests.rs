//! Has loom try the orders in which two senders and a worker can run, with every value that a load may return.

#[expect(clippy::duplicate_mod, reason = "this copy has loom's atomics")]
#[path = "sleep_flag.rs"]
mod modelled;

use loom::sync::atomic::{self, AtomicBool, Ordering};
use loom::sync::{Arc, Condvar, Mutex};

use self::modelled::SleepFlag;

#[derive(Default)]
struct Worker {
    sleeping: SleepFlag,
    has_message: [AtomicBool; 2],
    /// As in an eventfd, a wake-up is kept until a sleep takes it.
    is_woken: Mutex<bool>,
    wakeups: Condvar,
}

impl Worker {
    fn send(&self, channel: usize) {
        self.has_message[channel].store(true, Ordering::Release);
        if self.sleeping.take() {
            *self.is_woken.lock().unwrap() = true;
            self.wakeups.notify_one();
        }
    }

    fn messages(&self) -> usize {
        self.has_message.iter().filter(|it| it.load(Ordering::Acquire)).count()
    }

    fn sleep(&self) {
        let mut is_woken = self.is_woken.lock().unwrap();
        while !std::mem::take(&mut *is_woken) {
            is_woken = self.wakeups.wait(is_woken).unwrap();
        }
    }
}

/// A lost wake-up leaves every thread blocked, which loom reports as a deadlock.
#[test]
fn no_wakeup_is_lost() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let worker = Arc::new(Worker::default());
        let senders = [0, 1].map(|channel| {
            let worker = worker.clone();
            loom::thread::spawn(move || worker.send(channel))
        });
        let mut taken = 0;
        while taken < senders.len() {
            worker.sleeping.while_raised(|| (worker.messages() == taken).then(|| worker.sleep()));
            taken = worker.messages();
        }
        senders.into_iter().for_each(|sender| sender.join().unwrap());
    });
}
