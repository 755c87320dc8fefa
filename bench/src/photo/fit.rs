//! Tests that the generated workload shows the paper's workload figures.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::model::VARIANTS;
use super::workload::PhotoWorkload;
use super::{DAY_SECONDS, HOUR_SECONDS};
use crate::trace::Operation;

struct Request {
    seconds: f64,
    photo: u32,
    variant: usize,
    size: u32,
}

#[derive(Default)]
struct Sample {
    requests: Vec<Request>,
    uploads: FxHashMap<u32, f64>,
    /// Requests and size of each object.
    objects: FxHashMap<(u32, usize), (u32, u32)>,
    first_requests: FxHashMap<u32, f64>,
}

fn sample(photos_per_day: u32, seed: u64) -> Sample {
    let mut sample = Sample::default();
    let workload =
        PhotoWorkload { photos_per_day, days: 9, archive_share: super::workload::ARCHIVE_SHARE, seed };
    let generated = workload.generate(|record| {
        let (key, seconds, size) = (std::str::from_utf8(record.key)?, record.seconds, record.size);
        if record.operation == Operation::Upload {
            sample.uploads.insert(key.parse()?, seconds);
            return Ok(());
        }
        let (photo, name) = key.strip_prefix("photo:").and_then(|rest| rest.split_once(':')).unwrap();
        let (photo, variant) =
            (photo.parse()?, VARIANTS.iter().position(|known| known.name == name).unwrap());
        sample.objects.entry((photo, variant)).or_insert((0, size)).0 += 1;
        sample.first_requests.entry(photo).or_insert(seconds);
        sample.requests.push(Request { seconds, photo, variant, size });
        Ok(())
    });
    generated.unwrap();
    sample
}

static SAMPLE: LazyLock<Sample> = LazyLock::new(|| sample(20_000, 1));

fn share<T>(items: impl IntoIterator<Item = T>, counts: impl Fn(T) -> bool) -> f64 {
    let (part, whole) =
        items.into_iter().fold((0, 0), |(part, whole), item| (part + u32::from(counts(item)), whole + 1));
    f64::from(part) / f64::from(whole)
}

#[track_caller]
fn assert_near(what: &str, found: f64, paper: f64, tolerance: f64) {
    println!("{what}: {found:.4} (the paper has {paper})");
    assert!((found - paper).abs() <= tolerance, "{what}: {found:.4} is not within {tolerance} of {paper}");
}

#[test]
fn objects_are_requested_as_often_as_in_the_paper() {
    for (counts, paper, tolerance) in [
        (1..=1, 0.6146, 0.005),
        (2..=2, 0.1430, 0.005),
        (3..=5, 0.1257, 0.005),
        (6..=10, 0.0561, 0.003),
        (11..=100, 0.0590, 0.003),
        (101..=u32::MAX, 0.0017, 0.0002),
    ] {
        let found = share(SAMPLE.objects.values(), |(requests, _)| counts.contains(requests));
        assert_near(&format!("objects with {counts:?} requests"), found, paper, tolerance);
    }
    let objects = SAMPLE.objects.len() as f64;
    assert_near("requests an object", SAMPLE.requests.len() as f64 / objects, 3.86, 0.2);
    assert_near("objects a photo", objects / SAMPLE.first_requests.len() as f64, 1.89, 0.03);
}

#[test]
fn first_requests_follow_uploads_as_closely_as_in_the_paper() {
    for (within, paper) in [(600.0, 0.30), (6.0 * HOUR_SECONDS, 0.52), (DAY_SECONDS, 0.90)] {
        let early = SAMPLE.uploads.iter().filter(|(_, uploaded)| **uploaded < 8.0 * DAY_SECONDS);
        let found = share(early, |(photo, uploaded)| {
            SAMPLE.first_requests.get(photo).is_some_and(|first| (0.0..=within).contains(&(first - uploaded)))
        });
        assert_near(&format!("photos requested within {within} s"), found, paper, 0.01);
    }
}

#[test]
fn variants_have_the_paper_s_shares_and_the_sample_s_sizes() {
    for (index, variant) in VARIANTS.iter().enumerate() {
        // One very popular object can hold two points of a workload this small.
        let found = share(&SAMPLE.requests, |request| request.variant == index);
        assert_near(&format!("requests for {}", variant.name), found, variant.request_share, 0.025);
        let objects = SAMPLE.objects.iter().filter(|((_, own), _)| *own == index);
        let below = share(objects, |(_, (_, size))| f64::from(*size) < variant.median_bytes);
        assert_near("objects below the median size", below, 0.5, 0.02);
    }
    let bytes: f64 = SAMPLE.objects.values().map(|(_, size)| f64::from(*size)).sum();
    assert_near("mean KiB", bytes / SAMPLE.objects.len() as f64 / 1024.0, 32.3, 2.0);
}

#[test]
fn uploads_peak_in_the_late_afternoon_at_the_paper_s_rate() {
    let hour = |seconds: f64| (seconds % DAY_SECONDS / HOUR_SECONDS) as u32;
    let late = |seconds| (16..18).contains(&hour(seconds));
    let peak = SAMPLE.uploads.values().filter(|&&seconds| late(seconds)).count() as f64 / (9.0 * 12.0);
    let scale = 8_014_985.0 / SAMPLE.first_requests.len() as f64;
    assert_near("uploads in ten minutes at the peak, for the paper's photos", peak * scale, 5000.0, 200.0);
    let requests =
        |hours: std::ops::Range<u32>| share(&SAMPLE.requests, |one| hours.contains(&hour(one.seconds)));
    assert!(requests(16..22) > 1.5 * requests(4..10), "requests have no daily cycle");
}

/// As the paper measures: a ninth of the footprint, and the last four of nine days.
#[test]
fn lru_and_an_infinite_cache_hit_as_often_as_in_the_paper() {
    let footprint: u64 = SAMPLE.objects.values().map(|(_, size)| u64::from(*size)).sum();
    for (capacity, paper, tolerance) in [(footprint / 9, 0.677, 0.015), (footprint, 0.768, 0.015)] {
        let (mut places, mut order, mut used) = (FxHashMap::default(), BTreeMap::new(), 0);
        let mut hits = Vec::new();
        for (place, request) in SAMPLE.requests.iter().enumerate() {
            let earlier = places.insert((request.photo, request.variant), place);
            let hit = earlier.and_then(|earlier| order.remove(&earlier)).is_some();
            order.insert(place, u64::from(request.size));
            used += if hit { 0 } else { u64::from(request.size) };
            while used > capacity {
                used -= order.pop_first().unwrap().1;
            }
            hits.extend((request.seconds >= 5.0 * DAY_SECONDS).then_some(hit));
        }
        assert_near("hit ratio", share(hits, |hit| hit), paper, tolerance);
    }
}

#[test]
fn a_seed_gives_one_workload_in_order_of_time() {
    let times = |seed| sample(100, seed).requests.iter().map(|request| request.seconds).collect::<Vec<_>>();
    assert!(times(7).is_sorted() && times(7) == times(7) && times(7) != times(8));
}
