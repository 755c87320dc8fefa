//! What a cache may answer: a key's last value or a miss, and after a crash nothing older than any client was told.
//!
//! Each request stands for a connection of its own. So any reply tells of its key's last change as soon as its own
//! fence is passed, even that of a quiet or noreply request, which a later reply on its connection would vouch for.

use std::collections::HashSet;
use std::rc::Rc;

use super::listing::Watch;
use super::scenario::{VALUE_BYTES_MAX, WORKERS_MAX};
use crate::cache::command::{Change, Command, Context, Item, Meta, Needs, NewValue, Status, decide};
use crate::cache::{Action, Fence, Lease, Reply, Source};

/// A fence of one worker.
pub type WorkerFence = (usize, Fence);
/// For each worker, the first of its fences that tells of a change. Fences mean nothing in a later run.
type Told = Option<[Fence; WORKERS_MAX]>;

fn told_by((worker, fence): WorkerFence) -> Told {
    Some(std::array::from_fn(|other| if other == worker { fence } else { Fence(u64::MAX) }))
}

#[derive(Clone, PartialEq)]
pub struct Version {
    pub meta: Meta,
    value: Rc<[u8]>,
}

#[derive(Clone, Default)]
pub struct Key {
    pub current: Option<Version>,
    /// What a flush or a purge took away, which a request that was pending across it may still have worked on.
    flushed: Option<Version>,
    /// What a crash may leave, oldest first. `None` is no value.
    history: Vec<(Option<Version>, Told)>,
    /// The last that was granted, and whether a change has come since.
    pub lease: Option<Lease>,
    lease_is_void: bool,
    /// No client has changed it since the cache was last left alone for a minute.
    pub is_settled: bool,
    /// Its last change was a purge, for which reads do not wait.
    is_purged: bool,
    /// A flush or a purge may or may not have taken its last write, as when that was under way.
    is_in_doubt: bool,
    /// Present while a listing runs.
    pub watch: Option<Watch>,
}

pub struct Asked {
    pub key: usize,
    pub action: Action,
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
    /// Writes that were answered with an error.
    pub refusals: u64,
    pub fills: u64,
    /// Misses of objects that a stalled device keeps, and that must be there when it returns.
    pub withheld: u64,
}

/// What a reply says has become of its key.
enum Effect {
    None,
    Write(Option<Version>),
    Refused,
}

impl Key {
    pub fn acknowledge(&mut self, (worker, passed): WorkerFence) {
        if let Some(last) =
            self.history.iter().rposition(|(_, told)| told.is_some_and(|told| told[worker] <= passed))
        {
            self.history.drain(..last);
        }
    }

    pub fn flush(&mut self, fence: WorkerFence) {
        self.flushed = self.current.take().or(self.flushed.take());
        self.write(None, fence);
    }

    pub fn purge(&mut self, fence: WorkerFence) {
        self.flush(fence);
        self.is_purged = true;
    }

    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    pub fn start_watching(&mut self) {
        let versions = self.current.iter().map(|version| version.meta).collect();
        self.watch =
            Some(Watch { versions, has_gap: self.current.is_none() || self.is_in_doubt, ..Watch::default() });
    }

    pub fn end_run(&mut self) {
        self.watch = None;
        self.history.iter_mut().for_each(|(_, told)| *told = None);
        self.lease = None;
    }

    fn write(&mut self, version: Option<Version>, fence: WorkerFence) {
        (self.current, self.lease_is_void, self.is_settled) = (version.clone(), true, false);
        (self.is_purged, self.is_in_doubt) = (false, false);
        if let Some(watch) = &mut self.watch {
            watch.versions.extend(version.as_ref().map(|version| version.meta));
            watch.has_gap |= version.is_none();
        }
        self.history.push((version, told_by(fence)));
    }

    fn tell_of_last_change(&mut self, (worker, fence): WorkerFence) {
        if let Some((_, Some(told))) = self.history.last_mut() {
            told[worker] = fence.min(told[worker]);
        }
    }
}

fn is_live(version: &Version, now: u32) -> bool {
    !(1..=now).contains(&version.meta.expires_at)
}

