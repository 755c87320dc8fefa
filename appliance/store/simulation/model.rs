//! What a cache may answer: a key's last value or a miss, and after a crash nothing older than was acknowledged.

use std::collections::HashSet;
use std::rc::Rc;

use super::scenario::VALUE_BYTES_MAX;
use crate::cache::command::{Command, Meta, Status, Store, StoreMode};
use crate::cache::{Fence, Reply};

#[derive(Clone, PartialEq)]
pub struct Version {
    pub meta: Meta,
    value: Rc<[u8]>,
}

#[derive(Clone, Default)]
pub struct Key {
    pub current: Option<Version>,
    /// What a flush took away, which a request that was pending across it may still have worked on.
    flushed: Option<Version>,
    /// What a crash may leave, oldest first, each with the fence that acknowledges it. `None` is no value.
    history: Vec<(Option<Version>, Fence)>,
}

pub struct Asked {
    pub key: usize,
    pub command: Command,
    pub data: Rc<[u8]>,
    pub reply_bytes: usize,
    pub spans_a_flush: bool,
    /// The first read after a start, which may find anything in the key's history.
    pub is_first_look: bool,
}

#[derive(Default)]
pub struct Model {
    pub keys: Vec<Key>,
    pub cas_issued: HashSet<u64>,
    /// Values that went missing, each of which the cache must have counted.
    pub losses: u64,
}

impl Key {
    pub fn acknowledge(&mut self, passed: Fence) {
        if let Some(last) = self.history.iter().rposition(|(_, fence)| *fence <= passed) {
            self.history.drain(..last);
        }
    }

    pub fn flush(&mut self, fence: Fence) {
        self.flushed = self.current.take().or(self.flushed.take());
        self.history.push((None, fence));
    }

    /// Fences mean nothing in the next run.
    pub fn end_run(&mut self) {
        self.history.iter_mut().for_each(|(_, fence)| *fence = Fence(u64::MAX));
    }

    fn write(&mut self, version: Option<Version>, fence: Fence) {
        self.current = version.clone();
        self.history.push((version, fence));
    }
}

fn is_live(version: &Version, now: u32) -> bool {
    !(1..=now).contains(&version.meta.expires_at)
}

impl Model {
    /// Checks a reply, and takes in what it says. Replies for one key come in the order of their requests.
    /// A write may be decided well before it is answered, so expiry is judged at `asked_at`.
    pub fn check(&mut self, asked: &Asked, reply: &Reply<'_>, asked_at: u32, now: u32) {
        let (number, key) = (asked.key, &mut self.keys[asked.key]);
        assert!(reply.value.len() <= asked.reply_bytes, "key {number}: a longer value than was announced");
        let meta = reply.item.map(|item| item.meta).unwrap_or_default();
        if asked.is_first_look && reply.status == Status::Ok {
            let found = Version { meta, value: (*reply.value).into() };
            let is_possible = key.history.iter().any(|(version, _)| version.as_ref() == Some(&found));
            assert!(is_possible, "key {number}: a stale or damaged value came back, with {meta:?}");
            (key.current, key.history) = (Some(found.clone()), vec![(Some(found), Fence::NONE)]);
        }
        let was_found = match (asked.command, reply.status) {
            (Command::Set { .. } | Command::Oversized { .. }, _) => None,
            (Command::Store(Store { mode: StoreMode::Add, .. }), status) => Some(status != Status::Ok),
            (Command::Store(Store { mode: StoreMode::Append, .. }), Status::NotStored) => None,
            (_, status) => Some(!matches!(status, Status::NotFound | Status::NotStored)),
        };
        let before_flush = asked.spans_a_flush && key.current.is_none() && was_found == Some(true);
        let old = if before_flush { key.flushed.clone() } else { key.current.clone() };
        match was_found {
            Some(true) => assert!(
                old.as_ref().is_some_and(|old| is_live(old, asked_at)),
                "key {number}: {:?} found what is gone",
                asked.command
            ),
            Some(false) => self.losses += u64::from(key.current.take().is_some_and(|old| is_live(&old, now))),
            None => {}
        }
        let (old_meta, old_value) = old.map_or((Meta::default(), Rc::from([])), |old| (old.meta, old.value));
        let fresh = |flags, expires_at| Meta { flags, expires_at, cas: meta.cas, ..Meta::default() };
        let (expected, value) = match (asked.command, reply.status) {
            (Command::Delete { .. } | Command::Oversized { .. }, _) => return key.write(None, reply.fence),
            (Command::Store(Store { mode: StoreMode::Cas, cas, .. }), Status::Exists) => {
                return assert_ne!(
                    cas.map(u64::from),
                    Some(old_meta.cas),
                    "key {number}: the right CAS was refused"
                );
            }
            (_, status) if status != Status::Ok => return,
            (Command::Get, _) => {
                return assert!(
                    meta == old_meta && *reply.value == *old_value,
                    "key {number}: a wrong value"
                );
            }
            (Command::Touch { expires_at, value }, _) => {
                assert!(!value || *reply.value == *old_value, "key {number}: a wrong value from a touch");
                (Meta { expires_at, ..old_meta }, old_value)
            }
            (Command::Store(Store { mode: StoreMode::Append, .. }), _) => {
                (Meta { cas: meta.cas, ..old_meta }, old_value.iter().chain(&*asked.data).copied().collect())
            }
            (Command::Store(Store { flags, expires_at, cas, .. }), _) => {
                assert!(
                    cas.is_none_or(|cas| cas.get() == old_meta.cas),
                    "key {number}: a wrong CAS was accepted"
                );
                (fresh(flags, expires_at), Rc::clone(&asked.data))
            }
            (Command::Set { flags, expires_at }, _) => (fresh(flags, expires_at), Rc::clone(&asked.data)),
            (command, _) => unreachable!("the simulation does not send {command:?}"),
        };
        assert!(
            meta == expected && value.len() <= VALUE_BYTES_MAX,
            "key {number}: stored {meta:?}, not {expected:?}"
        );
        let is_touch = matches!(asked.command, Command::Touch { .. });
        assert!(is_touch || self.cas_issued.insert(meta.cas), "CAS {} was issued twice", meta.cas);
        if !before_flush {
            key.write(Some(Version { meta, value }), reply.fence);
        }
    }
}
