//! Moves waiting requests on, as their reads come back and room comes free.

use super::load::Assembly;
use super::task::{Attempt, Extent, Loaded, Stall};
use super::waiting::{RequestId, Stage, Wait};
use super::{Replies, Shard};
use crate::cache::command::Needs;
use crate::cache::entry::Entry;
use crate::cache::flash::{FinishedRead, ReadStart};
use crate::cache::layout::{Contents, Record};
use crate::cache::objects::Progress;
use crate::cache::request::{Now, Reply, Source};
use crate::cache::stats::EvictionReason;
use crate::cache::value::{LENT_BYTES_MIN, Value};

const RUNS_PER_POLL: usize = 256;

impl Shard {
    /// Puts a key's first request where the end of its wait will find it.
    pub(super) fn park(&mut self, id: RequestId, stall: Stall, now: Now) {
        match stall {
            Stall::Load(Extent::AllChunks, entry) => {
                let mut assembly =
                    Assembly::new(self.waiting.tag(id), entry, self.waiting.needs(id), &self.objects);
                // Reads that start now go to the queue of the request's own worker.
                let is_under_way = !self.waiting.any(Wait::ReadBuffer)
                    && assembly.fetch(id, &mut self.objects, now) == Progress::Done
                    && assembly.has_reads();
                match is_under_way {
                    true => assembly.all_started(),
                    false => self.waiting.push(Wait::Turn, id),
                }
                *self.waiting.stage(id) = Stage::Assemble(Box::new(assembly));
            }
            Stall::Load(Extent::FirstRecord, entry) => {
                *self.waiting.stage(id) = Stage::Read;
                if self.waiting.any(Wait::ReadBuffer) || !self.try_read(id, Some(entry), now) {
                    self.waiting.push(Wait::ReadBuffer, id);
                }
            }
            Stall::Journal => {
                self.objects.durability_mut().request_commit();
                self.waiting.push(Wait::Journal, id);
            }
            Stall::Write(pending, progress) => {
                self.write_waits += u64::from(progress == Progress::NoRoom);
                *self.waiting.stage(id) = Stage::Write(pending);
                self.waiting.push(if progress == Progress::NoRoom { Wait::Room } else { Wait::Turn }, id);
            }
        }
    }

    /// Returns false if the request must go on waiting for a buffer.
    fn try_read(&mut self, id: RequestId, entry: Option<Entry>, now: Now) -> bool {
        let tag = self.waiting.tag(id);
        match entry.map(|entry| self.objects.start_read(id, tag, entry, now)) {
            Some(ReadStart::NoBuffer) => return false,
            Some(ReadStart::Started) => return true,
            Some(ReadStart::Failed) => self.objects.evict(tag, EvictionReason::DeviceError),
            Some(ReadStart::InMemory | ReadStart::Stalled) | None => {}
        }
        *self.waiting.stage(id) = Stage::Start;
        self.waiting.push(Wait::Turn, id);
        true
    }

    /// Takes a request from its start, with whatever has been loaded for it.
    fn attempt(
        &mut self,
        id: RequestId,
        loaded: Option<Result<Loaded<'_>, EvictionReason>>,
        now: Now,
        replies: Replies<'_>,
    ) {
        *self.waiting.stage(id) = Stage::Start;
        let owned = self.waiting.take(id);
        let mut reply = |reply: Reply<'_>| replies(owned.token(), reply);
        let mut attempt = Attempt { task: owned.task(), now, reply: &mut reply };
        let result = match loaded {
            Some(loaded) => self.resolve_loaded(&mut attempt, loaded),
            None => self.resolve(&mut attempt, self.objects.entry(owned.task().tag)),
        };
        match result {
            Ok(()) => self.waiting.finish(id, owned),
            Err(stall) => {
                self.waiting.put_back(id, owned);
                self.park(id, stall, now);
            }
        }
    }

