//! Start-up: reads the journal, decides how much of it to trust, and rebuilds the blocks from their summaries.

use std::io;

use rustc_hash::FxHashMap;

use super::FlashLog;
use super::blocks::RecoveredRecord;
use super::slots::Slots;
use super::stall_note::StallNote;
use crate::cache::command::UnixSeconds;
use crate::cache::entry::{Entry, Tag};
use crate::cache::expiry::Touch;
use crate::cache::ids::PoolId;
use crate::cache::journal::{self, Logged, LoggedBlock, Position, Reading, blank_page};
use crate::cache::layout::{BlockSummary, Geometry, PAGE_BYTES};
use crate::cache::redo::RedoLog;
use crate::cache::request::Now;
use crate::cache::settings::{Commit, Recovery};
use crate::cache::stats::EvictionReason;
use crate::device::Blocking;

/// In 2097. A cache whose time went on from there could see it end.
const TIME_MAX: UnixSeconds = 0xf000_0000;

/// What the journal holds. It goes on to [`FlashLog::load_blocks`].
pub struct Recovering {
    logged: Logged,
    is_blank: bool,
    time: UnixSeconds,
    set_back_seconds: u32,
    /// What is not kept, and why, for the operator.
    losses: Vec<String>,
    dropped: Vec<(LoggedBlock<'static>, EvictionReason)>,
    error: Option<io::Error>,
}

impl Recovering {
    /// No checkpoint was ever finished.
    pub fn is_blank(&self) -> bool {
        self.is_blank
    }

    /// No CAS counter at or above this has been used.
    pub fn cas_limit(&self) -> Option<u64> {
        self.logged.cas_limit
    }

    /// The cache's time must be no earlier than this.
    pub fn time(&self) -> UnixSeconds {
        self.time
    }

    /// The wall clock has been set back by at least this much since the last run.
    pub fn set_back_seconds(&self) -> u32 {
        self.set_back_seconds
    }

    pub fn take_losses(&mut self) -> Vec<String> {
        std::mem::take(&mut self.losses)
    }

    pub fn live_records(&self) -> usize {
        self.logged.blocks.iter().map(live_records).sum()
    }

