//! A benchmark: the longest step that one shard of a full 7.68 TB drive takes, and how long it takes to recover.
//!
//! The shard is the server's, with its journal, on a device that keeps no values and answers at once. Each call into
//! it is timed by the thread's CPU clock, so other work on the machine does not count.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::os::fd::RawFd;

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::{ClockId, clock_gettime};
use xxhash_rust::xxh3::xxh3_64;

use super::device::MetadataDevice;
use crate::cache::command::Command;
use crate::cache::layout::{Contents, Geometry, PAGE_BYTES};
use crate::cache::{
    Action, Fence, KeyHash, MemoryPlan, Now, Request, Shard, ShardId, ShardSetup, Start, Token,
};
use crate::device::{Allocator, Blocking, Channel, Completion, DeviceInfo, Operation, Submission};
use crate::store::{Resources, StoreSettings, plan};

const DRIVE_BYTES: u64 = 7_680_000_000_000;
const WORKERS: usize = 16;
const REQUESTS_PER_POLL: u64 = 8;
const REQUEST_NANOS: u64 = 20_000;

fn cpu_nanos() -> u64 {
    std::time::Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap()).as_nanos() as u64
}

/// The journal lies before the blocks.
struct Drive {
    journal: Vec<u8>,
    blocks: MetadataDevice,
    block_bytes: usize,
    /// The next read that reaches the end of a block finds its summary damaged.
    damages_a_summary: bool,
    finished: Vec<Completion>,
    read_bytes: usize,
    nanos: u64,
}

impl Channel for Drive {
    fn submit(&mut self, mut submission: Submission) {
        let (start_nanos, offset, len) = (cpu_nanos(), submission.offset as usize, submission.len);
        match (offset.checked_sub(self.journal.len()), &mut submission.operation) {
            (None, Operation::Read(buffer)) => buffer[..len].copy_from_slice(&self.journal[offset..][..len]),
            (None, Operation::Write { buffer, .. }) => {
                self.journal[offset..][..len].copy_from_slice(&buffer[..len])
            }
            // It keeps a block only once that is whole.
            (_, Operation::Write { buffer, .. }) if buffer.len() != self.block_bytes => {}
            (Some(offset), _) => {
                submission = self.blocks.run(Submission { offset: offset as u64, ..submission }).submission;
                if let Operation::Read(buffer) = &mut submission.operation
                    && (offset + len).is_multiple_of(self.block_bytes)
                {
                    buffer[len - 1] ^= u8::from(std::mem::take(&mut self.damages_a_summary));
                }
            }
            (None, Operation::Flush | Operation::Trim) => {}
        }
        self.read_bytes += if matches!(submission.operation, Operation::Read(_)) { len } else { 0 };
        self.finished.push(Completion { submission, result: Ok(()) });
        self.nanos += cpu_nanos() - start_nanos;
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) {
        completions.append(&mut self.finished);
    }

    fn wake_fd(&self) -> Option<RawFd> {
        None
    }
}

