//! The variants in order of their recent requests.

use std::collections::HashMap;

/// Clients choose the names, so past this many the less requested half is forgotten.
const VARIANTS_MAX: usize = 1024;

pub struct Ranking {
    half_life_seconds: f64,
    decayed_at_seconds: f64,
    scores: HashMap<Box<[u8]>, f64>,
}

impl Ranking {
    pub fn new(half_life_seconds: f64) -> Self {
        Self { half_life_seconds, decayed_at_seconds: 0.0, scores: HashMap::default() }
    }

    /// Decay is applied here and not as time passes, so a quiet spell of any length keeps the order.
    pub fn add(&mut self, variant: &[u8], requests: u64, now_seconds: f64) {
        if now_seconds > self.decayed_at_seconds {
            let kept = 0.5f64.powf((now_seconds - self.decayed_at_seconds) / self.half_life_seconds);
            self.scores.values_mut().for_each(|score| *score *= kept.max(1e-6));
            self.decayed_at_seconds = now_seconds;
        }
        if let Some(score) = self.scores.get_mut(variant) {
            *score += requests as f64;
            return;
        }
        if self.scores.len() == VARIANTS_MAX {
            self.scores =
                self.sorted().take(VARIANTS_MAX / 2).map(|(name, score)| (name.into(), score)).collect();
        }
        self.scores.insert(variant.into(), requests as f64);
    }

    /// The best variants, each with its share of recent requests.
    pub fn top(&self, count: usize) -> Vec<(Box<[u8]>, f64)> {
        let total: f64 = self.scores.values().sum();
        self.sorted().take(count).map(|(name, score)| (name.into(), score / total)).collect()
    }

    fn sorted(&self) -> impl Iterator<Item = (&[u8], f64)> {
        let mut all: Vec<_> = self.scores.iter().map(|(name, score)| (&**name, *score)).collect();
        all.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0)));
        all.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_counts_half_after_one_half_life() {
        let mut ranking = Ranking::new(60.0);
        ranking.add(b"jpeg", 100, 0.0);
        ranking.add(b"webp", 75, 60.0);
        assert_eq!(ranking.top(5), [(b"webp"[..].into(), 0.6), (b"jpeg"[..].into(), 0.4)]);
    }

    #[test]
    fn a_flood_of_names_neither_grows_the_ranking_nor_unseats_the_leader() {
        let mut ranking = Ranking::new(60.0);
        ranking.add(b"small", 10, 0.0);
        for junk in 0..10_000u32 {
            ranking.add(&junk.to_le_bytes(), 1, 0.0);
        }
        assert!(ranking.scores.len() <= VARIANTS_MAX);
        assert_eq!(&*ranking.top(1)[0].0, b"small");
    }
}
