//! What every driver must do, whatever lies under it.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

/// Drives a channel as a worker does: it sleeps whenever the channel has a wake descriptor.
pub struct Driver<'a> {
    device: &'a dyn Device,
    channel: Box<dyn Channel>,
    poll: Poll,
}

impl<'a> Driver<'a> {
    pub fn new(device: &'a dyn Device) -> Self {
        let (channel, poll) = (device.channel().unwrap(), Poll::new().unwrap());
        if let Some(wake) = channel.wake_fd() {
            poll.registry().register(&mut SourceFd(&wake), Token(0), Interest::READABLE).unwrap();
        }
        Self { device, channel, poll }
    }

    pub fn read(&self, offset: u64, len: usize) -> Submission {
        let operation = Operation::Read(self.device.allocator().allocate(len).unwrap());
        Submission { tag: offset, offset, len, operation }
    }

    pub fn write(&self, offset: u64, len: usize, durable: bool) -> Submission {
        let mut buffer = self.device.allocator().allocate(len).unwrap();
        assert!(buffer.iter().all(|byte| *byte == 0) && buffer.as_ptr().addr().is_multiple_of(ALIGNMENT));
        buffer.copy_from_slice(&pattern(offset, len));
        Submission {
            tag: offset,
            offset,
            len,
            operation: Operation::Write { buffer: Arc::new(buffer), start: 0, durable },
        }
    }

    /// Returns the completions in the order of their tags.
    pub fn run(&mut self, submissions: Vec<Submission>) -> Vec<Completion> {
        let mut tags: Vec<_> = submissions.iter().map(|submission| submission.tag).collect();
        submissions.into_iter().for_each(|submission| self.channel.submit(submission));
        let (mut completions, mut events, start) = (Vec::new(), Events::with_capacity(1), Instant::now());
        self.channel.poll(&mut completions);
        while completions.len() < tags.len() {
            if self.channel.wake_fd().is_some() {
                // An interrupted sleep counts as a wake-up; a lost one runs out the patience.
                let _ = self.poll.poll(&mut events, Some(PATIENCE));
            }
            assert!(start.elapsed() < PATIENCE, "{} of {} completed", completions.len(), tags.len());
            self.channel.poll(&mut completions);
        }
        tags.sort_unstable();
        completions.sort_by_key(|completion| completion.submission.tag);
        assert_eq!(completions.iter().map(|completion| completion.submission.tag).collect::<Vec<_>>(), tags);
        completions
    }

    /// Runs the submissions and checks that all succeed and that every read gives the pattern.
    pub fn succeed(&mut self, submissions: Vec<Submission>) {
        for Completion { submission, result } in self.run(submissions) {
            result.unwrap();
            if let Operation::Read(buffer) = submission.operation {
                assert!(buffer[..submission.len] == pattern(submission.offset, submission.len));
            }
        }
    }
}

/// Each eight bytes hold their own offset, so that a misplaced transfer shows.
fn pattern(offset: u64, len: usize) -> Vec<u8> {
    (offset..).step_by(8).flat_map(|at| (!at).to_le_bytes()).take(len).collect()
}

pub fn trim(offset: u64, len: usize) -> Submission {
    Submission { tag: offset, offset, len, operation: Operation::Trim }
}

pub fn check(device: &dyn Device, driver_name: &str) {
    assert_eq!((device.info().driver, device.info().bytes), (driver_name, DEVICE_BYTES));
    large_writes_read_back_in_any_pieces(device);
    a_burst_deeper_than_the_device_queue_completes(device);
    buffers_may_be_reused_on_any_channel_and_dropped(device);
    only_the_stated_length_is_moved(device);
    flushes_complete_among_other_operations(device);
    a_trim_spares_its_neighbours(device);
    bad_ranges_fail_and_the_channel_goes_on(device);
    threads_share_the_device(device);
    a_channel_may_be_dropped_with_work_in_flight(device);
}