/// For each kind of call: how many there were, and the nanoseconds of those that took longest. Calls that touched
/// memory for the first time are counted apart, since in a virtual machine that alone can take milliseconds.
#[derive(Default)]
struct Steps(BTreeMap<(&'static str, bool), (u64, [u64; 4])>);

impl Steps {
    fn time<T>(&mut self, kind: &'static str, step: impl FnOnce() -> T) -> T {
        let page_faults = || getrusage(UsageWho::RUSAGE_THREAD).unwrap().minor_page_faults();
        let (start_faults, start_nanos) = (page_faults(), cpu_nanos());
        let result = step();
        let nanos = cpu_nanos() - start_nanos;
        let (count, longest) = self.0.entry((kind, page_faults() > start_faults)).or_default();
        *count += 1;
        if nanos > longest[3] {
            longest[3] = nanos;
            longest.sort_unstable_by(|a, b| b.cmp(a));
        }
        result
    }

    fn report(&mut self, phase: &str) {
        for ((kind, has_faulted), (count, longest)) in std::mem::take(&mut self.0) {
            let (faults, ms) =
                (if has_faulted { "page faults" } else { "" }, longest.map(|it| it as f64 / 1e6));
            println!("{phase:>18} {kind:>10} {faults:>11} {count:>9} calls, longest {ms:.2?} ms");
        }
    }
}

struct Run {
    shard: Shard,
    drive: Drive,
    steps: Steps,
    requests: u64,
    keys: u64,
    value_bytes: usize,
    random: fastrand::Rng,
}

impl Run {
    fn now(&self) -> Now {
        let nanos = self.requests * REQUEST_NANOS;
        Now::new(1_800_000_000 + (nanos / 1_000_000_000) as u32, nanos)
    }

    /// Returns whether anything moved.
    fn poll(&mut self) -> bool {
        let (now, Self { shard, drive, steps, requests, .. }) = (self.now(), self);
        let mut moved = steps.time("poll", || shard.poll(now, &mut |_, _| {}));
        shard.next_fence(Fence(*requests));
        shard.submissions().for_each(|submission| drive.submit(submission));
        for completion in drive.finished.drain(..) {
            steps.time("complete", || shard.complete(completion, now, &mut |_, _| {}));
            moved = true;
        }
        moved
    }

    fn settle(&mut self) {
        while self.poll() {}
    }

    fn ask(&mut self, key: u64, command: Command) {
        let (key, now, action) = (&key.to_le_bytes(), self.now(), Action::Client(command));
        // A few are of any size, which gives the policy many classes to plan for.
        let mean_bytes =
            if self.random.u8(..32) == 0 { 64 << self.random.u8(..12) } else { self.value_bytes };
        let bytes = self.random.usize(mean_bytes / 4..mean_bytes / 4 * 7);
        let data_bytes = if matches!(command, Command::Set { .. }) { bytes } else { 0 };
        let (hash, data) = (KeyHash(xxh3_64(key)), Cow::Borrowed(&[][..]));
        let mut request = Request { key, hash, action, data, room_bytes: usize::MAX };
        self.steps.time("request", || self.shard.execute(&mut request, data_bytes, Token(0), now, |_| {}));
        self.requests += 1;
        if self.requests.is_multiple_of(REQUESTS_PER_POLL) {
            self.settle();
        }
    }

    /// A quarter have an expiry.
    fn store_new(&mut self) {
        let expires_at =
            if self.keys.is_multiple_of(4) { self.now().unix + self.random.u32(60..100_000) } else { 0 };
        self.ask(self.keys, Command::Set { flags: 0, expires_at });
        self.keys += 1;
    }

    /// The deletes fall on few enough blocks to make them worth compacting.
    fn use_as_a_cache(&mut self) {
        let (any, recent) = (self.random.u64(..self.keys), self.keys - self.random.u64(1..self.keys / 16));
        let (crowded, expires_at) = (self.keys / 2 + any / 64, self.now().unix + 600);
        match self.random.u8(..16) {
            0..8 => self.store_new(),
            8 | 9 => self.ask(any, Command::Get),
            10 | 11 => self.ask(recent, Command::Get),
            12 => self.ask(any, Command::Set { flags: 0, expires_at: 0 }),
            13 => self.ask(any, Command::Touch { expires_at, value: false }),
            _ => self.ask(crowded, Command::Delete { cas: None }),
        }
    }
}

/// One shard's geometry and memory, where the cache has seven eighths of `--memory`.
fn plan_shard(memory_bytes: usize, settings: &StoreSettings) -> (Geometry, MemoryPlan, u32) {
    let resources = Resources { memory_bytes: memory_bytes / 8 * 7, worker_nodes: vec![None; WORKERS] };
    let info = DeviceInfo {
        name: "drive".to_owned(),
        driver: "simulated",
        bytes: DRIVE_BYTES,
        sector_bytes: PAGE_BYTES,
        volatile: false,
        numa_node: None,
        warnings: Vec::new(),
    };
    let shards = plan::members(&[&info], None, &resources).unwrap()[0].shards;
    let shard_bytes = resources.memory_bytes / shards as usize;
    let layout = plan::layout(&info, shards, shard_bytes, settings).unwrap();
    let (journal_pages, block_bytes, slots) =
        (layout.journal_pages, layout.block_bytes as usize, layout.slots);
    let blocks_offset = 2 * u64::from(journal_pages) * PAGE_BYTES as u64;
    let geometry = Geometry { journal_pages, block_bytes, slots, blocks_offset, ..plan::NO_FLASH };
    (geometry, MemoryPlan::new(shard_bytes, &geometry, &settings.cache).unwrap(), shards)
}

fn measure(memory_gib: usize, value_kib: usize) {
    let settings = StoreSettings::default();
    let (geometry, memory, shards) = plan_shard(memory_gib << 30, &settings);
    let Geometry { slots, block_bytes, .. } = geometry;
    println!(
        "-m {memory_gib}G, {value_kib} KiB values: 1 of {shards} shards, {slots} blocks of {} MiB",
        block_bytes >> 20
    );
    let start = |drive: &mut Drive, seed: u64, now: Now| {
        let (id, settings, allocator, contents) =
            (ShardId::new(0, 1), &settings.cache, Allocator::HEAP, Contents::MetadataOnly);
        let setup = ShardSetup { id, geometry, memory, settings, share: 1.0, seed, allocator, contents };
        let (mut shard, mut wait) = (Shard::new(&setup).unwrap(), |_| true);
        shard
            .recover(&mut Blocking::new(drive, allocator, &mut wait), None, Start::First, now, &mut |_, _| {})
            .unwrap();
        shard
    };
    let (journal, blocks) = (vec![0; geometry.blocks_offset as usize], MetadataDevice::new(&geometry));
    let mut drive = Drive {
        journal,
        blocks,
        block_bytes,
        damages_a_summary: false,
        finished: Vec::new(),
        read_bytes: 0,
        nanos: 0,
    };
    let (shard, random) = (start(&mut drive, 1, Now::new(1_800_000_000, 0)), fastrand::Rng::with_seed(1));
    let mut run = Run {
        shard,
        drive,
        steps: Steps::default(),
        requests: 0,
        keys: 0,
        value_bytes: value_kib << 10,
        random,
    };
    run.settle();

    let objects = geometry.flash_bytes() / run.value_bytes as u64;
    (0..objects).for_each(|_| run.store_new());
    run.steps.report("filling");
    (0..objects / 3).for_each(|_| run.use_as_a_cache());
    let stats = run.steps.time("statistics", || run.shard.stats());
    run.steps.report("full");
    println!("{} objects, {:?}, {:?}", stats.usage.objects, stats.evictions, stats.device);
    assert!(stats.evictions.capacity > 0 && stats.device.rewritten_bytes > 0);

    run.drive.damages_a_summary = true;
    while run.drive.damages_a_summary {
        run.store_new();
    }
    run.settle();
    run.steps.report("damaged summary");
    assert!(run.shard.stats().evictions.corrupt > stats.evictions.corrupt);

    let (now, drive) = (run.now(), &mut run.drive);
    drop(run.shard);
    let (start_nanos, drive_nanos, read_bytes) = (cpu_nanos(), drive.nanos, drive.read_bytes);
    run.shard = start(drive, 2, now);
    let seconds = (cpu_nanos() - start_nanos - (run.drive.nanos - drive_nanos)) as f64 / 1e9;
    let (recovered, mib) = (run.shard.stats().usage.objects, (run.drive.read_bytes - read_bytes) >> 20);
    println!("recovered {recovered} objects in {seconds:.2} s of CPU, reading {mib} MiB");
    assert!(recovered > stats.usage.objects / 10 * 9);
    run.settle();
    run.steps.report("checkpoint");
    (0..objects / 64).for_each(|_| run.use_as_a_cache());
    run.steps.report("after the restart");

    let now = run.now();
    run.steps.time("flush_all", || run.shard.flush_all(None, now));
    run.settle();
    run.steps.report("flush_all");
}

#[test]
#[ignore = "a benchmark, which takes minutes and 4 GB"]
fn full_drive_with_many_blocks() {
    measure(8, 32);
}

#[test]
#[ignore = "a benchmark, which takes minutes and 4 GB"]
fn full_drive_with_many_objects() {
    measure(64, 16);
}
