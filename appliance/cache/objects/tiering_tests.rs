//! What leaves the tier when there is no device to take it.

use super::rig::{NOW, Rig, VALUE};

#[test]
fn objects_in_use_stay_when_the_tier_loses_its_spare_segments() {
    for (percent_stored, segments) in (85..130).step_by(3).flat_map(|it| [1, 2, 3, 8].map(|n| (it, n))) {
        let mut rig = Rig::new();
        let capacity = rig.objects.tier.bytes_max() / VALUE.len();
        (0..capacity * percent_stored / 100).for_each(|_| rig.store_next());
        let oldest: Vec<u64> = (0..rig.stored).filter(|&key| rig.read(key)).take(capacity / 4).collect();

        rig.take_from_the_tier(segments);
        (0..capacity / 8).for_each(|_| rig.store_next());
        while rig.objects.demote_some(NOW) {}

        let lost: Vec<u64> = oldest.into_iter().filter(|&key| !rig.read(key)).collect();
        assert_eq!(lost, [0; 0], "{percent_stored}% stored, {segments} segments taken");
        assert!(!rig.objects.tier.is_over_limit());
        rig.objects.tier.check_invariants();
    }
}

#[test]
fn new_objects_stay_when_more_arrive_while_their_segment_moves_down() {
    let mut moves = 0;
    for stored in 0..64 {
        let mut rig = Rig::new();
        let capacity = rig.objects.tier.bytes_max() / VALUE.len();
        (0..capacity * 3 / 4 + stored).for_each(|_| rig.store_next());
        let newest = rig.stored - capacity as u64 / 8;

        rig.take_from_the_tier(rig.objects.tier.bytes_max() / rig.objects.tier.segment_bytes() / 2);
        while !rig.objects.tier.is_evacuating() {
            if let Some(address) =
                rig.objects.tier.next_to_leave().filter(|_| !rig.objects.tier.is_evacuating())
            {
                assert!(rig.objects.demote(address, NOW));
            }
        }
        rig.take_from_the_tier(0);
        (0..capacity / 16).for_each(|_| rig.store_next());
        moves += usize::from(rig.objects.tier.is_evacuating());
        while let Some(address) = rig.objects.tier.next_to_leave() {
            assert!(rig.objects.demote(address, NOW));
        }

        assert!((newest..rig.stored).all(|key| rig.read(key)), "{stored}");
    }
    assert!(moves > 0);
}

#[test]
fn objects_that_were_read_twice_outlast_newer_ones_that_were_read_once() {
    let mut rig = Rig::new();
    let capacity = (rig.objects.tier.bytes_max() / VALUE.len()) as u64;
    (0..capacity * 3 / 4).for_each(|_| rig.store_next());
    assert!((0..rig.stored).chain(0..capacity / 8).all(|key| rig.read(key)));
    (0..capacity * 3 / 4).for_each(|_| rig.store_next());
    assert!(!rig.read(capacity / 8));
    assert!((0..capacity / 8).all(|key| rig.read(key)));
}
