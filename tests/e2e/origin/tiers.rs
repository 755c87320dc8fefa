//! An edge in front of another memcached-protocol server.

use std::net::SocketAddr;

use super::nginx::Nginx;
use super::*;

fn edge(scheme: &str, origin: SocketAddr) -> Setup {
    Server::setup()
        .set("origin.url", &format!("{scheme}://{origin}"))
        .set("origin.read_through", "true")
        .set("origin.timeout", "60s")
}

#[test]
fn two_edges_share_one_fetch_through_an_origin_tier() {
    let Some(nginx) = Nginx::start() else { return };
    let photos = [nginx.put(1, "hour", 300_000), nginx.put(2, "hour", 1000)];
    let tier = nginx.reading_through().start();
    let first = edge("memcached", tier.address()).start();
    let second = edge("memcached", tier.address()).set("origin.key", "photo:{id}:{variant}");
    let second = second.set("prefetch.interval", "20ms").start();
    for edge in [&first, &second] {
        assert!(edge.text().get("photo:1:hour").as_ref() == Some(&photos[0]));
        assert!((3500..=3601).contains(&life(edge, "photo:1:hour")));
    }
    announce(&second, [2]);
    wait_for_prefetches(&second, 1);
    assert_eq!(first.text().get("photo:3:hour"), None);
    assert_eq!(nginx.requests(), ["/photos/hour/1", "/photos/hour/2", "/photos/hour/3"]);

    let tier = tier.stop();
    assert_eq!(second.text().get("photo:2:hour").as_ref(), Some(&photos[1]));
    assert_eq!(first.text().get("photo:2:hour"), None);
    let _tier = tier.start();
    assert_eq!(first.text().get("photo:2:hour").as_ref(), Some(&photos[1]));
}

#[test]
fn memcached_is_an_origin_in_either_protocol() {
    let Some(memcached) = Memcached::start(&[]) else { return };
    assert_eq!(memcached.text().call("set a/b 42 1000 7\r\nEND\r\n\r\n"), "STORED");
    memcached.text().set("large", vec![0; 2000]);
    for (scheme, seconds) in [("memcached", 900..=1001), ("memcached+text", -1..=-1)] {
        let server = edge(scheme, memcached.address()).set("origin.max_size", "1K").start();
        let mut client = server.text();
        assert_eq!((client.get("absent"), client.get("large")), (None, None));
        assert_eq!(server.binary().get("absent\r\ndelete a/b"), None);
        assert_eq!(client.call("get a/b"), "VALUE a/b 42 7");
        assert_eq!(client.data(7), b"END\r\n\r\n");
        assert!(seconds.contains(&life(&server, "a/b")), "{scheme}");
        assert_eq!((work(&server, "read_through_fetches"), work(&server, "too_large")), (3, 1));
    }
}
