//! Nothing is dropped while there is room, and `--memory` holds.

use super::{KIB, MIB, figure, in_order_of_arrival, on_flash_alone};
use crate::support::*;

#[test]
fn a_burst_far_past_memory_is_all_read_back_within_the_memory_cap() {
    const CLIENTS: usize = 4;
    let (count, bytes) = (320 * MIB / (16 * KIB) / CLIENTS, 16 * KIB);
    for workers in [1, 2] {
        let server = Server::setup().workers(workers).memory_mib(64).device_size("512M").start();
        let each_client = |work: &(dyn Fn(BinaryClient, &str) + Sync)| {
            std::thread::scope(|scope| {
                for number in 0..CLIENTS {
                    let client = server.binary();
                    scope.spawn(move || work(client, &format!("{number}:")));
                }
            });
        };
        each_client(&|mut client, prefix| client.fill(prefix, count, bytes));
        each_client(&|mut client, prefix| assert_eq!(client.count_filled(prefix, count, bytes), count));
        assert!(figure(&server, "traffic/flash_hits") as usize > CLIENTS * count * 3 / 4);
        // A malloc bdev is outside the cap.
        let peak_bytes = server.process.peak_rss_bytes() as usize;
        assert!(on_malloc() || peak_bytes < 64 * MIB, "the peak was {peak_bytes} bytes");
    }
}

#[test]
fn a_flash_hit_costs_one_read_and_a_miss_costs_none() {
    let server = in_order_of_arrival().start();
    let mut client = server.binary();
    on_flash_alone(&server, || client.fill("key:", 2000, 4 * KIB));
    assert_eq!(client.count_filled("absent:", 5000, 0), 0);
    assert_eq!(figure(&server, "device/object_reads"), 0);
    assert_eq!(client.count_filled("key:", 2000, 4 * KIB), 2000);
    assert_eq!(figure(&server, "traffic/flash_hits"), 2000);
    assert_eq!(figure(&server, "device/object_reads"), 2000);
}

#[test]
fn overwrites_do_not_evict_from_a_device_that_is_mostly_dead() {
    let server = Server::setup().device_size("64M").start();
    let mut client = server.binary();
    client.fill("kept:", 1000, 8 * KIB);
    // Five times the device in all, of which a quarter of the device is ever live.
    (0..20).for_each(|_| client.fill("churn:", 2000, 8 * KIB));
    assert_eq!(client.count_filled("kept:", 1000, 8 * KIB), 1000);
    assert_eq!(client.count_filled("churn:", 2000, 8 * KIB), 2000);
}
