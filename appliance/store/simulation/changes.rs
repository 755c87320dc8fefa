//! Particular changes to a box, one a test.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::machine::Clock;
use super::rack::File;
use crate::cache::command::{Command, Status};
use crate::cache::{Action, Reply, Request, Token};
use crate::device::simulated::SimulatedDevice;
use crate::device::{Allocator, Channel, Completion, Device, DeviceInfo, DeviceSpec, Operation, Submission};
use crate::store::discovery::Discovery;
use crate::store::{Engine, Resources, Store, StoreError, StoreSettings};

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
const SET: Command = Command::Set { flags: 0, expires_at: 0 };
const FORMAT_1: &[u8] = include_bytes!("../../../tests/fixtures/format-1.img");

/// A device of any size, which keeps only the pages that are not zero.
#[derive(Clone)]
struct Sparse {
    info: DeviceInfo,
    pages: Arc<Mutex<HashMap<u64, Vec<u8>>>>,
}

impl Sparse {
    fn new(bytes: usize) -> Self {
        let info = SimulatedDevice::new("sparse", Vec::new(), 0).info().clone();
        Self { info: DeviceInfo { sector_bytes: 4096, ..info }, pages: Arc::default() }.resized(bytes)
    }

    fn resized(&self, bytes: usize) -> Self {
        Self { info: DeviceInfo { bytes: bytes as u64, ..self.info.clone() }, ..self.clone() }
    }
}

impl Device for Sparse {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn allocator(&self) -> Allocator {
        Allocator::HEAP
    }

    fn channel(&self) -> io::Result<Box<dyn Channel>> {
        Ok(Box::new(SparseChannel(self.clone(), Vec::new())))
    }
}

struct SparseChannel(Sparse, Vec<Completion>);

impl Channel for SparseChannel {
    fn submit(&mut self, mut submission: Submission) {
        const ZEROS: &[u8] = &[0; 4096];
        let (mut pages, len) = (self.0.pages.lock().unwrap(), submission.len);
        assert!(submission.offset + len as u64 <= self.0.info.bytes);
        let offsets = (submission.offset..).step_by(4096);
        match &mut submission.operation {
            Operation::Read(buffer) => (buffer[..len].chunks_mut(4096).zip(offsets))
                .for_each(|(page, at)| page.copy_from_slice(pages.get(&at).map_or(ZEROS, Vec::as_slice))),
            Operation::Write { buffer, start, .. } => {
                for (page, at) in buffer[*start..][..len].chunks(4096).zip(offsets) {
                    _ = if page == ZEROS { pages.remove(&at) } else { pages.insert(at, page.to_vec()) };
                }
            }
            Operation::Flush | Operation::Trim => {}
        }
        self.1.push(Completion { submission, result: Ok(()) });
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) {
        completions.append(&mut self.1);
    }

    fn wake_fd(&self) -> Option<std::os::fd::RawFd> {
        None
    }
}

/// What lasts from one start to the next.
struct Machine {
    settings: StoreSettings,
    memory_bytes: usize,
    clock: Clock,
    starts: u64,
}

struct Running<'a> {
    engine: Engine,
    store: Store,
    clock: &'a Clock,
}

impl Machine {
    fn new(memory_bytes: usize) -> Self {
        Self { settings: StoreSettings::default(), memory_bytes, clock: Clock::default(), starts: 0 }
    }

    fn with_small_blocks() -> Self {
        let mut machine = Self::new(64 * MIB);
        (machine.settings.block_bytes, machine.settings.shrink) = (Some(8 << 10), true);
        machine
    }

