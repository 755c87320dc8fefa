//! The scanner, which looks at a shard's objects between requests: for a page of a listing, and for the pass that
//! removes what purges hide. The two take turns, and share one [`Pace`].

mod pace;
mod walk;

use self::pace::{Pace, Turn};
use self::walk::{Sighting, Trust, Verdict, Walk};
use super::waiting::{Wait, Waiting};
use crate::cache::command::UnixSeconds;
use crate::cache::entry::Tag;
use crate::cache::flash::{Durability, FinishedRead, ReaderId};
use crate::cache::ids::PurgeId;
use crate::cache::journal::Sequence;
use crate::cache::listing::{Bookmark, Page, PageSink, ScanPosition};
use crate::cache::objects::Objects;
use crate::cache::request::{KeyHash, Now};
use crate::cache::setup::ShardSetup;
use crate::cache::stats::ScanWork;

/// However many shards there are.
const PAGE_ENTRIES_MIN: usize = 16;
/// A page ends early if its keys are longer than this on average.
const MEAN_KEY_BYTES_MAX: usize = 48;
/// Listings take turns by the page, so a low rate makes pages short.
const PAGE_NANOS_MAX: u64 = 250_000_000;

/// No waiting request has a number this high.
const LISTING_READERS: usize = usize::MAX / 2;
const PASS_READERS: usize = usize::MAX / 4 * 3;

/// A key's hash, if the key belongs to this shard.
pub type Locator = Box<dyn Fn(&[u8]) -> Option<KeyHash> + Send>;

/// Tells sound keys from those that are damaged, or that have been left behind by a move to another shard.
struct KeyCheck(Option<Locator>);

impl KeyCheck {
    fn accepts(&self, sighting: &Sighting<'_>) -> bool {
        self.0
            .as_ref()
            .is_none_or(|locate| locate(sighting.record.key()).map(Tag::from) == Some(sighting.tag))
    }
}

/// The making of one page.
struct Listing {
    walk: Walk,
    entries_left: usize,
    key_bytes_max: usize,
    page: Page,
    sink: PageSink,
    /// Once the page is complete, the last record of the changes that it may show.
    shows: Option<Sequence>,
}

impl Listing {
    /// Whether the page is complete, and a crash could undo no change that it shows.
    fn is_ready(&mut self, durability: &mut Durability) -> bool {
        self.is_full() && self.walk.is_settled() && {
            let shows = *self.shows.get_or_insert_with(|| durability.await_held());
            durability.is_safe(shows)
        }
    }

    fn is_full(&self) -> bool {
        self.entries_left == 0
            || self.page.key_bytes() >= self.key_bytes_max
            || self.walk.position() == ScanPosition::END
    }
}

/// Once it is through, the purges up to `last` hide nothing any more.
struct Pass {
    walk: Walk,
    last: PurgeId,
}

pub struct Scanner {
    shard: usize,
    /// Of all keys.
    share: f64,
    value_bytes_max: usize,
    key_check: KeyCheck,
    pace: Pace,
    listing: Option<Listing>,
    pass: Option<Pass>,
    listing_is_next: bool,
    work: ScanWork,
}

impl Scanner {
    pub fn new(setup: &ShardSetup<'_>) -> Self {
        Self {
            shard: setup.id.number(),
            share: setup.share,
            value_bytes_max: setup.settings.value_bytes_max,
            key_check: KeyCheck(None),
            pace: Pace::new(setup.settings.scan_objects_per_second as f64 * setup.share),
            listing: None,
            pass: None,
            listing_is_next: false,
            work: ScanWork::default(),
        }
    }

    /// The rate is that of all shards together.
    pub fn set_rate(&mut self, objects_per_second: u64) {
        self.pace = Pace::new(objects_per_second as f64 * self.share);
    }

    pub fn set_locator(&mut self, locator: Locator) {
        self.key_check = KeyCheck(Some(locator));
    }