fn large_writes_read_back_in_any_pieces(device: &dyn Device) {
    let (mut driver, sector) = (Driver::new(device), device.info().sector_bytes);
    driver.succeed((0..4).map(|block| driver.write(block << 22, 1 << 22, block % 2 == 0)).collect());
    let mut random = fastrand::Rng::with_seed(1);
    let piece = |_| driver.read(random.u64(..2000) * sector as u64, random.usize(1..20) * sector);
    let pieces = (0..100).map(piece).collect();
    driver.succeed(pieces);
    driver.succeed(vec![driver.read(3 << 20, 2 << 20), driver.read(DEVICE_BYTES - sector as u64, sector)]);
}

fn a_burst_deeper_than_the_device_queue_completes(device: &dyn Device) {
    let mut driver = Driver::new(device);
    driver.succeed((0..1500).map(|page| driver.write(page * 4096, 4096, page % 500 == 0)).collect());
    driver.succeed((0..1500).map(|page| driver.read(page * 4096, 4096)).collect());
}

/// A driver may register a buffer that it has seen before. The allocator gives the same addresses again.
fn buffers_may_be_reused_on_any_channel_and_dropped(device: &dyn Device) {
    let mut drivers = [Driver::new(device), Driver::new(device)];
    drivers[0].succeed(vec![drivers[0].write(0, 1 << 20, false)]);
    for len in [4096, 128 << 10].repeat(8) {
        let mut read = drivers[0].read(0, len);
        for turn in 0..6 {
            let offset = 4096 * turn as u64;
            let done = drivers[turn % 2].run(vec![Submission { offset, ..read }]).remove(0);
            done.result.unwrap();
            read = done.submission;
            assert!(matches!(&read.operation, Operation::Read(buffer) if buffer[..] == pattern(offset, len)));
        }
    }
}

fn only_the_stated_length_is_moved(device: &dyn Device) {
    let mut driver = Driver::new(device);
    let completion = driver.run(vec![Submission { len: 4096, ..driver.read(0, 8192) }]).remove(0);
    let Operation::Read(buffer) = completion.submission.operation else { panic!("the operation changed") };
    assert!(buffer[..4096] == pattern(0, 4096) && buffer[4096..] == [0; 4096]);
}

fn flushes_complete_among_other_operations(device: &dyn Device) {
    let mut driver = Driver::new(device);
    let flush = |tag| Submission { tag, offset: 0, len: 0, operation: Operation::Flush };
    driver.succeed(vec![flush(1)]);
    driver.succeed(vec![driver.write(0, 1 << 20, false), flush(1), driver.read(1 << 20, 4096), flush(2)]);
    driver.succeed(vec![driver.read(0, 1 << 20)]);
}

fn a_trim_spares_its_neighbours(device: &dyn Device) {
    let mut driver = Driver::new(device);
    driver.succeed(vec![trim(1 << 20, 1 << 20)]);
    driver.succeed(vec![driver.read(0, 1 << 20), driver.read(2 << 20, 1 << 20)]);
    driver.succeed(vec![driver.write(1 << 20, 1 << 20, true)]);
    driver.succeed(vec![driver.read(1 << 20, 1 << 20)]);
}

