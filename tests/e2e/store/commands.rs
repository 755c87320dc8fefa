//! Every data command of the binary protocol, on objects in memory and on flash.

use super::{figure, in_order_of_arrival, on_flash_alone};
use crate::support::binary::opcode::*;
use crate::support::binary::{Frame, status};
use crate::support::*;

const FLAGS: u32 = 0xdead_beef;
const VALUE: &[u8] = b"41";
/// An expiry above 30 days is a Unix time, and this one is long past.
const PAST: u32 = 1_000_000_000;
const NO_CREATE: u32 = u32::MAX;
/// Enough keys for each case that some belong to each worker.
const COPIES: usize = 8;

/// An object that holds `VALUE` and `FLAGS`, and that nothing has touched since it was set.
struct Object<'a> {
    client: &'a mut BinaryClient,
    key: &'a str,
    cas: u64,
}

impl Object<'_> {
    fn frame(&self, opcode: u8) -> Frame {
        Frame::new(opcode, self.key)
    }

    fn store(&self, opcode: u8) -> Frame {
        Frame::store(opcode, self.key, b"new", 7, 0)
    }

    #[track_caller]
    fn answers(&mut self, request: Frame, status: u16) -> Frame {
        let reply = self.client.call(&Frame { opaque: 77, ..request.clone() });
        assert_eq!((reply.opcode, reply.status, reply.opaque), (request.opcode, status, 77), "{}", self.key);
        reply
    }

    #[track_caller]
    fn is_quiet(&mut self, request: Frame) {
        assert_eq!(self.client.pipeline(&[request]), [], "{}", self.key);
    }

    #[track_caller]
    fn is_read_by(&mut self, request: Frame, key: &str) {
        let reply = self.answers(request, status::OK);
        assert_eq!(
            (&reply.key[..], &reply.value[..], reply.flags(), reply.cas),
            (key.as_bytes(), VALUE, FLAGS, self.cas)
        );
    }

    #[track_caller]
    fn is_unchanged(&mut self) {
        self.is_read_by(self.frame(GET), "");
    }

    /// Returns the new CAS value.
    #[track_caller]
    fn became(&mut self, value: &[u8], flags: u32) -> u64 {
        let reply = self.answers(self.frame(GET), status::OK);
        assert_eq!((&reply.value[..], reply.flags()), (value, flags), "{}", self.key);
        assert_ne!(reply.cas, self.cas, "{}", self.key);
        reply.cas
    }

    #[track_caller]
    fn is_gone(&mut self) {
        self.answers(self.frame(GET), status::NOT_FOUND);
    }

    /// A command that succeeds, and gives the CAS value that a get then shows.
    #[track_caller]
    fn changes(&mut self, request: Frame, value: &[u8], flags: u32) -> Frame {
        let reply = self.answers(request, status::OK);
        assert_eq!(self.became(value, flags), reply.cas, "{}", self.key);
        reply
    }

    #[track_caller]
    fn changes_quietly(&mut self, request: Frame, value: &[u8], flags: u32) {
        self.is_quiet(request);
        self.became(value, flags);
    }

    #[track_caller]
    fn refuses(&mut self, request: Frame, status: u16) {
        self.answers(request, status);
        self.is_unchanged();
    }
}

