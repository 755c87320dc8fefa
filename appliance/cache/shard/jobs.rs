//! Requests that wait. Only the first for a key does anything, so a key's requests take effect in order, and
//! nothing but eviction touches an object between its read and the write that follows.

use std::borrow::Cow;
use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use slab::Slab;

use super::load::Load;
use super::resolve::{Loaded, Stall, Task, Unwritten};
use super::write::Progress;
use super::{Replies, Shard};
use crate::cache::entry::Tag;
use crate::cache::{Action, Now, Token};

const RUNS_PER_POLL: usize = 256;
const SPARE_KEYS_MAX: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct JobId(usize);

pub enum Stage {
    Start,
    Load(Load),
    Write(Box<Unwritten>),
}

pub struct Job {
    token: Token,
    pub tag: Tag,
    action: Action,
    key: Vec<u8>,
    data: Vec<u8>,
    data_bytes: usize,
    pub stage: Stage,
    /// The next request for the same key.
    pub next: Option<JobId>,
}

/// The requests for one key.
struct Line {
    last: JobId,
    /// No less than any value that the key can have while they run.
    value_bound: usize,
}

#[derive(Default)]
pub struct Jobs {
    all: Slab<Job>,
    lines: FxHashMap<Tag, Line>,
    pub runnable: VecDeque<JobId>,
    pub want_buffer: VecDeque<JobId>,
    want_journal: VecDeque<JobId>,
    want_room: VecDeque<JobId>,
    spare_keys: Vec<Vec<u8>>,
}

impl Jobs {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    #[inline]
    pub fn holds(&self, tag: Tag) -> bool {
        !self.is_empty() && self.lines.contains_key(&tag)
    }

    pub fn value_bound(&self, tag: Tag) -> Option<usize> {
        if self.is_empty() { None } else { self.lines.get(&tag).map(|line| line.value_bound) }
    }

    pub fn get(&mut self, id: JobId) -> &mut Job {
        &mut self.all[id.0]
    }

    /// Writes that are under way count as made before a flush, so the rest of them is dropped.
    pub fn void_writes(&mut self) {
        for (_, job) in &mut self.all {
            if let Stage::Write(unwritten) = &mut job.stage {
                unwritten.writing.void();
            }
        }
    }

    /// Starts every load again, because its reads will never be taken up.
    pub fn restart_loads(&mut self) {
        let loading: Vec<_> = self
            .all
            .iter()
            .filter(|(_, job)| matches!(job.stage, Stage::Load(_)))
            .map(|(id, _)| JobId(id))
            .collect();
        self.want_buffer.clear();
        self.runnable.retain(|id| !matches!(self.all[id.0].stage, Stage::Load(_)));
        for id in loading {
            self.get(id).stage = Stage::Start;
            self.runnable.push_back(id);
        }
    }

    fn finish(&mut self, id: JobId, mut key: Vec<u8>) {
        let job = self.all.remove(id.0);
        match job.next {
            Some(next) => self.runnable.push_back(next),
            None => _ = self.lines.remove(&job.tag),
        }
        if self.spare_keys.len() < SPARE_KEYS_MAX {
            key.clear();
            self.spare_keys.push(key);
        }
    }
}

impl Shard {
    /// Keeps a request that has stalled, or else one that is behind others for its key.
    pub(super) fn enqueue(
        &mut self,
        token: Token,
        task: &Task<'_>,
        data: Vec<u8>,
        stall: Option<Stall>,
        now: Now,
    ) {
        let Task { tag, action, data_bytes, .. } = *task;
        let mut key = self.jobs.spare_keys.pop().unwrap_or_default();
        key.extend_from_slice(task.key);
        let id = JobId(self.jobs.all.insert(Job {
            token,
            tag,
            action,
            key,
            data,
            data_bytes,
            stage: Stage::Start,
            next: None,
        }));
        // Arithmetic can lengthen a value by up to 20 digits.
        let growth = data_bytes + 20;
        match stall {
            Some(stall) => {
                let written =
                    if let Stall::Write(unwritten) = &stall { unwritten.writing.total_bytes } else { 0 };
                let value_bound = (self.value_bound(tag) + growth).max(written);
                self.jobs.lines.insert(tag, Line { last: id, value_bound });
                self.park(id, stall, now);
            }
            None => {
                if let Some(line) = self.jobs.lines.get_mut(&tag) {
                    line.value_bound = if data_bytes > 0 {
                        line.value_bound.saturating_add(growth)
                    } else {
                        line.value_bound
                    };
                    self.jobs.all[line.last.0].next = Some(id);
                    line.last = id;
                }
            }
        }
    }

