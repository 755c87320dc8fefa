//! Trades busy connections between pinned workers, so that each is served on the core where its packets arrive.
//!
//! That is the core of its receive queue's interrupt, or of a client on this machine. Its data then stays in one
//! core's cache, and no wake-up crosses to another. A worker takes a connection only while it has one to give away
//! too, so packets that all arrive on one core leave the connections as evenly spread as they were.

/// A connection's core is looked up once in this many turns.
const TURNS_PER_LOOK: u8 = 16;
/// One that takes longer for that many is not worth moving.
const LOOK_NANOS_MAX: u64 = 250_000_000;
/// An offer stands for this long.
const OFFER_NANOS: u64 = 50_000_000;

/// Where one connection's packets have been arriving.
#[derive(Clone, Copy, Default)]
pub struct Arrivals {
    turns: u8,
    core: Option<u16>,
    looked_at_nanos: u64,
}

impl Arrivals {
    /// Counts a turn. Now and then it returns the core, if the connection is busy and has stayed there.
    #[inline]
    pub fn count_turn(&mut self, now_nanos: u64, look: impl FnOnce() -> Option<usize>) -> Option<usize> {
        self.turns += 1;
        if self.turns < TURNS_PER_LOOK {
            return None;
        }
        let core = look().and_then(|core| core.try_into().ok());
        let last = std::mem::replace(self, Self { turns: 0, core, looked_at_nanos: now_nanos });
        core.filter(|_| last.core == core && now_nanos - last.looked_at_nanos < LOOK_NANOS_MAX)
            .map(usize::from)
    }
}

/// What the other workers can see of one.
#[derive(Clone, Copy)]
pub struct Partner {
    pub connections: usize,
    /// When it last had a connection to give away.
    pub offered_at_nanos: Option<u64>,
}

impl Partner {
    pub fn takes_from(self, giver: Self, now_nanos: u64) -> bool {
        self.offered_at_nanos.is_some_and(|at| now_nanos < at + OFFER_NANOS)
            && self.connections <= giver.connections
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cores that are reported for turns `gap_nanos` apart, when the looks find these in turn.
    fn reported(gap_nanos: u64, cores: &[usize]) -> Vec<usize> {
        let (mut arrivals, mut looks) = (Arrivals::default(), cores.iter().copied());
        let turns = 1..=cores.len() as u64 * u64::from(TURNS_PER_LOOK);
        turns.filter_map(|turn| arrivals.count_turn(turn * gap_nanos, || looks.next())).collect()
    }

    #[test]
    fn only_a_busy_connection_that_stays_on_one_core_is_reported() {
        assert_eq!(reported(1_000_000, &[3, 3, 3, 5, 5]), [3, 3, 5]);
        assert_eq!(reported(1_000_000, &[3, 5, 3, 5]), [0; 0]);
        assert_eq!(reported(100_000_000, &[3, 3, 3]), [0; 0]);
    }

    #[test]
    fn a_worker_takes_a_connection_only_while_it_offers_one_and_has_no_more_than_the_giver() {
        let giver = Partner { connections: 4, offered_at_nanos: None };
        let takes = |connections, offered_at_nanos, now| {
            Partner { connections, offered_at_nanos }.takes_from(giver, now)
        };
        assert!(takes(4, Some(10), 20));
        assert!(!takes(5, Some(10), 20));
        assert!(!takes(0, None, 20));
        assert!(!takes(0, Some(10), 10 + OFFER_NANOS));
    }
}