type Case = (&'static str, fn(&mut Object));

const CASES: &[Case] = &[
    ("get", |o| o.is_unchanged()),
    ("getq", |o| o.is_read_by(o.frame(GETQ), "")),
    ("getk", |o| o.is_read_by(o.frame(GETK), o.key)),
    ("getkq", |o| o.is_read_by(o.frame(GETKQ), o.key)),
    ("set", |o| drop(o.changes(o.store(SET), b"new", 7))),
    ("setq", |o| o.changes_quietly(o.store(SETQ), b"new", 7)),
    ("cas", |o| drop(o.changes(o.store(SET).with_cas(o.cas), b"new", 7))),
    ("cas-other", |o| o.refuses(o.store(SET).with_cas(o.cas + 1), status::EXISTS)),
    ("add", |o| o.refuses(o.store(ADD), status::EXISTS)),
    ("addq", |o| o.refuses(o.store(ADDQ), status::EXISTS)),
    ("replace", |o| drop(o.changes(o.store(REPLACE), b"new", 7))),
    ("replaceq", |o| o.changes_quietly(o.store(REPLACEQ), b"new", 7)),
    ("append", |o| drop(o.changes(o.frame(APPEND).with_value(b"x"), b"41x", FLAGS))),
    ("appendq", |o| o.changes_quietly(o.frame(APPENDQ).with_value(b"x"), b"41x", FLAGS)),
    ("append-other", |o| o.refuses(o.frame(APPEND).with_value(b"x").with_cas(o.cas + 1), status::EXISTS)),
    ("prepend", |o| drop(o.changes(o.frame(PREPEND).with_value(b"x"), b"x41", FLAGS))),
    ("prependq", |o| o.changes_quietly(o.frame(PREPENDQ).with_value(b"x"), b"x41", FLAGS)),
    ("incr", |o| {
        let reply = o.changes(Frame::count(INCREMENT, o.key, 100, 0, NO_CREATE), b"141", FLAGS);
        assert_eq!(reply.value, 141_u64.to_be_bytes());
    }),
    ("incrq", |o| o.changes_quietly(Frame::count(INCREMENTQ, o.key, 1, 0, 0), b"42", FLAGS)),
    ("decr", |o| drop(o.changes(Frame::count(DECREMENT, o.key, 1, 0, 0), b"40", FLAGS))),
    ("decrq", |o| o.changes_quietly(Frame::count(DECREMENTQ, o.key, 11, 0, 0), b"30", FLAGS)),
    ("delete", |o| {
        o.answers(o.frame(DELETE), status::OK);
        o.is_gone();
        o.answers(o.frame(DELETE), status::NOT_FOUND);
        o.answers(o.store(REPLACE), status::NOT_FOUND);
        o.answers(o.frame(APPEND).with_value(b"x"), status::NOT_STORED);
        o.answers(Frame::count(INCREMENT, o.key, 1, 5, NO_CREATE), status::NOT_FOUND);
        o.is_quiet(o.frame(GETKQ));
        o.changes(Frame::count(INCREMENT, o.key, 1, 5, 0), b"5", 0);
    }),
    ("deleteq", |o| {
        o.is_quiet(o.frame(DELETEQ).with_cas(o.cas));
        o.changes(o.store(ADD), b"new", 7);
    }),
    ("delete-other", |o| o.refuses(o.frame(DELETE).with_cas(o.cas + 1), status::EXISTS)),
    ("touch", |o| {
        o.answers(Frame::expire(TOUCH, o.key, 3600), status::OK);
        o.is_unchanged();
    }),
    ("touch-past", |o| {
        o.answers(Frame::expire(TOUCH, o.key, PAST), status::OK);
        o.is_gone();
    }),
    ("gat", |o| {
        o.is_read_by(Frame::expire(GAT, o.key, 3600), "");
        o.is_unchanged();
    }),
    ("gatq-past", |o| {
        o.is_read_by(Frame::expire(GATQ, o.key, PAST), "");
        o.is_gone();
    }),
    ("in-order", |o| {
        let (get, append) = (o.frame(GET), o.frame(APPENDQ).with_value(b"x"));
        let requests = [get.clone(), append, get.clone(), o.store(SETQ), get.clone(), o.frame(DELETEQ), get];
        let values: Vec<_> = o.client.pipeline(&requests).into_iter().map(Frame::hit).collect();
        assert_eq!(values, [Some(VALUE.into()), Some(b"41x".into()), Some(b"new".into()), None]);
    }),
];

fn every_command_is_right(workers: usize, on_flash: bool) {
    let server = in_order_of_arrival().workers(workers).start();
    let mut client = server.binary();
    let key = |name: &str, copy: usize| format!("{name}:{copy}");
    let mut store = || {
        client.set("flushed", VALUE);
        // In this order, so that the first has expired when the second has.
        client.call(&Frame::store(SET, "lock", VALUE, 0, 1));
        client.call(&Frame::store(SET, "brief", VALUE, 0, 1));
        let keys = CASES.iter().flat_map(|(name, _)| (0..COPIES).map(|copy| key(name, copy)));
        client.pipeline(&keys.map(|key| Frame::store(SET, &key, VALUE, FLAGS, 0)).collect::<Vec<_>>())
    };
    let stored = if on_flash { on_flash_alone(&server, store) } else { store() };

    for ((name, case), stored) in CASES.iter().zip(stored.chunks(COPIES)) {
        let must_read = ["get", "append", "incr", "gat"].contains(name);
        let reads_before = must_read.then(|| figure(&server, "device/object_reads"));
        for (copy, reply) in stored.iter().enumerate() {
            case(&mut Object { client: &mut client, key: &key(name, copy), cas: reply.cas });
        }
        if let Some(before) = reads_before {
            let reads = (figure(&server, "device/object_reads") - before) as usize;
            assert!(if on_flash { reads >= COPIES } else { reads == 0 }, "{name} made {reads} device reads");
        }
    }

    wait_until("an object to expire", || client.get("brief").is_none());
    assert_eq!(client.call(&Frame::store(ADD, "lock", b"mine", 0, 0)).status, status::OK);
    assert_eq!(client.call(&Frame::new(FLUSH, "")).status, status::OK);
    assert_eq!(client.get("flushed"), None);
    assert_eq!(client.count_filled("after:", 100, 0), 0);
    client.set("flushed", b"again");
    assert_eq!(client.pipeline(&[Frame::new(FLUSHQ, ""), Frame::new(GETQ, "flushed")]), []);
}

#[test]
fn commands_are_right_in_memory_with_one_worker() {
    every_command_is_right(1, false);
}

#[test]
fn commands_are_right_in_memory_with_two_workers() {
    every_command_is_right(2, false);
}

#[test]
fn commands_are_right_on_flash_with_one_worker() {
    every_command_is_right(1, true);
}

#[test]
fn commands_are_right_on_flash_with_two_workers() {
    every_command_is_right(2, true);
}