/// The command's effect, if this is the reply that it should have when it finds `old`.
fn explain(command: Command, data: &Rc<[u8]>, old: Option<&Version>, reply: &Reply<'_>) -> Option<Effect> {
    let (told, old_value) = (reply.item.unwrap_or_default(), old.map_or(&[][..], |old| &old.value));
    let found = old.map(|old| Item { meta: old.meta, size: old.value.len(), ..Item::default() });
    let context =
        Context { fresh_cas: told.meta.cas, data_bytes: data.len(), value_bytes_max: VALUE_BYTES_MAX };
    let decision = decide(&command, found.as_ref(), old_value, context);
    let version = |meta, value: Rc<[u8]>| Some(Version { meta, value });
    let after = match decision.change {
        Change::Write(..) if reply.status == Status::TooLarge => return Some(Effect::Refused),
        Change::None => old.cloned(),
        Change::Remove => None,
        Change::Meta(meta) => version(meta, Rc::clone(&old?.value)),
        Change::Write(meta, NewValue::Data) => version(meta, Rc::clone(data)),
        Change::Write(meta, NewValue::Append) => version(meta, [old_value, data].concat().into()),
        Change::Write(meta, NewValue::Prepend) => version(meta, [data, old_value].concat().into()),
        Change::Write(meta, NewValue::Number(number)) => version(meta, number.to_string().as_bytes().into()),
    };
    let is_described = decision.change != Change::None || command.needs() != Needs::Presence;
    let is_shown = command.needs() == Needs::Value && reply.status == Status::Ok;
    let agrees = |after: &Version| {
        (!is_described || (told.meta, told.size) == (after.meta, after.value.len()))
            && (!is_shown || *reply.value.to_whole() == *after.value)
    };
    let is_removal = matches!(command, Command::Delete { cas: None } | Command::Oversized { .. });
    ((reply.status, reply.notes) == (decision.status, decision.notes) && after.as_ref().is_none_or(agrees))
        .then(
            || {
                if decision.change != Change::None || is_removal {
                    Effect::Write(after)
                } else {
                    Effect::None
                }
            },
        )
}

impl Model {
    /// Checks a reply that `worker` has given, and takes in what it says. Replies for one key come in the order of their requests.
    /// A write may be decided well before it is answered, so expiry is judged at `asked_at`.
    pub fn check(&mut self, asked: &Asked, reply: &Reply<'_>, worker: usize, asked_at: u32, now: u32) {
        let fence = (worker, reply.fence);
        let (number, key) = (asked.key, &mut self.keys[asked.key]);
        assert!(reply.value.len() <= asked.reply_bytes, "key {number}: a longer value than was announced");
        if (reply.status, reply.source) == (Status::NotFound, Source::Flash) {
            return self.withheld += 1;
        }
        if let Some(item) = reply.item.filter(|_| asked.is_first_look) {
            let found = Version { meta: item.meta, value: reply.value.to_whole().into() };
            let is_possible = key.history.iter().any(|(version, _)| version.as_ref() == Some(&found));
            assert!(is_possible, "key {number}: a stale or damaged value came back, with {:?}", item.meta);
            (key.current, key.history) =
                (Some(found.clone()), vec![(Some(found), told_by((worker, Fence::NONE)))]);
        }
        let command = match asked.action {
            Action::Client(command) | Action::ClientOrLease(command) => command,
            Action::Fill { .. } if reply.status == Status::NotStored => return,
            Action::Fill { lease, flags, .. } => {
                let holds = key.lease == Some(lease) && !key.lease_is_void;
                assert!(holds || asked.spans_a_flush, "key {number}: a fill overtook a change");
                self.fills += 1;
                Command::Set { flags, expires_at: 0 }
            }
            action => unreachable!("the simulation does not send {action:?}"),
        };
        let flushed = key.flushed.as_ref().filter(|_| asked.spans_a_flush && key.current.is_none());
        let candidates = [key.current.as_ref(), flushed].map(|old| old.filter(|old| is_live(old, asked_at)));
        let is_blind = matches!(command, Command::Set { .. } | Command::Oversized { .. });
        let explained = |old| Some((old, explain(command, &asked.data, old, reply)?));
        let Some((old, effect)) = (candidates.into_iter().filter(|old| old.is_some() && !is_blind))
            .chain([None])
            .find_map(explained)
        else {
            panic!(
                "key {number}: {command:?} got {:?} with {:?}, which nothing explains",
                reply.status, reply.item
            )
        };
        let (old_cas, is_before_flush) =
            (old.map(|old| old.meta.cas), old.is_some() && key.current.is_none());
        if old.is_none() && !is_blind {
            let is_lost = key.current.take().is_some_and(|lost| is_live(&lost, now));
            self.losses += u64::from(is_lost && !key.is_in_doubt);
            key.watch.iter_mut().for_each(|watch| watch.has_gap = true);
        }
        if let Effect::Write(Some(Version { meta: Meta { cas, .. }, .. })) = effect {
            assert!(old_cas == Some(cas) || self.cas_issued.insert(cas), "CAS {cas} was issued twice");
        }
        self.refusals += u64::from(matches!(effect, Effect::Refused));
        if let Some(watch) = &mut key.watch {
            watch.has_unknown_version |= asked.spans_a_flush || matches!(effect, Effect::Refused);
        }
        let is_in_doubt = asked.spans_a_flush && matches!(effect, Effect::Write(_));
        match effect {
            _ if is_before_flush => {}
            Effect::None
                if key.is_purged
                    && matches!(command, Command::Get | Command::MetaGet(_) | Command::Inspect) => {}
            Effect::Write(version) => key.write(version, fence),
            Effect::Refused => key.write(None, fence),
            Effect::None => key.tell_of_last_change(fence),
        }
        key.is_in_doubt |= is_in_doubt;
        if reply.lease.is_some() && reply.lease != key.lease {
            (key.lease, key.lease_is_void) = (reply.lease, false);
        }
    }
}