    fn park(&mut self, id: JobId, stall: Stall, now: Now) {
        match stall {
            Stall::Load { whole } => self.start_load(id, whole, now),
            Stall::Held => {
                self.journal.hurry();
                self.jobs.want_journal.push_back(id);
            }
            Stall::Write(unwritten) => {
                self.work.write_waits += u64::from(unwritten.for_room);
                if unwritten.for_room { &mut self.jobs.want_room } else { &mut self.jobs.runnable }
                    .push_back(id);
                self.jobs.get(id).stage = Stage::Write(unwritten);
            }
        }
    }

    /// Takes a job from its start, with whatever has been loaded for it.
    pub(super) fn resolve_job(&mut self, id: JobId, loaded: Loaded<'_>, now: Now, replies: Replies<'_>) {
        let job = self.jobs.get(id);
        job.stage = Stage::Start;
        let (key, data, token) = (std::mem::take(&mut job.key), std::mem::take(&mut job.data), job.token);
        let task =
            Task { key: &key, tag: job.tag, action: job.action, data: &data, data_bytes: job.data_bytes };
        match self.resolve(&task, loaded, now, &mut |reply| replies(token, reply)) {
            Ok(()) => self.jobs.finish(id, key),
            Err(stall) => {
                let job = self.jobs.get(id);
                (job.key, job.data) = (key, data);
                self.park(id, stall, now);
            }
        }
    }

    /// Writes some more. Unless that finishes the job, the caller puts it back in a queue.
    fn write_job(&mut self, id: JobId, now: Now, replies: Replies<'_>) -> Progress {
        let job = self.jobs.get(id);
        let Stage::Write(mut unwritten) = std::mem::replace(&mut job.stage, Stage::Start) else {
            return Progress::Done;
        };
        let (key, data, token, tag) =
            (std::mem::take(&mut job.key), std::mem::take(&mut job.data), job.token, job.tag);
        let progress =
            self.write(&key, unwritten.value.as_deref().unwrap_or(&data), &mut unwritten.writing, now);
        if progress == Progress::Done {
            replies(token, self.reply(tag, unwritten.answer, Cow::Owned(unwritten.shown)));
            self.jobs.finish(id, key);
        } else {
            let job = self.jobs.get(id);
            (job.key, job.data, job.stage) = (key, data, Stage::Write(unwritten));
        }
        progress
    }

    pub(super) fn run_jobs(&mut self, now: Now, replies: Replies<'_>) -> bool {
        if self.jobs.is_empty() {
            return false;
        }
        let mut moved = false;
        while let Some(id) = self.jobs.want_room.pop_front() {
            match self.write_job(id, now, replies) {
                Progress::Done => {}
                Progress::Paused => self.jobs.runnable.push_back(id),
                Progress::NoRoom => {
                    self.jobs.want_room.push_front(id);
                    break;
                }
            }
            moved = true;
        }
        if !self.writes_are_held() {
            self.jobs.runnable.append(&mut self.jobs.want_journal);
        }
        moved |= self.retry_reads(now);
        let mut paused = Vec::new();
        for _ in 0..RUNS_PER_POLL {
            let Some(id) = self.jobs.runnable.pop_front() else { break };
            moved = true;
            let progress = match self.jobs.get(id).stage {
                Stage::Start => {
                    self.resolve_job(id, Loaded::NotYet, now, replies);
                    Progress::Done
                }
                Stage::Load(_) => self.go_on_loading(id, now, replies),
                Stage::Write(_) => self.write_job(id, now, replies),
            };
            match progress {
                Progress::Done => {}
                Progress::NoRoom => self.jobs.want_room.push_back(id),
                // It has copied its fill for one poll.
                Progress::Paused => {
                    paused.push(id);
                    break;
                }
            }
        }
        self.jobs.runnable.extend(paused);
        moved
    }
}
