//! Particular cases, one a test, on a store of one small shard.

mod crashes;
mod damage;
mod requests;
mod room;
mod scans;
mod stalls;

use std::borrow::Cow;
use std::sync::Arc;

use super::listing::Listing;
use super::machine::{Clock, SharedMemory};
use super::rig::{Boot, Rig};
use crate::cache::command::{Command, Status};
use crate::cache::layout::PAGE_BYTES;
use crate::cache::{
    Action, CacheSettings, Commit, Fence, Insertion, KeySet, Lease, Outcome, PolicyKind, QueueKind, Recovery,
    Request, Strategy, Token,
};
use crate::device::simulated::{Health, SimulatedDevice};
use crate::store::inspect::inspect_open;
use crate::store::{StoreError, StoreSettings};

const SET: Action = Action::Client(Command::Set { flags: 0, expires_at: 0 });
const GET: Action = Action::Client(Command::Get);
const DELETE: Action = Action::Client(Command::Delete { cas: None });
/// Seven of these fill a block.
const VALUE: &[u8] = &[7; 1100];

struct Bench {
    device: SimulatedDevice,
    boot: Boot,
    clock: Clock,
    memory: Arc<SharedMemory>,
    rig: Option<Rig>,
}

struct Got {
    status: Status,
    lease: Option<Lease>,
    fence: Fence,
}

impl Bench {
    /// One shard of about 100 blocks of 8 KiB, under plain LRU.
    fn new() -> Self {
        let strategy = Strategy {
            queue: QueueKind::Ripq,
            policy: PolicyKind::Slru(1),
            insertion: Insertion::Head,
            ..Strategy::default()
        };
        let cache = CacheSettings { strategy, ..CacheSettings::default() };
        let settings = StoreSettings { block_bytes: Some(8 << 10), cache, ..StoreSettings::default() };
        let boot = Boot {
            settings,
            workers: 1,
            tier_bytes: 32 << 10,
            index_bytes: 1 << 20,
            read_buffer_bytes: 1 << 20,
            seed: 1,
        };
        let mut bench = Self {
            device: SimulatedDevice::new("d", vec![0; 1 << 20], 1),
            boot,
            clock: Clock::default(),
            memory: Arc::default(),
            rig: None,
        };
        bench.restart().unwrap();
        bench
    }

    fn rig(&mut self) -> &mut Rig {
        self.rig.as_mut().unwrap()
    }

    fn crash(&mut self) {
        self.rig = None;
        self.device.cut_power();
        self.memory.clear();
        self.clock.forget_lead();
    }

    /// A device of small objects, of which the first third have just been overwritten.
    fn overwritten() -> Self {
        let mut bench = Self::new();
        bench.boot.tier_bytes = 1 << 20;
        bench.restart().unwrap();
        (0..3000).for_each(|key| _ = bench.run(key, SET, &VALUE[..100]));
        bench.idle(20);
        let waits = bench.overwrite_at_5000_a_second(0..1000);
        assert!(waits < 100, "{waits} waits");
        bench
    }

    /// Restarts after the process alone has died.
    fn kill(&mut self) {
        self.rig = None;
        self.device.lose_process();
        self.start().unwrap();
    }

    fn restart(&mut self) -> Result<(), StoreError> {
        self.crash();
        self.start()
    }

    fn start(&mut self) -> Result<(), StoreError> {
        self.boot.seed += 1;
        self.rig =
            Some(Rig::start(std::slice::from_ref(&self.device), &self.boot, &self.clock, &self.memory)?);
        Ok(())
    }

    /// Runs a request, and then the engine until it has nothing to do.
    fn run(&mut self, key: usize, action: Action, data: &[u8]) -> Got {
        let (key, rig) = (key.to_string(), self.rig.as_mut().unwrap());
        let hash = rig.router.hash(key.as_bytes());
        let mut request =
            Request { key: key.as_bytes(), hash, action, data: Cow::Borrowed(data), room_bytes: usize::MAX };
        let mut got = None;
        let mut keep = |reply: crate::cache::Reply<'_>| {
            got = Some(Got { status: reply.status, lease: reply.lease, fence: reply.fence })
        };
        rig.engines[0].execute(&mut request, Token(0), self.clock.now(), &mut keep);
        while rig.engines[0].poll(self.clock.advance_ms(1), &mut |_, reply| keep(reply)) {}
        got.unwrap()
    }

    fn fill(&mut self, keys: std::ops::Range<usize>) {
        keys.for_each(|key| assert_eq!(self.run(key, SET, VALUE).status, Status::Ok));
    }

    fn present(&mut self, keys: std::ops::Range<usize>) -> Vec<usize> {
        keys.filter(|&key| self.run(key, Action::Client(Command::Inspect), &[]).status == Status::Ok)
            .collect()
    }

    /// Returns how many of the replies had to wait.
    fn overwrite_at_5000_a_second(&mut self, keys: impl Iterator<Item = usize>) -> usize {
        let (rig, mut waits) = (self.rig.as_mut().unwrap(), 0);
        for (count, key) in keys.map(|key| key.to_string()).enumerate() {
            let now = self.clock.advance_ms(count.is_multiple_of(5).into());
            let (hash, data) = (rig.router.hash(key.as_bytes()), Cow::Borrowed(&b"new"[..]));
            let mut request = Request { key: key.as_bytes(), hash, action: SET, data, room_bytes: 0 };
            rig.engines[0].execute(&mut request, Token(0), now, |reply| {
                waits += usize::from(reply.fence != Fence::NONE)
            });
            rig.engines[0].poll(now, &mut |_, _| {});
        }
        waits
    }

    fn idle(&mut self, seconds: u64) {
        for _ in 0..seconds * 10 {
            let now = self.clock.advance_ms(100);
            while self.rig().engines[0].poll(now, &mut |_, _| {}) {}
        }
    }

    /// A first run uses the second half, and makes one more write to void the first.
    fn last_journal_page(&mut self) -> usize {
        let page = self.rig().stats().device.journal_writes as u32 - 2;
        self.rig().store.shards[0].geometry.page_offset(1, page) as usize
    }
}