    fn open(&mut self, devices: &[impl Device + Clone + 'static]) -> Result<Store, StoreError> {
        self.starts += 1;
        self.settings.devices = vec![DeviceSpec::SpdkBdev { name: String::new() }; devices.len()];
        let devices = devices.iter().map(|device| Arc::new(device.clone()) as _).collect();
        let resources = |memory_bytes| Resources { memory_bytes, worker_nodes: vec![None] };
        let all = (&resources(self.memory_bytes), &(|bytes| Some(resources(bytes))) as _);
        Store::start(
            Discovery::new(devices, &self.settings, None)?,
            all,
            self.starts,
            self.clock.now().wall(),
        )
    }

    fn start(&mut self, devices: &[impl Device + Clone + 'static]) -> Running<'_> {
        let store = self.open(devices).unwrap();
        Running { engine: store.engine(0, &self.clock).unwrap(), store, clock: &self.clock }
    }
}

/// Some are long enough to be cut into chunks.
fn value(key: usize) -> Vec<u8> {
    (0..if key.is_multiple_of(20) { 7000 } else { 600 + key % 500 }).map(|at| (at * 7 + key) as u8).collect()
}

impl Running<'_> {
    fn run(&mut self, key: &str, command: Command, data: &[u8]) -> Option<Vec<u8>> {
        self.reply(key, command, data, |reply| reply.value.into_whole().into_owned())
    }

    /// A part of the reply, if the command succeeds.
    fn reply<T>(&mut self, key: &str, command: Command, data: &[u8], part: fn(Reply<'_>) -> T) -> Option<T> {
        let (key, action, data) = (key.as_bytes(), Action::Client(command), Cow::Borrowed(data));
        let mut request =
            Request { key, hash: self.store.router().hash(key), action, data, room_bytes: usize::MAX };
        let mut got = None;
        let mut keep = |reply: Reply<'_>| got = (reply.status == Status::Ok).then(|| part(reply));
        self.engine.execute(&mut request, Token(0), self.clock.now(), &mut keep);
        while self.engine.poll(self.clock.advance_ms(1), &mut |_, reply| keep(reply)) {}
        got
    }

    fn fill(mut self, keys: Range<usize>) -> Self {
        keys.for_each(|key| _ = self.run(&key.to_string(), SET, &value(key)).unwrap());
        self
    }

    fn present(&mut self, keys: Range<usize>) -> Vec<usize> {
        let mut get = |key: usize| self.run(&key.to_string(), Command::Get, &[]);
        keys.filter(|&key| get(key).inspect(|found| assert!(*found == value(key))).is_some()).collect()
    }

    fn flash_bytes(&self) -> usize {
        self.engine.stats().usage.flash_bytes as usize
    }

    fn stop(self) {
        self.engine.stop(&|| self.clock.advance_ms(1));
    }
}

fn file(name: &str, bytes: usize) -> (SimulatedDevice, File) {
    let device = SimulatedDevice::new(name, vec![0; 8 * MIB], 1);
    (device.clone(), File::new(&device, bytes))
}

#[test]
fn a_device_that_grows_many_times_by_any_factor_keeps_every_object_and_is_used() {
    let (mut machine, device, mut count) = (Machine::new(256 * MIB), Sparse::new(0), 0);
    let small_steps = (0..12).map(|step| 64 * MIB + step * step * MIB / 2);
    let mut shapes = Vec::new();
    for bytes in small_steps.chain([12 * GIB, 13 * GIB, 100 * GIB]) {
        let mut running = machine.start(&[device.resized(bytes)]);
        assert_eq!(running.present(0..count).len(), count, "at {bytes} bytes");
        assert!(running.flash_bytes() > bytes / 100 * 95, "{} of {bytes} bytes", running.flash_bytes());
        let shard = &running.store.shards[0];
        assert!(shard.memory.table_bytes < 64 * MIB);
        shapes.push(shard.geometry.block_bytes);
        running.fill(count..count + 50).stop();
        count += 50;
    }
    assert!(shapes[..14].iter().all(|&it| it == shapes[0]) && shapes[14] > shapes[0], "{shapes:?}");
}

#[test]
fn a_device_that_grows_past_the_largest_shard_gets_more_shards_and_keeps_every_object() {
    let (mut machine, device) = (Machine::new(GIB), Sparse::new(GIB));
    machine.start(std::slice::from_ref(&device)).fill(0..300).stop();
    for (bytes, shards) in [(500 * GIB, 1), (1024 * GIB, 4)] {
        let mut running = machine.start(&[device.resized(bytes)]);
        assert_eq!((running.present(0..300).len(), running.store.shards.len()), (300, shards));
        assert!(running.flash_bytes() > bytes / 100 * 97);
        running.stop();
    }
}

#[test]
fn growth_takes_no_memory_that_the_index_needs() {
    let (mut machine, device) = (Machine::new(3 * MIB), Sparse::new(8 * MIB));
    machine.settings.block_bytes = Some(8 << 10);
    let mut running = machine.start(std::slice::from_ref(&device));
    let records_max = running.store.shards[0].memory.records_max(&running.store.shards[0].geometry);
    let set = Command::Set { flags: 0, expires_at: 0 };
    (0..records_max / 10 * 9).for_each(|key| _ = running.run(&key.to_string(), set, &[]));
    let objects = running.engine.stats().usage.objects;
    running.stop();
    let running = machine.start(&[device.resized(GIB)]);
    assert_eq!(running.engine.stats().usage.objects, objects);
    assert!((8 * MIB..32 * MIB).contains(&running.flash_bytes()));
}

#[test]
fn the_memory_that_is_advised_for_a_large_drive_is_the_least_that_starts() {
    let (mut machine, drive) = (Machine::new(256 * MIB), [Sparse::new(7_680_000_000_000)]);
    let Err(StoreError::Memory { enough_bytes: Some(enough_bytes), .. }) = machine.open(&drive) else {
        panic!()
    };
    assert!(enough_bytes < 2 * GIB, "{enough_bytes}");
    machine.memory_bytes = enough_bytes - MIB;
    assert!(machine.open(&drive).is_err() && drive[0].pages.lock().unwrap().is_empty());
    machine.memory_bytes = enough_bytes;
    machine.open(&drive).unwrap();
}

#[test]
fn other_shards_or_blocks_keep_every_object_of_a_device_that_is_nearly_full() {
    let (mut machine, files) = (Machine::with_small_blocks(), [file("d", 4 * MIB).1]);
    machine.start(&files).fill(0..2000).stop();
    for (shards, block_bytes) in [(3, 8 << 10), (2, 32 << 10), (2, 8 << 10), (1, 16 << 10)] {
        (machine.settings.shards, machine.settings.block_bytes) = (Some(shards), Some(block_bytes));
        let mut running = machine.start(&files);
        assert_eq!((running.present(0..2000).len(), running.store.shards.len()), (2000, shards));
        running.stop();
    }
}

#[test]
fn blocks_that_grow_and_shrink_again_leave_long_values_in_the_chunks_that_they_had() {
    let (mut machine, files) = (Machine::with_small_blocks(), [Sparse::new(16 * MIB)]);
    machine.start(&files).fill(0..400).stop();
    let live_bytes = [8 << 10, 256 << 10, 8 << 10, 256 << 10, 8 << 10].map(|block_bytes| {
        machine.settings.block_bytes = Some(block_bytes);
        let mut running = machine.start(&files);
        assert_eq!(running.present(0..400).len(), 400);
        let live_bytes = running.engine.stats().usage.flash_live_bytes;
        running.stop();
        live_bytes
    });
    assert_eq!(live_bytes, [live_bytes[0]; 5]);
}

#[test]
fn a_smaller_device_needs_consent_and_keeps_the_best_objects_that_fit() {
    let (mut machine, (device, file)) = (Machine::with_small_blocks(), file("d", 6 * MIB));
    machine.settings.shards = Some(2);
    machine.settings.cache.strategy.queue = crate::cache::QueueKind::Fifo;
    machine.start(std::slice::from_ref(&file)).fill(0..2000).stop();
    let before = device.with_bytes(|bytes| bytes.to_vec());
    machine.settings.shrink = false;
    assert!(matches!(machine.open(&[file.wanting(4 * MIB)]), Err(StoreError::Smaller { .. })));
    assert!(device.with_bytes(|bytes| *bytes == *before) && file.length() == 6 * MIB);

    machine.settings.shrink = true;
    assert_eq!(machine.start(&[file.wanting(4 * MIB)]).present(0..2000).len(), 2000);
    let present = machine.start(&[file.wanting(2 * MIB)]).present(0..2000);
    assert!(present.ends_with(&Vec::from_iter(950..2000)) && present[0] > 400, "{:?}", &present[..400]);
    assert_eq!(file.length(), 2 * MIB);
}

#[test]
fn other_data_in_the_new_room_is_never_written() {
    let (mut machine, (device, file)) = (Machine::with_small_blocks(), file("d", 2 * MIB));
    machine.start(std::slice::from_ref(&file)).fill(0..100).stop();
    device.with_bytes(|bytes| bytes[5 * MIB..][..6].copy_from_slice(b"theirs"));
    let grown = [device.clone()];
    let mut running = machine.start(&grown);
    assert!(running.present(0..100).len() == 100 && running.flash_bytes() < 2 * MIB);
    running.fill(100..3000).stop();
    assert_eq!(device.with_bytes(|bytes| bytes[2 * MIB..].iter().filter(|&&byte| byte != 0).count()), 6);
    device.with_bytes(|bytes| bytes[2 * MIB..].fill(0));
    assert!(machine.start(&grown).flash_bytes() > 7 * MIB);
}

#[test]
fn a_range_that_moves_and_moves_back_brings_no_old_value() {
    let (mut machine, files) = (Machine::with_small_blocks(), [file("a", 3 * MIB).1, file("b", MIB).1]);
    machine.start(&files[..1]).fill(0..1000).stop();
    let mut running = machine.start(&files);
    let stayed = running.present(0..1000);
    assert!((700..800).contains(&stayed.len()), "{}", stayed.len());
    while running.engine.stats().pending_purges > 0 {
        running.engine.poll(running.clock.advance_ms(1), &mut |_, _| {});
    }
    assert_eq!(running.engine.stats().usage.objects as usize, stayed.len(), "what was left behind has gone");
    running.stop();

    machine.settings.forget_missing = true;
    let mut running = machine.start(&files[..1]);
    assert_eq!(running.present(0..1000), stayed);
    assert!(running.store.devices().iter().map(|device| &device.failure).eq([&None]));
    running.fill(0..1000).stop();
    assert_eq!(machine.start(&files[..1]).present(0..1000).len(), 1000);

    // This time the old records are still there when their ranges come back.
    machine.settings.cache.scan_objects_per_second = 1;
    machine.open(&files).unwrap();
    let mut running = machine.start(&files[..1]);
    assert!(running.engine.stats().usage.objects > 900 && running.present(0..1000).len() < 800);
}

#[test]
fn no_three_changes_of_the_devices_given_repeat_a_cas_value() {
    const CHOICES: [&[usize]; 5] = [&[0, 1], &[0, 2], &[2, 1], &[0], &[1]];
    for number in 0..CHOICES.len().pow(3) {
        let (mut machine, devices) =
            (Machine::with_small_blocks(), ["a", "b", "c"].map(|it| file(it, MIB).1));
        let history = [0, number % 5, number / 5 % 5, number / 25].map(|choice| CHOICES[choice]);
        let mut issued = HashSet::new();
        for given in history {
            machine.settings.forget_missing = given.len() == 1;
            machine.clock.advance_ms(5000);
            let mut running = machine.start(&Vec::from_iter(given.iter().map(|&at| devices[at].clone())));
            for key in 0..20 {
                let cas =
                    running.reply(&key.to_string(), SET, b"value", |reply| reply.item.unwrap().meta.cas);
                assert!(issued.insert(cas.unwrap()), "{history:?}: {cas:?}");
            }
            running.stop();
        }
    }
}

#[test]
fn a_device_that_served_alone_and_joins_again_repeats_no_cas_value() {
    let (mut machine, [a, b, c]) =
        (Machine::with_small_blocks(), ["a", "b", "c"].map(|name| file(name, MIB).1));
    let mut issued = HashSet::new();
    for given in [&[&a, &b][..], &[&c, &b], &[&c], &[&a], &[&a, &c]] {
        machine.settings.forget_missing = given.len() == 1;
        machine.clock.advance_ms(5000);
        let mut running = machine.start(&Vec::from_iter(given.iter().copied().cloned()));
        for key in 0..100 {
            let cas = running.reply(&key.to_string(), SET, b"value", |reply| reply.item.unwrap().meta.cas);
            assert!(issued.insert(cas.unwrap()), "{cas:?}");
        }
        running.stop();
    }
}

/// The objects that format-1.img has, of those with short keys.
fn fixture_objects(running: &mut Running<'_>) -> usize {
    let keys = (1..60).flat_map(|number| ["p", "k"].map(|prefix| (format!("{prefix}:{number}"), number)));
    let is_there = |(key, number): &(String, usize)| {
        let found = running.run(key, Command::Get, &[]);
        found
            .inspect(|value| {
                assert!(number % 5 != 0 && *value == vec![b'a' + *number as u8 % 26; 20 * number])
            })
            .is_some()
    };
    keys.filter(is_there).count()
}

#[test]
fn a_power_cut_at_any_step_of_changing_a_device_of_format_1_leaves_one_that_opens() {
    // The size, the shards, and whether the old layout stays whole until the new one is.
    for (bytes, shards, is_lossless) in
        [(4 * MIB, 2, true), (4 * MIB, 3, true), (FORMAT_1.len() / 2, 1, false)]
    {
        for operations in 1.. {
            let (mut machine, (device, file)) = (Machine::with_small_blocks(), file("d", FORMAT_1.len()));
            device.with_bytes(|all| all[..FORMAT_1.len()].copy_from_slice(FORMAT_1));
            machine.settings.shards = Some(shards);
            device.set_faults(|faults| faults.operations_left = Some(operations));
            let files = [file.wanting(bytes / 4096 * 4096)];
            let is_done = machine.open(&files).is_ok();
            device.cut_power();
            device.set_faults(|faults| faults.operations_left = None);
            let objects = fixture_objects(&mut machine.start(&files));
            assert!(
                objects == 96 || !is_lossless && !is_done,
                "{objects} objects after {operations} operations"
            );
            if is_done {
                break;
            }
        }
    }
}