    /// Returns the records dropped.
    fn drop_blocks(
        &mut self,
        reason: EvictionReason,
        mut drops: impl FnMut(&LoggedBlock<'_>) -> bool,
    ) -> usize {
        let before = self.live_records();
        self.dropped
            .extend(self.logged.blocks.extract_if(.., |block| drops(block)).map(|block| (block, reason)));
        before - self.live_records()
    }

    /// Drops the same share of each pool's blocks, from its tail, until the rest has at most `records_max`.
    pub fn keep_at_most(&mut self, records_max: usize) {
        let records = self.live_records();
        if records <= records_max {
            return;
        }
        let mut excess: FxHashMap<u64, usize> = FxHashMap::default();
        self.logged
            .blocks
            .iter()
            .for_each(|block| *excess.entry(block.info.pool_name).or_default() += live_records(block));
        excess
            .values_mut()
            .for_each(|held| *held -= (*held as u128 * records_max as u128 / records as u128) as usize);
        let dropped = self.drop_blocks(EvictionReason::IndexFull, |block| {
            let left = excess.entry(block.info.pool_name).or_default();
            std::mem::replace(left, *left - live_records(block).min(*left)) > 0
        });
        self.losses.push(format!(
            "drops the {dropped} lowest-ranked of its {records} records, because the index has room for only \
             {records_max}; more --memory would keep them"
        ));
    }
}

/// Takes what a start finds on the device.
pub trait Found {
    /// Returns false to refuse the record. `upcoming` is a tag that will soon follow.
    fn record(&mut self, pool: PoolId, tag: Tag, entry: Entry, upcoming: Option<Tag>) -> bool;
    /// A block is not kept.
    fn lost(&mut self, pool: PoolId, reason: EvictionReason, records: usize);
    fn block_done(&mut self);
}

/// A damaged journal may name more dead records than a block has.
pub fn live_records(block: &LoggedBlock<'_>) -> usize {
    (block.info.records as usize).saturating_sub(block.dead.count())
}

/// Applies the changes that the last run made ahead of its journal. If they are lost, it takes out the blocks that
/// may have had some, and says so.
pub fn redo(
    logged: &mut Logged,
    geometry: &Geometry,
    note: Option<StallNote>,
    log: Option<&RedoLog>,
) -> (Vec<LoggedBlock<'static>>, Option<String>) {
    let marks = Logged { intent: logged.intent, ..Logged::default() };
    let log_id = match note {
        Some(note) => {
            logged.cas_limit = logged.cas_limit.zip(note.cas_limit).map(|(own, noted)| own.max(noted));
            note.log_id
        }
        None if marks.intent.regions == 0 => return Default::default(),
        None => Some(marks.intent.log_id),
    };
    if let Some(entries) = log.zip(log_id).and_then(|(log, id)| log.read(id)) {
        logged.redo(&entries, geometry);
        return Default::default();
    }
    let records: usize = logged.blocks.iter().map(live_records).sum();
    let blocks: Vec<_> =
        logged.blocks.extract_if(.., |block| note.is_some() || marks.is_marked(block, geometry)).collect();
    let dropped: usize = blocks.iter().map(live_records).sum();
    let loss = match note {
        Some(_) => format!(
            "drops its {dropped} records, because the last run ended while its device was stalled, and no redo \
             log has all the changes that were made meanwhile"
        ),
        None => format!(
            "drops {dropped} of its {records} records, because changes to their blocks may have been lost with \
             the redo log, as happens in a power cut; commit = \"always\" would keep them"
        ),
    };
    (blocks, (dropped > 0).then_some(loss))
}

impl FlashLog {
    /// `redo_log` is where the last run may have left its changes, and where this one may put its own.
    pub fn read_journal(
        &mut self,
        disk: &mut Blocking<'_>,
        redo_log: Option<RedoLog>,
        now: Now,
    ) -> Recovering {
        let (reading, mut position) = journal::read(&self.geometry, disk);
        let is_blank = matches!(reading, Reading::Blank);
        let (mut logged, mut discarded, error) = match reading {
            Reading::Sound(logged) => (logged, None, None),
            Reading::Blank => (Logged::default(), None, None),
            Reading::Damaged(reason) => {
                (Logged::default(), Some(reason), self.blank_journal(disk, &mut position, now).err())
            }
        };
        self.durability.journal_mut().resume(position);
        let own_time = now.wall().saturating_add(logged.clock_lead_seconds);
        let time = own_time.max(logged.written_at).max(now.unix);
        if let Some(reason) = self.reason_to_discard(&logged, own_time, time) {
            (logged.blocks, discarded) = (Vec::new(), Some(reason));
        }
        // A cache that keeps nothing has no use for an earlier clock's error.
        let flush_at = logged.flush_at.filter(|&at| at > time && time < TIME_MAX);
        let time = if logged.blocks.is_empty() && flush_at.is_none() { now.unix } else { time };
        self.durability.resume(flush_at, std::mem::take(&mut logged.purges));
        let losses = discarded.map(|reason| format!("starts empty, because {reason}")).into_iter().collect();
        let set_back_seconds = logged.written_at.saturating_sub(own_time);
        let mut recovering =
            Recovering { logged, is_blank, time, set_back_seconds, losses, dropped: Vec::new(), error };
        self.redo(&mut recovering, redo_log.as_ref());
        if let Some(log) = redo_log.filter(|_| self.settings.commit == Commit::Adaptive) {
            self.durability.use_redo_log(log, self.random.u64(..));
        }
        recovering
    }

    fn redo(&self, recovering: &mut Recovering, log: Option<&RedoLog>) {
        let note = self.durability.found_note();
        let (dropped, loss) = redo(&mut recovering.logged, &self.geometry, note, log);
        recovering.dropped.extend(dropped.into_iter().map(|block| (block, EvictionReason::LostLog)));
        recovering.losses.extend(loss);
    }

