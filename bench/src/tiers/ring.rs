//! Consistent hashing.

use xxhash_rust::xxh3::xxh3_64;

/// As in ketama, which memcached's clients use.
const POINTS_A_NODE: u16 = 160;

pub struct Ring(Vec<(u64, u16)>);

impl Ring {
    pub fn new(nodes: u16) -> Self {
        let point =
            |node: u16, point: u16| (xxh3_64(&[node.to_le_bytes(), point.to_le_bytes()].concat()), node);
        let mut points: Vec<_> =
            (0..nodes).flat_map(|node| (0..POINTS_A_NODE).map(move |number| point(node, number))).collect();
        points.sort_unstable();
        Self(points)
    }

    /// The ring must have a node.
    pub fn node(&self, hash: u64) -> usize {
        self.0[self.0.partition_point(|&(point, _)| point < hash) % self.0.len()].1.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_node_takes_its_share_and_moves_nothing_else() {
        let (before, after, mut random) = (Ring::new(4), Ring::new(5), fastrand::Rng::with_seed(1));
        let hashes = (0..10_000).map(|_| random.u64(..));
        let moved: Vec<_> = hashes.filter(|&hash| before.node(hash) != after.node(hash)).collect();
        assert!((1500..2500).contains(&moved.len()));
        assert!(moved.iter().all(|&hash| after.node(hash) == 4));
    }
}
