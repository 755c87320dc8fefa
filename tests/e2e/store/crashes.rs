//! kill -9 in the middle of writes and deletes, round after round.
//!
//! `E2E_KILL_ROUNDS` sets the number of rounds, and `E2E_SEED` chooses another run.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::{KIB, MIB};
use crate::support::binary::{Frame, opcode, status};
use crate::support::*;

const WRITERS: usize = 3;
/// With the sizes of the values, somewhat more than the device holds.
const KEYS_A_WRITER: usize = 4000;
const DEVICE_MIB: usize = 32;
const DEPTH: usize = 16;

fn value(key: &str, version: u64) -> Vec<u8> {
    let seed = xxhash_rust::xxh3::xxh3_64_with_seed(key.as_bytes(), version);
    [&version.to_be_bytes()[..], &pattern(seed, seed as usize % (8 * KIB))].concat()
}

/// One connection, and the only writer of its keys.
struct Writer {
    name: usize,
    random: fastrand::Rng,
    last_version: u64,
    /// For each key, the versions that a get may return: the last one acknowledged, and any in flight at a crash.
    allowed: Vec<Vec<u64>>,
}

impl Writer {
    fn key(&self, number: usize) -> String {
        format!("{}:{number}", self.name)
    }

    /// Returns whether the get hit.
    fn check(&mut self, number: usize, reply: Frame) -> bool {
        let (key, Some(found)) = (self.key(number), reply.hit()) else { return false };
        let version = found.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
        assert!(found == value(&key, version), "{key} is damaged");
        let allowed = &mut self.allowed[number];
        assert!(allowed.contains(&version), "{key} is stale: version {version} is not one of {allowed:?}");
        *allowed = vec![version];
        true
    }

    /// Reads every key, and returns the hits.
    fn verify(&mut self, mut client: BinaryClient) -> usize {
        let gets: Vec<_> =
            (0..KEYS_A_WRITER).map(|number| Frame::new(opcode::GET, &self.key(number))).collect();
        let replies = client.pipeline(&gets).into_iter().enumerate();
        replies.map(|(number, reply)| usize::from(self.check(number, reply))).sum()
    }

    /// Keeps requests in flight until the server dies.
    fn write(&mut self, mut client: BinaryClient, replies: &AtomicUsize) {
        let mut in_flight = VecDeque::new();
        loop {
            let among = if self.random.bool() { KEYS_A_WRITER } else { KEYS_A_WRITER / 10 };
            let number = self.random.usize(..among);
            let key = self.key(number);
            self.last_version += 1;
            let request = match self.random.u32(..10) {
                0..5 => Frame::set(&key, &value(&key, self.last_version)),
                5..7 => Frame::new(opcode::DELETE, &key),
                _ => Frame::new(opcode::GET, &key),
            };
            in_flight.push_back((number, request.opcode, self.last_version));
            // If this fails, the acknowledgements that have arrived still count.
            let sent = client.stream.get_mut().write_all(&request.encode());
            if sent.is_ok() && in_flight.len() < DEPTH {
                continue;
            }
            let Ok(reply) = Frame::read(&mut client.stream) else { break };
            let (number, opcode, version) = in_flight.pop_front().unwrap();
            match (opcode, reply.status) {
                (opcode::SET, status::OK) => self.allowed[number] = vec![version],
                (opcode::DELETE, status::OK | status::NOT_FOUND) => self.allowed[number].clear(),
                (opcode::GET, _) => drop(self.check(number, reply)),
                _ => panic!("{reply:?}"),
            }
            replies.fetch_add(1, Relaxed);
        }
        for (number, _, version) in in_flight.into_iter().filter(|&(_, opcode, _)| opcode == opcode::SET) {
            self.allowed[number].push(version);
        }
    }
}

fn survives_kills(setup: Setup) {
    let (seed, rounds) =
        (count_from_environment("E2E_SEED", 1), count_from_environment("E2E_KILL_ROUNDS", 5));
    let mut random = fastrand::Rng::with_seed(seed);
    let new_writer = |name| Writer {
        name,
        random: random.fork(),
        last_version: 0,
        allowed: vec![Vec::new(); KEYS_A_WRITER],
    };
    let mut writers: Vec<_> = (0..WRITERS).map(new_writer).collect();
    // Little memory, so that most objects are on flash, where a crash can leave them stale.
    let (mut server, mut recovered) = (setup.memory_mib(36).workers(2).start(), 0);
    for round in 0..rounds {
        // The first round fills the device; the others end anywhere from at once to half a wrap later.
        let (replies, kill_at) =
            (AtomicUsize::new(0), if round == 0 { 25_000 } else { random.usize(1..8000) });
        let mut setup = std::thread::scope(|scope| {
            let threads: Vec<_> = (writers.iter_mut())
                .map(|writer| {
                    let (client, replies) = (server.binary(), &replies);
                    scope.spawn(move || writer.write(client, replies))
                })
                .collect();
            wait_until("replies", || {
                replies.load(Relaxed) >= kill_at || threads.iter().any(|one| one.is_finished())
            });
            server.kill()
        });
        if random.u32(..3) == 0 {
            // This sleep waits for nothing: it chooses the moment of a kill during start-up or recovery.
            let starting = setup.spawn();
            std::thread::sleep(Duration::from_micros(random.u64(..50_000)));
            setup = starting.kill();
        }
        server = setup.workers(random.usize(1..=2)).start();
        let hits: usize = writers.iter_mut().map(|writer| writer.verify(server.binary())).sum();
        assert!(hits > KEYS_A_WRITER / 10, "E2E_SEED={seed}, round {round}: only {hits} objects came back");
        recovered += hits;
    }
    println!("{rounds} rounds, {recovered} recovered values checked");
}

#[test]
fn kills_leave_nothing_stale_or_damaged_on_a_file() {
    survives_kills(Server::setup().file(&format!("{DEVICE_MIB}M")));
}

#[test]
fn kills_leave_nothing_stale_or_damaged_on_an_spdk_bdev() {
    if !cfg!(feature = "spdk") {
        return skip("this build has no SPDK");
    }
    let create = r#"{"method": "bdev_aio_create", "params": {"name": "aio", "filename": "flash", "block_size": 4096}}"#;
    let setup = Server::setup()
        .write("flash", vec![0; DEVICE_MIB * MIB])
        .write("spdk.json", format!(r#"{{"subsystems": [{{"subsystem": "bdev", "config": [{create}]}}]}}"#));
    survives_kills(setup.devices(&["spdk:bdev:aio"]).args(&["--spdk-json", "spdk.json"]));
}
