//! How much a scan may do now. It keeps to its rate, and while clients use the shard it takes small steps in the gaps
//! between their requests.

const SECOND_NANOS: u64 = 1_000_000_000;
/// An idle worker sleeps for a part of this, and then catches up.
const CREDIT_NANOS_MAX: u64 = SECOND_NANOS / 2;
/// Clients count as present for this long after a request.
const PRESENCE_NANOS: u64 = 100_000_000;
/// If clients leave no gap, there is still a step this often.
const YIELD_NANOS_MAX: u64 = 250_000;

/// While requests wait for the device, a scan adds one read to this many of them, or one in this time.
const REQUESTS_PER_READ: u64 = 16;
const READ_NANOS_MAX: u64 = 1_000_000;

/// How hard a scan goes at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gear {
    /// The most in one step.
    pub entries: usize,
    /// The most in flight.
    pub reads: usize,
    /// In the pages of all shards together. Writing and sending their lines holds up a core too.
    pub page_entries: usize,
    entry_nanos_min: u64,
}

const BESIDE_CLIENTS: Gear = Gear { entries: 8, reads: 2, page_entries: 128, entry_nanos_min: 10_000 };
const ALONE: Gear = Gear { entries: 128, reads: 32, page_entries: 512, entry_nanos_min: 1 };

/// What a scan may do in one poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// Up to this many entries, which may be none until more time has passed.
    Step(usize),
    /// A request has come since the last poll, and more may be waiting. Ask again soon.
    GiveWay,
}

pub struct Pace {
    entry_nanos: u64,
    credit_nanos: u64,
    at_nanos: u64,
    stepped_at_nanos: u64,
    requests: u64,
    clients_leave_at_nanos: u64,
    /// The count of requests and the time at the last read.
    last_read: (u64, u64),
}

impl Pace {
    pub fn new(entries_per_second: f64) -> Self {
        Self {
            entry_nanos: (SECOND_NANOS as f64 / entries_per_second).min(3600e9) as u64,
            credit_nanos: 0,
            at_nanos: 0,
            stepped_at_nanos: 0,
            requests: 0,
            clients_leave_at_nanos: 0,
            last_read: (0, 0),
        }
    }

    /// As of the last turn.
    pub fn gear(&self) -> Gear {
        if self.at_nanos < self.clients_leave_at_nanos { BESIDE_CLIENTS } else { ALONE }
    }

    fn entry_nanos(&self) -> u64 {
        self.entry_nanos.max(self.gear().entry_nanos_min)
    }

    /// About how many entries it allows in this time.
    pub fn entries_in(&self, nanos: u64) -> usize {
        (nanos / self.entry_nanos()) as usize
    }

    /// `requests` is a count that changes when clients use the shard.
    pub fn turn(&mut self, requests: u64, now_nanos: u64) -> Turn {
        let credit_nanos = self.credit_nanos + now_nanos.saturating_sub(self.at_nanos);
        self.credit_nanos = credit_nanos.min(CREDIT_NANOS_MAX + self.entry_nanos);
        self.at_nanos = self.at_nanos.max(now_nanos);
        if std::mem::replace(&mut self.requests, requests) != requests {
            self.clients_leave_at_nanos = self.at_nanos + PRESENCE_NANOS;
            if self.at_nanos < self.stepped_at_nanos + YIELD_NANOS_MAX {
                return Turn::GiveWay;
            }
        }
        Turn::Step(self.gear().entries.min(self.entries_in(self.credit_nanos)))
    }

    /// Whether a read may start though requests wait. Each costs as much as one of theirs.
    pub fn is_due_a_read(&self) -> bool {
        let (requests, nanos) = self.last_read;
        self.requests.abs_diff(requests) >= REQUESTS_PER_READ || self.at_nanos >= nanos + READ_NANOS_MAX
    }

    pub fn count_read(&mut self) {
        self.last_read = (self.requests, self.at_nanos);
    }

    /// Pays for an entry of the present step.
    pub fn spend(&mut self) {
        (self.credit_nanos, self.stepped_at_nanos) = (self.credit_nanos - self.entry_nanos(), self.at_nanos);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The entries in ten seconds, if it is asked at this interval for as long as it steps. `requests` makes their count
    /// from the time and the number of the poll.
    fn entries(rate: f64, interval_nanos: usize, requests: fn(u64, u64) -> u64) -> usize {
        let (mut pace, mut taken, mut polls) = (Pace::new(rate), 0, 0..);
        for now_nanos in (0..=10 * SECOND_NANOS).step_by(interval_nanos) {
            while let Turn::Step(entries @ 1..) =
                pace.turn(requests(now_nanos, polls.next().unwrap()), now_nanos)
            {
                (0..entries).for_each(|_| pace.spend());
                taken += entries;
            }
        }
        taken
    }

    #[test]
    fn it_keeps_to_its_rate_however_often_it_is_asked() {
        assert_eq!(entries(0.5, 250_000_000, |_, _| 0), 5);
        assert_eq!([100_000, 250_000_000].map(|interval| entries(1000.0, interval, |_, _| 0)), [10_000; 2]);
    }

    #[test]
    fn beside_requests_that_wait_its_reads_are_a_small_share_and_never_stop() {
        let reads = |requests_per_second: u64| {
            let mut pace = Pace::new(1e6);
            let due = (1..=100_000).filter(|poll| {
                pace.turn(requests_per_second * poll / 100_000, poll * 10_000);
                pace.is_due_a_read().then(|| pace.count_read()).is_some()
            });
            due.count()
        };
        assert_eq!([0, 32_000].map(reads), [1000, 2000]);
    }

    #[test]
    fn it_slows_down_beside_clients_and_more_if_they_leave_no_gap() {
        assert_eq!(entries(200_000.0, 50_000, |_, _| 0), 2_000_000);
        assert_eq!(entries(200_000.0, 50_000, |nanos, _| 1 + nanos / 1_050_000), 1_000_000);
        assert_eq!(entries(200_000.0, 50_000, |_, poll| 1 + poll), 10 * 4000 * BESIDE_CLIENTS.entries);
    }
}