    /// `own_time` is what the wall clock now makes the journal's time, and `time` is the cache's.
    fn reason_to_discard(&self, logged: &Logged, own_time: UnixSeconds, time: UnixSeconds) -> Option<String> {
        if logged.written_at > 0 && logged.cas_limit.is_none() && self.saves_data() {
            Some(
                "the last run kept no journal and did not stop in good order, or its device failed"
                    .to_owned(),
            )
        } else if logged.blocks.is_empty() {
            None
        } else if self.settings.recovery == Recovery::Off {
            Some("recovery is off".to_owned())
        } else if time >= TIME_MAX {
            Some("its times are too far ahead of the clock".to_owned())
        } else if logged.flush_at.is_some_and(|at| at <= time) {
            Some("a delayed flush_all has come due".to_owned())
        } else {
            let limit = self.settings.downtime_seconds_max?;
            // Each of the two times is rounded, and so is the lead.
            match own_time.saturating_add(2).checked_sub(logged.written_at).map(|it| it.saturating_sub(2)) {
                None => Some(
                    "the clock has been set back since it last ran, so its downtime is unknown".to_owned(),
                ),
                Some(down) => {
                    (down > limit).then(|| format!("it was down for {down} s, and the limit is {limit} s"))
                }
            }
        }
    }

    /// A half that could not be read may read well next time, with any epoch, so both are overwritten.
    fn blank_journal(&self, disk: &mut Blocking<'_>, position: &mut Position, now: Now) -> io::Result<()> {
        let mut page = vec![0; PAGE_BYTES];
        position.epoch = blank_page(&mut page, self.geometry.salt, position.epoch, now.unix);
        (0..2).try_for_each(|half| disk.write(self.geometry.page_offset(half, 0), &page))
    }

    /// Rebuilds the blocks, and starts the first checkpoint. After an error the caller calls `fail`.
    pub fn load_blocks(
        &mut self,
        recovering: Recovering,
        disk: &mut Blocking<'_>,
        found: &mut impl Found,
    ) -> io::Result<()> {
        let Recovering { logged: Logged { blocks, mut retired, .. }, dropped, error, .. } = recovering;
        for (block, reason) in dropped {
            found.lost(self.blocks.pool_named(block.info.pool_name), reason, live_records(&block));
        }
        let geometry = self.geometry;
        let range = |block: &LoggedBlock<'_>| {
            let (start, len) = geometry.summary_sectors(block.info.records);
            (geometry.slot_offset(block.slot) + start as u64, len)
        };
        let ranges: Vec<_> = blocks.iter().map(range).collect();
        let (mut blocks, mut records) = (blocks.into_iter(), Vec::new());
        let result = disk.read_each(&ranges, 4 * geometry.block_bytes, |_, tail| {
            let Some(block) = blocks.next() else { return };
            let parse =
                |tail| BlockSummary::parse_checked(tail, block.info.summary_check(), geometry.block_bytes);
            if let Some(summary) = tail.as_ref().ok().copied().and_then(parse) {
                let used = summary.iter().last().map_or(0, |last| last.offset as usize + last.size.bytes());
                let gap = geometry.block_bytes.saturating_sub(used + summary.bytes());
                list_live_records(&block, summary, &mut records);
                let accept = |pool, tag, entry, upcoming| found.record(pool, tag, entry, upcoming);
                self.blocks.add_recovered(block, gap, &records, accept);
            } else {
                let (errors, reason) = match tail {
                    Ok(_) => (&mut self.work.checksum_errors, EvictionReason::Corrupt),
                    Err(_) => (&mut self.work.read_errors, EvictionReason::DeviceError),
                };
                *errors += 1;
                found.lost(self.blocks.pool_named(block.info.pool_name), reason, live_records(&block));
            }
            found.block_done();
        });
        if retired.len() > geometry.slots as usize / 2 {
            retired.clear();
        }
        self.slots =
            Slots::new(geometry.slots, self.blocks.iter().filter_map(|(_, block)| block.slot()), retired);
        self.durability.journal_mut().request_checkpoint();
        error.map_or(result, Err)
    }
}

fn list_live_records(block: &LoggedBlock<'_>, summary: BlockSummary<'_>, records: &mut Vec<RecoveredRecord>) {
    let touches: FxHashMap<_, Touch> = block.touches.iter().map(|touch| (touch.offset, *touch)).collect();
    records.clear();
    records.extend(summary.iter().filter(|listed| !block.dead.contains(listed.offset)).map(|listed| {
        let touch = touches.get(&listed.offset).copied();
        let entry =
            listed.entry().with(Entry::EXPIRES, touch.map_or(listed.expires, |touch| touch.expires_at != 0));
        RecoveredRecord { tag: listed.tag, offset: listed.offset, entry, touch }
    }));
}