    /// Starts on the page at the bookmark. The last one must be complete.
    pub fn list(&mut self, bookmark: &Bookmark, sink: PageSink) {
        debug_assert!(self.listing.is_none());
        let entries = ((self.pace.gear().page_entries as f64 * self.share) as usize).max(PAGE_ENTRIES_MIN);
        let entries = entries.min(self.pace.entries_in(PAGE_NANOS_MAX)).max(1);
        self.listing.get_or_insert(Listing {
            walk: Walk::new(bookmark.position(self.shard), LISTING_READERS),
            entries_left: entries,
            key_bytes_max: entries * MEAN_KEY_BYTES_MAX,
            page: Page::new(self.shard),
            sink,
            shows: None,
        });
    }

    /// Takes a small step, and returns whether it did anything or is about to.
    #[inline]
    pub fn poll(&mut self, objects: &mut Objects, waiting: &Waiting, now: Now) -> bool {
        let has_work = self.listing.is_some() || self.pass.is_some() || !objects.purges().is_empty();
        has_work && self.step(objects, waiting, now)
    }

    #[inline(never)]
    fn step(&mut self, objects: &mut Objects, waiting: &Waiting, now: Now) -> bool {
        if objects.flash().is_stopping() {
            self.listing.take_if(|listing| listing.walk.reads() == 0);
            return false;
        }
        objects.durability_mut().note_clock(now);
        let mut moved = self.finish(objects);
        if self.pass.is_none() && !objects.purges().is_empty() {
            let walk = Walk::new(ScanPosition::START, PASS_READERS);
            self.pass = Some(Pass { walk, last: objects.purges().latest() });
        }
        if waiting.any(Wait::ReadBuffer) {
            return moved;
        }
        let Turn::Step(entries) = self.pace.turn(objects.requests(), now.nanos) else { return true };
        for _ in 0..entries {
            let reads = self.reads();
            if reads >= self.pace.gear().reads || !waiting.is_empty() && !self.pace.is_due_a_read() {
                break;
            }
            let stepped = match self.listing_is_next {
                true => self.list_one(objects, waiting, now) || self.purge_one(objects, now),
                false => self.purge_one(objects, now) || self.list_one(objects, waiting, now),
            };
            if !stepped {
                break;
            }
            self.pace.spend();
            if self.reads() > reads {
                self.pace.count_read();
            }
            (self.listing_is_next, moved) = (!self.listing_is_next, true);
        }
        moved
    }

    fn reads(&self) -> usize {
        self.listing.as_ref().map_or(0, |listing| listing.walk.reads())
            + self.pass.as_ref().map_or(0, |pass| pass.walk.reads())
    }

    /// Ends what is complete, and returns whether there was any.
    fn finish(&mut self, objects: &mut Objects) -> bool {
        let listing = self.listing.take_if(|listing| listing.is_ready(objects.durability_mut()));
        let pass =
            self.pass.take_if(|pass| pass.walk.position() == ScanPosition::END && pass.walk.is_settled());
        let finished = listing.is_some() || pass.is_some();
        if let Some(Listing { walk, page, sink, .. }) = listing {
            self.work.listed_keys += page.iter().count() as u64;
            sink(page.followed_by(walk.position()));
        }
        if let Some(Pass { last, .. }) = pass {
            objects.durability_mut().finish_purges(last);
        }
        finished
    }

    /// A key whose write has to wait has no entry meanwhile, and is listed as it is going to be.
    fn list_one(&mut self, objects: &mut Objects, waiting: &Waiting, now: Now) -> bool {
        let Some(listing) = &mut self.listing else { return false };
        let mut visit = listing.walk.take_unseen();
        if visit.is_none() {
            if listing.is_full() {
                return false;
            }
            let (tags, position) = (waiting.writes().map(|(tag, ..)| tag), listing.walk.position());
            visit =
                listing.walk.advance(objects, tags.filter(|&tag| ScanPosition::past(tag) < position).max());
            listing.entries_left -= 1;
            self.work.objects += u64::from(visit.is_some());
        }
        let (Some(visit), Listing { walk, page, .. }) = (visit, listing) else { return true };
        if let Some((_, key, writing)) = waiting.writes().find(|(tag, ..)| *tag == visit.tag) {
            let item = writing.item().filter(|item| !(1..=now.unix).contains(&item.meta.expires_at));
            item.into_iter().for_each(|item| page.push(key, item));
            return true;
        }
        walk.visit(visit, objects, now, &mut lister(page, &self.key_check, self.value_bytes_max, now.unix))
    }

