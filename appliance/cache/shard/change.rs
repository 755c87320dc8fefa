//! Carries out a change that has been decided: where the value lies if it can, and otherwise as a new write.

use std::borrow::Cow;

use super::Shard;
use super::task::{Answer, Attempt, Decided, Found, PendingWrite, Stall};
use crate::cache::command::{Meta, NewValue, Status};
use crate::cache::entry::Tag;
use crate::cache::layout::NewRecord;
use crate::cache::objects::{Arrival, Progress, Writing};
use crate::cache::request::{Action, Reply};
use crate::cache::value::{Ends, Value};

impl Shard {
    pub(super) fn change_meta(
        &mut self,
        attempt: &mut Attempt<'_>,
        mut decided: Decided,
        meta: Meta,
        found: Found<'_>,
    ) -> Result<(), Stall> {
        let (task, now) = (attempt.task, attempt.now.unix);
        let Some(head) = found.head else {
            debug_assert!(false, "only a command that has seen the record changes its metadata");
            return self.finish(attempt, decided, Value::default());
        };
        decided.answer = decided.answer.leaving(meta, found.item.size, Some(&found), now);
        if self.objects.set_meta_in_tier(task.tag, task.key, meta, now) {
            return self.finish(attempt, decided, found.value);
        }
        let writing = self.objects.begin_metadata_write(task.tag, decided.pool, meta, head);
        let (value, shown) = match head.value() {
            [] if head.chunk().is_none() => (found.value.into_whole(), None),
            [] => {
                let whole = found.value.into_whole();
                (whole.get(..head.value_bytes()).unwrap_or_default().to_vec().into(), Some(whole))
            }
            first => (first.into(), decided.shows_value().then(|| found.value.into_whole())),
        };
        self.start_writing(attempt, decided, writing, Some(value), shown)
    }

    pub(super) fn change_value(
        &mut self,
        attempt: &mut Attempt<'_>,
        mut decided: Decided,
        (meta, new): (Meta, NewValue),
        found: Option<Found<'_>>,
    ) -> Result<(), Stall> {
        let (task, now, mut digits) = (attempt.task, attempt.now.unix, itoa::Buffer::new());
        let (number, ends) = match new {
            NewValue::Data => (None, None),
            NewValue::Number(number) => (Some(digits.format(number).as_bytes()), None),
            NewValue::Append => (None, Some(Ends { before: &[], after: task.data })),
            NewValue::Prepend => (None, Some(Ends { before: task.data, after: &[] })),
        };
        let kept_bytes = found.as_ref().filter(|_| ends.is_some()).map_or(0, |found| found.value.len());
        let value_bytes = kept_bytes + number.map_or(task.data_bytes, <[u8]>::len);
        decided.answer = decided.answer.leaving(meta, value_bytes, found.as_ref(), now);
        let arrival = match task.action {
            Action::Fill { prefetched: true, .. } => Arrival::Prefetched,
            Action::Fill { .. } => Arrival::Fetched,
            _ if found.is_some() => Arrival::Replacing,
            _ => Arrival::New,
        };
        let whole = NewRecord::new(task.key, meta, now, &[], value_bytes);
        // The old value is dropped before its bytes change, since that would copy them while they are borrowed.
        let old_value = found.map(|found| found.value).unwrap_or_default();
        let value = if let Some(ends) = ends {
            if let Some(extension) = self.objects.plan_extension(task.tag, &whole, ends) {
                drop(old_value);
                self.objects.extend_in_tier(extension);
                return self.finish(attempt, decided, Value::default());
            }
            Some(Cow::Owned(old_value.extended(ends)))
        } else {
            drop(old_value);
            let record = NewRecord { value: number.unwrap_or(task.data), ..whole };
            if arrival == Arrival::Replacing && self.objects.overwrite_in_tier(task.tag, &record) {
                return self.finish(attempt, decided, record.value.into());
            }
            number.map(Cow::Borrowed)
        };
        let writing = self.objects.begin_write(task.tag, decided.pool, &whole, arrival);
        self.start_writing(attempt, decided, writing, value, None)
    }

    /// `value` is what to write, unless that is the request's data. `shown` is what a reply would show, unless that
    /// is what is written.
    fn start_writing(
        &mut self,
        attempt: &mut Attempt<'_>,
        decided: Decided,
        mut writing: Writing,
        value: Option<Cow<'_, [u8]>>,
        shown: Option<Cow<'_, [u8]>>,
    ) -> Result<(), Stall> {
        let (task, answer) = (attempt.task, decided.answer);
        let written = value.as_deref().unwrap_or(task.data);
        let progress = self.objects.write(task.key, written, &mut writing, attempt.now.unix);
        let shown = if decided.shows_value() { shown.unwrap_or(written.into()) } else { Cow::default() };
        if progress == Progress::Done {
            return self.finish(attempt, Decided { answer: answer.after(&writing), ..decided }, shown.into());
        }
        let (shown, value) = (shown.into_owned(), value.map(Cow::into_owned));
        Err(Stall::Write(Box::new(PendingWrite { writing, value, answer, shown }), progress))
    }

    /// Replies, with the value if the command shows it.
    pub(super) fn finish(
        &mut self,
        attempt: &mut Attempt<'_>,
        decided: Decided,
        value: Value<'_>,
    ) -> Result<(), Stall> {
        let value = if decided.shows_value() { value } else { Value::default() };
        (attempt.reply)(self.reply(attempt.task.tag, decided.answer, value));
        Ok(())
    }

    pub(super) fn reply<'a>(&mut self, tag: Tag, answer: Answer, value: Value<'a>) -> Reply<'a> {
        let Answer { status, item, notes, source, lease, fenced } = answer;
        let durability = self.objects.durability_mut();
        let fence = match status {
            _ if fenced => durability.fence_for_change(tag),
            Status::NotFound => durability.fence_for_miss(tag),
            _ => durability.fence_for_read(tag),
        };
        let value = if status == Status::TooLarge { Value::default() } else { value };
        Reply { status, item, value, notes, source, lease, fence }
    }
}