    pub(super) fn record_was_read(&mut self, read: FinishedRead, now: Now, replies: Replies<'_>) {
        let (id, record) =
            (read.reader(), read.record(self.objects.flash().geometry(), self.objects.contents()));
        if let Stage::Assemble(assembly) = self.waiting.stage(id) {
            assembly.read_finished(record, &read);
            self.finish_assembly(id, now, replies);
        } else {
            let demand = self.waiting.demand(id);
            let may_lend =
                self.waiting.needs(id) == Needs::Value && self.objects.contents() == Contents::Full;
            let lent = |head: Record<'_>| {
                (may_lend && head.value().len() >= LENT_BYTES_MIN)
                    .then(|| Value::Parts(vec![read.lend(head.value())]))
            };
            let loaded = record.map(|head| Loaded { head, whole: lent(head), source: Source::Flash, demand });
            self.attempt(id, Some(loaded), now, replies);
        }
        self.objects.recycle(read);
    }

    /// Runs the request if nothing more of its value is to come.
    fn finish_assembly(&mut self, id: RequestId, now: Now, replies: Replies<'_>) {
        let stage = self.waiting.stage(id);
        if matches!(stage, Stage::Assemble(assembly) if assembly.is_finished())
            && let Stage::Assemble(mut assembly) = std::mem::replace(stage, Stage::Start)
        {
            self.attempt(id, Some(assembly.finish()), now, replies);
        }
    }

    /// Runs a request that has been taken from a queue. Unless it is `Done` here, the caller queues it again.
    fn step(&mut self, id: RequestId, now: Now, replies: Replies<'_>) -> Progress {
        match self.waiting.stage(id) {
            Stage::Start => self.attempt(id, None, now, replies),
            Stage::Read => {
                if !self.try_read(id, self.objects.entry(self.waiting.tag(id)), now) {
                    return Progress::NoRoom;
                }
            }
            Stage::Assemble(assembly) => match assembly.fetch(id, &mut self.objects, now) {
                Progress::Done => {
                    assembly.all_started();
                    self.finish_assembly(id, now, replies);
                }
                unfinished => return unfinished,
            },
            Stage::Write(_) => return self.go_on_writing(id, now, replies),
        }
        Progress::Done
    }

    fn go_on_writing(&mut self, id: RequestId, now: Now, replies: Replies<'_>) -> Progress {
        let owned = self.waiting.take(id);
        let task = owned.task();
        let Stage::Write(pending) = self.waiting.stage(id) else { unreachable!("`step` has seen the stage") };
        let value = pending.value.as_deref().unwrap_or(task.data);
        let progress = self.objects.write(task.key, value, &mut pending.writing, now.unix);
        if progress == Progress::Done {
            let (answer, shown) =
                (pending.answer.after(&pending.writing), std::mem::take(&mut pending.shown));
            replies(owned.token(), self.reply(task.tag, answer, shown.into()));
            self.waiting.finish(id, owned);
        } else {
            self.waiting.put_back(id, owned);
        }
        progress
    }

    /// Runs a queue's requests in order, until one has to wait again. Returns whether any moved.
    fn run_queue(&mut self, wait: Wait, now: Now, replies: Replies<'_>) -> bool {
        let mut moved = false;
        while let Some(id) = self.waiting.pop(wait) {
            match self.step(id, now, replies) {
                Progress::Done => {}
                Progress::Paused => self.waiting.push(Wait::Turn, id),
                Progress::NoRoom => {
                    self.waiting.push_front(wait, id);
                    break;
                }
            }
            moved = true;
        }
        moved
    }

    /// Returns whether any request moved.
    pub(super) fn resume_waiting(&mut self, now: Now, replies: Replies<'_>) -> bool {
        if self.waiting.is_empty() {
            return false;
        }
        let mut moved = self.run_queue(Wait::Room, now, replies);
        while !self.writes_are_held()
            && let Some(id) = self.waiting.pop(Wait::Journal)
        {
            self.waiting.push(Wait::Turn, id);
        }
        moved |= self.run_queue(Wait::ReadBuffer, now, replies);
        // Nothing announces that a reply has given its buffer back, so the polls must go on.
        moved |= self.waiting.any(Wait::ReadBuffer) && self.objects.flash().has_lent_to_replies();
        for _ in 0..RUNS_PER_POLL {
            let Some(id) = self.waiting.pop(Wait::Turn) else { break };
            moved = true;
            match self.step(id, now, replies) {
                Progress::Done => {}
                Progress::NoRoom => {
                    let is_write = matches!(self.waiting.stage(id), Stage::Write(_));
                    self.waiting.push(if is_write { Wait::Room } else { Wait::ReadBuffer }, id);
                }
                // It has copied its fill for one poll.
                Progress::Paused => {
                    self.waiting.push(Wait::Turn, id);
                    break;
                }
            }
        }
        moved
    }
}
