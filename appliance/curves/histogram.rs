//! Weighted counts of reuse distances and of objects by popularity, in bins of equal ratio.

use super::{Curve, Point, PopularityClass};

/// Eight bins for each doubling, from 1 byte to 1 EiB.
const BIN_BITS: u32 = 3;
const BINS: usize = 60 << BIN_BITS;
/// A curve covers this ratio of sizes below the capacity.
const CURVE_SPAN: f64 = 4096.0;

/// The top bits of a float are a piecewise linear logarithm.
const SHIFT: u32 = f64::MANTISSA_DIGITS - 1 - BIN_BITS;

fn bin(value: f64) -> usize {
    (((value.max(1.0).to_bits() - 1f64.to_bits()) >> SHIFT) as usize).min(BINS - 1)
}

fn bin_end(bin: usize) -> f64 {
    f64::from_bits(1f64.to_bits() + ((bin as u64 + 1) << SHIFT))
}

/// Reads by the cache size that they need in order to hit.
#[derive(Clone)]
pub struct Distances {
    reads: Vec<f64>,
    /// Reads that hit at no size.
    cold_reads: f64,
}

impl Distances {
    pub const MEMORY_BYTES: usize = BINS * size_of::<f64>();

    pub fn new() -> Self {
        Self { reads: vec![0.0; BINS], cold_reads: 0.0 }
    }

    pub fn add(&mut self, bytes: f64, reads: f64) {
        self.reads[bin(bytes)] += reads;
    }

    pub fn add_cold(&mut self, reads: f64) {
        self.cold_reads += reads;
    }

    pub fn scale(&mut self, factor: f64) {
        self.reads.iter_mut().chain([&mut self.cold_reads]).for_each(|reads| *reads *= factor);
    }

    pub fn sum<'a>(parts: impl Iterator<Item = &'a Self>) -> Self {
        parts.fold(Self::new(), |mut sum, part| {
            sum.reads.iter_mut().zip(&part.reads).for_each(|(sum, reads)| *sum += reads);
            sum.cold_reads += part.cold_reads;
            sum
        })
    }

    /// Reads that the histogram lacks count as hits: they are of hot keys that fell outside the sample.
    pub fn curve(&self, all_reads: f64, capacity_bytes: f64, horizon_bytes: f64) -> Curve {
        if all_reads <= 0.0 {
            return Curve::default();
        }
        let (first, last) = (bin(capacity_bytes / CURVE_SPAN), bin(horizon_bytes - 1.0));
        let mut misses = self.cold_reads + self.reads[last + 1..].iter().sum::<f64>();
        let mut points = Vec::new();
        for bin in (first..=last).rev() {
            let miss_ratio = ((misses / all_reads).min(1.0) * 1e5).round() / 1e5;
            points.push(Point { bytes: bin_end(bin).ceil() as u64, miss_ratio });
            misses += self.reads[bin];
        }
        points.reverse();
        points.dedup_by_key(|point| point.bytes);
        Curve(points)
    }
}

/// Objects by their number of reads: exactly up to 16, and in bins above.
#[derive(Clone)]
pub struct Popularity(Vec<PopularityClass>);

impl Popularity {
    const CLASSES: usize = (u16::BITS as usize) << BIN_BITS;
    pub const MEMORY_BYTES: usize = Self::CLASSES * size_of::<PopularityClass>();

    pub fn new() -> Self {
        Self(vec![PopularityClass::default(); Self::CLASSES])
    }

    pub fn add(&mut self, reads: u16, bytes: u32, objects: f64) {
        if reads > 0 {
            let class = &mut self.0[bin(reads.into())];
            class.objects += objects;
            class.reads += objects * f64::from(reads);
            class.bytes += objects * f64::from(bytes);
        }
    }

    pub fn scale(&mut self, factor: f64) {
        for PopularityClass { objects, reads, bytes } in &mut self.0 {
            [objects, reads, bytes].into_iter().for_each(|figure| *figure *= factor);
        }
    }

    pub fn into_classes(self) -> Vec<PopularityClass> {
        self.0.into_iter().filter(|class| class.objects > 0.0).collect()
    }
}
