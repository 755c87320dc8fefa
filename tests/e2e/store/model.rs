//! Random commands through many wraps of a small device, each reply checked against a model.
//!
//! `E2E_SEED` chooses another run, and `E2E_WRAPS` a longer one.

use std::collections::HashMap;

use super::{KIB, MIB, figure};
use crate::support::binary::opcode::*;
use crate::support::binary::{Frame, status};
use crate::support::*;

const DEVICE_MIB: usize = 16;
const KEYS: u64 = 12_000;
const BATCH: usize = 200;
/// Bounds a run in which nothing reaches the device.
const BATCHES_A_WRAP_MAX: u64 = 500;

#[derive(Clone, Debug, PartialEq)]
struct Object {
    value: Vec<u8>,
    flags: u32,
    cas: u64,
}

/// The last acknowledged object of each key. The server may have evicted any of them, but holds no other.
#[derive(Default)]
struct Model {
    objects: HashMap<Vec<u8>, Object>,
    hits: u64,
}

impl Model {
    fn request(&self, random: &mut fastrand::Rng) -> Frame {
        // Some keys are hot, so that one batch has several commands for a key and objects earn rewrites.
        let hottest = [20, KEYS / 10, KEYS, KEYS][random.usize(..4)];
        let key = &format!("key:{}", random.u64(..hottest));
        let value = match random.u32(..100) {
            0..10 => random.u32(..).to_string().into_bytes(),
            // Never a number by chance.
            size => {
                let bytes = random.usize(..if size == 99 { 200 * KIB } else { 6 * KIB });
                [b"v", &pattern(random.u64(..), bytes)[..]].concat()
            }
        };
        let store = |opcode, flags| Frame::store(opcode, key, &value, flags, 0);
        let known_cas = self.objects.get(key.as_bytes()).map_or(1, |object| object.cas);
        match random.u32(..100) {
            0..40 => Frame::new(GET, key),
            40..70 => store(SET, random.u32(..)),
            70..74 => store(SET, random.u32(..)).with_cas(known_cas),
            74..79 => store(ADD, random.u32(..)),
            79..83 => store(REPLACE, random.u32(..)),
            83..86 => Frame::new(APPEND, key).with_value(b"-after"),
            86..89 => Frame::new(PREPEND, key).with_value(b"before-"),
            89..92 => Frame::count(INCREMENT, key, random.u64(..1000), 0, u32::MAX),
            92..95 => Frame::expire(GAT, key, random.u32(3600..7200)),
            _ => Frame::new(DELETE, key),
        }
    }

    fn check(&mut self, request: &Frame, reply: &Frame) -> Result<(), &'static str> {
        let held = self.objects.remove(&request.key);
        let stored = || {
            let flags = u32::from_be_bytes(request.extras[..4].try_into().unwrap());
            Object { value: request.value.clone(), flags, cas: reply.cas }
        };
        let number = |object: &Object| str::from_utf8(&object.value).ok()?.parse::<u64>().ok();
        let plain_set = request.opcode == SET && request.cas == 0;
        let now = match (request.opcode, reply.status, held) {
            (SET, status::OK, _) if plain_set => stored(),
            (ADD, status::OK, _) => stored(),
            (APPEND | PREPEND, status::NOT_STORED, _) => return Ok(()),
            (opcode, status::NOT_FOUND, _) if !plain_set && opcode != ADD => return Ok(()),
            (_, _, None) => return Err("the key should have been absent"),
            (GET | GAT, status::OK, Some(held)) => {
                if held != (Object { value: reply.value.clone(), flags: reply.flags(), cas: reply.cas }) {
                    return Err("the value, flags or CAS value is not the last one");
                }
                self.hits += 1;
                held
            }
            (SET, status::OK, Some(held)) if held.cas == request.cas => stored(),
            (SET, status::EXISTS, Some(held)) if !plain_set && held.cas != request.cas => held,
            (ADD, status::EXISTS, Some(held)) => held,
            (REPLACE, status::OK, Some(_)) => stored(),
            (APPEND, status::OK, Some(held)) => {
                Object { value: [&held.value[..], &request.value].concat(), cas: reply.cas, ..held }
            }
            (PREPEND, status::OK, Some(held)) => {
                Object { value: [&request.value[..], &held.value].concat(), cas: reply.cas, ..held }
            }
            (INCREMENT, status::NOT_A_NUMBER, Some(held)) if number(&held).is_none() => held,
            (INCREMENT, status::OK, Some(held)) => {
                let delta = u64::from_be_bytes(request.extras[..8].try_into().unwrap());
                let sum = number(&held).ok_or("it added to what is no number")? + delta;
                if reply.value != sum.to_be_bytes() {
                    return Err("the sum is wrong");
                }
                Object { value: sum.to_string().into(), cas: reply.cas, ..held }
            }
            (DELETE, status::OK, Some(_)) => return Ok(()),
            _ => return Err("that status cannot be"),
        };
        self.objects.insert(request.key.clone(), now);
        Ok(())
    }
}

fn never_wrong(setup: Setup) {
    let (seed, wraps) = (count_from_environment("E2E_SEED", 1), count_from_environment("E2E_WRAPS", 8));
    let server = setup.memory_mib(36).device_size(&format!("{DEVICE_MIB}M")).start();
    let (mut client, mut model, mut random) =
        (server.binary(), Model::default(), fastrand::Rng::with_seed(seed));
    let mut batches = 0;
    while batches % 10 != 0 || figure(&server, "device/written_bytes") < wraps * (DEVICE_MIB * MIB) as u64 {
        let requests: Vec<_> = (0..BATCH).map(|_| model.request(&mut random)).collect();
        let replies = client.pipeline(&requests);
        assert_eq!(replies.len(), BATCH);
        for (request, reply) in requests.iter().zip(&replies) {
            if let Err(fault) = model.check(request, reply) {
                let (key, opcode, status) = (request.key.escape_ascii(), request.opcode, reply.status);
                panic!(
                    "E2E_SEED={seed}, batch {batches}: opcode {opcode} on {key} gave status {status}: {fault}"
                );
            }
        }
        batches += 1;
        assert!(batches < wraps * BATCHES_A_WRAP_MAX, "the device is hardly written");
    }
    // A server that always missed would never be wrong.
    assert!(model.hits > batches * BATCH as u64 / 10, "only {} hits in {batches} batches", model.hits);
    assert!(figure(&server, "traffic/flash_hits") > 0);
    assert_eq!(figure(&server, "device/checksum_errors"), 0);
}

#[test]
fn the_default_policy_is_never_wrong() {
    never_wrong(Server::setup());
}

#[test]
fn segmented_lru_on_two_workers_is_never_wrong() {
    never_wrong(Server::setup().workers(2).set("cache.policy", "s3lru").set("cache.insertion", "head"));
}

#[test]
fn gdsf_on_sipq_is_never_wrong() {
    never_wrong(
        Server::setup()
            .set("cache.queue", "sipq")
            .set("cache.policy", "gdsf3")
            .set("cache.insertion", "head"),
    );
}