    fn purge_one(&mut self, objects: &mut Objects, now: Now) -> bool {
        let Some(Pass { walk, .. }) = self.pass.as_mut().filter(|_| objects.has_room_for_removals()) else {
            return false;
        };
        let mut visit = walk.take_unseen();
        if visit.is_none() {
            if walk.position() == ScanPosition::END {
                return false;
            }
            visit = walk.advance(objects, None);
            self.work.objects += u64::from(visit.is_some());
        }
        visit.is_none_or(|visit| walk.visit(visit, objects, now, &mut purger(&self.key_check)))
    }

    /// Whether a read is for `read_finished`, and not for a request.
    #[inline]
    pub fn is_reader(reader: ReaderId) -> bool {
        reader.0 >= LISTING_READERS
    }

    pub fn read_finished(&mut self, read: FinishedRead, objects: &mut Objects, now: Now) {
        self.work.reads += 1;
        match (&mut self.listing, &mut self.pass) {
            (_, Some(Pass { walk, .. })) if read.reader().0 >= PASS_READERS => {
                walk.read_finished(&read, objects, &mut purger(&self.key_check));
            }
            (Some(Listing { walk, page, .. }), _) => {
                let mut judge = lister(page, &self.key_check, self.value_bytes_max, now.unix);
                walk.read_finished(&read, objects, &mut judge);
            }
            _ => debug_assert!(false, "a walk outlasts its reads"),
        }
        objects.recycle(read);
    }

    /// For a stalled or failed device, whose reads will never come back.
    pub fn restart_reads(&mut self) {
        self.listing.iter_mut().for_each(|listing| listing.walk.restart_reads());
        self.pass.iter_mut().for_each(|pass| pass.walk.restart_reads());
    }

    pub fn work(&self) -> ScanWork {
        self.work
    }

    pub fn reset_stats(&mut self) {
        self.work = ScanWork::default();
    }
}

/// Adds to the page what a get would find.
fn lister(
    page: &mut Page,
    key_check: &KeyCheck,
    value_bytes_max: usize,
    now: UnixSeconds,
) -> impl FnMut(&Objects, Sighting<'_>) -> Verdict {
    move |objects, sighting| {
        let Sighting { record, item, trust, .. } = sighting;
        let (is_sound, is_gone) = (key_check.accepts(&sighting), objects.purges().hides(&record));
        if !is_sound && trust == Trust::Unchecked {
            return Verdict::Doubt;
        }
        if is_sound && !is_gone && !record.is_expired(now) && item.size <= value_bytes_max {
            page.push(record.key(), item);
        }
        Verdict::Pass
    }
}

/// Damage must not let an object escape, so one is spared only for a sound key that no purge names, or by a record
/// that has been checked.
fn purger(key_check: &KeyCheck) -> impl FnMut(&Objects, Sighting<'_>) -> Verdict {
    |objects, sighting| {
        let (purges, is_checked) = (objects.purges(), sighting.trust == Trust::Checked);
        match purges.naming(sighting.record.key()) {
            _ if !is_checked && !key_check.accepts(&sighting) => Verdict::Doubt,
            _ if is_checked && !key_check.accepts(&sighting) && purges.removes_leftovers() => Verdict::Remove,
            Some(id) if id > sighting.record.last_purge() => Verdict::Remove,
            Some(_) if !is_checked => Verdict::Doubt,
            _ => Verdict::Pass,
        }
    }
}