fn bad_ranges_fail_and_the_channel_goes_on(device: &dyn Device) {
    let mut driver = Driver::new(device);
    let bad = vec![
        driver.read(DEVICE_BYTES, 4096),
        driver.write(DEVICE_BYTES - 4096, 8192, false),
        driver.read(u64::MAX - 4095, 8192),
        driver.read(8, 4096),
        driver.read(0, 100),
        Submission { len: 8192, ..driver.read(4096, 4096) },
        trim(DEVICE_BYTES, 4096),
    ];
    for completion in driver.run(bad) {
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    driver.succeed(vec![driver.read(0, 4096), driver.read(4096, 0)]);
}

fn threads_share_the_device(device: &dyn Device) {
    std::thread::scope(|scope| {
        for thread in 0..3 {
            scope.spawn(move || {
                let (mut first, mut second) = (Driver::new(device), Driver::new(device));
                first.succeed(vec![first.write(thread << 20, 1 << 20, true)]);
                second.succeed(vec![second.read(thread << 20, 1 << 20)]);
            });
        }
    });
}

fn a_channel_may_be_dropped_with_work_in_flight(device: &dyn Device) {
    let mut driver = Driver::new(device);
    let write = driver.write(0, 1 << 22, false);
    let Operation::Write { buffer, .. } = &write.operation else { unreachable!() };
    let buffer = buffer.clone();
    driver.channel.submit(write);
    driver.channel.poll(&mut Vec::new());
    drop(driver);
    let mut driver = Driver::new(device);
    driver.succeed(vec![driver.read(0, 1 << 22)]);
    assert!(buffer[..] == pattern(0, 1 << 22));
}

fn check_file(folder: &Path, access: Access, driver_name: &str) {
    if access == Access::IoUring && check_io_uring().is_err() {
        return skip("io_uring is forbidden");
    }
    let folder = tempfile::tempdir_in(folder).unwrap();
    let path = folder.path().join("flash");
    let options = OpenOptions { access, ..OpenOptions::default() };
    let device = open_one(path_spec(&path, Some(DEVICE_BYTES)), &options).unwrap();
    check(&*device, driver_name);
    Driver::new(&*device).succeed(vec![trim(8 << 20, 8 << 20)]);
    assert!(path.metadata().unwrap().blocks() * 512 >= DEVICE_BYTES, "a trim gave up reserved space");
    drop(device);

    let device = open_one(path_spec(&path, None), &OpenOptions { read_only: true, ..options }).unwrap();
    let mut driver = Driver::new(&*device);
    driver.succeed(vec![driver.read(0, 1 << 22)]);
    assert!(driver.run(vec![driver.write(0, 4096, false)])[0].result.is_err());
}

fn check_block_device(sector_bytes: usize, access: Access, driver_name: &str) {
    if access == Access::IoUring && check_io_uring().is_err() {
        return skip("io_uring is forbidden");
    }
    let Some(disk) = LoopDevice::attach(sector_bytes) else { return };
    let device =
        open_one(path_spec(&disk.path, None), &OpenOptions { access, ..OpenOptions::default() }).unwrap();
    assert_eq!(device.info().sector_bytes, sector_bytes);
    check(&*device, driver_name);
    Driver::new(&*device).succeed(vec![trim(0, 8 << 20)]);
    assert!(disk.backing.path().metadata().unwrap().blocks() * 512 < 9 << 20, "the trim was not a discard");
}

#[test]
fn a_file_through_io_uring_conforms() {
    check_file(&std::env::temp_dir(), Access::IoUring, "io_uring");
}

#[test]
fn a_file_through_threads_conforms() {
    check_file(&std::env::temp_dir(), Access::Threads, "threads");
}

#[test]
fn a_file_in_memory_conforms() {
    check_file(Path::new("/dev/shm"), Access::Auto, "inline");
}

#[test]
fn a_block_device_through_io_uring_conforms() {
    check_block_device(4096, Access::IoUring, "io_uring");
}

#[test]
fn a_block_device_through_threads_conforms() {
    check_block_device(512, Access::Threads, "threads");
}

#[test]
fn a_file_that_shrinks_gives_read_errors() {
    for access in [Access::Auto, Access::Threads] {
        let file = tempfile::NamedTempFile::new().unwrap();
        let options = OpenOptions { access, ..OpenOptions::default() };
        let device = open_one(path_spec(file.path(), Some(DEVICE_BYTES)), &options).unwrap();
        file.as_file().set_len(4096).unwrap();
        let mut driver = Driver::new(&*device);
        for completion in driver.run(vec![driver.read(0, 8192), driver.read(8192, 4096)]) {
            assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
    }
}
