//! TLS, with certificates that openssl makes for each test.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::thread;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::*;

type TlsClient = TextClient<StreamOwned<ClientConnection, TcpStream>>;

fn setup() -> Option<Setup> {
    tool("openssl")?;
    let setup =
        Server::setup().workers(2).args(&["-Z", "-o", "ssl_chain_cert=server.pem,ssl_key=server.key"]);
    certify(setup.directory(), "authority", None);
    certify(setup.directory(), "server", Some("authority"));
    Some(setup)
}

fn client(server: &Server, authority: &str, identity: Option<&str>) -> TlsClient {
    client_at(server.address(), server, authority, identity)
}

fn client_at(address: SocketAddr, server: &Server, authority: &str, identity: Option<&str>) -> TlsClient {
    let certificate =
        |name: &str| CertificateDer::from_pem_file(server.path(&format!("{name}.pem"))).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate(authority)).unwrap();
    #[allow(deprecated, reason = "ring is the only provider that is linked")]
    let builder = ClientConfig::builder().with_root_certificates(roots);
    let config = match identity {
        None => builder.with_no_client_auth(),
        Some(name) => {
            let key = PrivateKeyDer::from_pem_file(server.path(&format!("{name}.key"))).unwrap();
            builder.with_client_auth_cert(vec![certificate(name)], key).unwrap()
        }
    };
    let session = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
    TextClient::over(StreamOwned::new(session, connect(address)))
}

fn is_served(mut client: TlsClient) -> bool {
    let (stream, mut reply) = (client.stream.get_mut(), [0; 4]);
    stream.write_all(b"mn\r\n").and_then(|()| stream.read_exact(&mut reply)).is_ok() && reply == *b"MN\r\n"
}

#[test]
fn keys_are_listed_only_to_a_client_that_has_logged_in() {
    let Some(setup) = setup() else { return };
    let server = setup.write("passwords", "ann:secret\n").args(&["-Y", "passwords"]).start();
    let mut client = client(&server, "authority", None);
    assert_eq!(client.call("lru_crawler metadump all"), "CLIENT_ERROR unauthenticated");
    client.set("login", "ann secret");
    client.send((0..5000).map(|key| format!("set key{key} 0 0 1 noreply\r\nx\r\n")).collect::<String>());
    assert_eq!(client.metadump().len(), 5000);
}

#[test]
fn many_clients_move_values_of_every_size() {
    let Some(setup) = setup() else { return };
    let server = setup.start();
    thread::scope(|scope| {
        for seed in 0..16 {
            let mut client = client(&server, "authority", None);
            scope.spawn(move || {
                for bytes in [0, 100, 16 << 10, 40_000, 1_000_000] {
                    let (key, value) = (format!("key{seed}"), pattern(seed, bytes));
                    client.set(&key, &value);
                    client.send(format!("get {key} {key} {key}\r\n"));
                    assert!((0..3).all(|_| read_value(&mut client, &key) == value));
                    assert_eq!(client.line(), "END");
                }
                client.send("quit\r\n");
                assert_eq!(client.read_until_closed(), b"");
            });
        }
    });
    assert_within_memory(&server, 64);
}

#[test]
fn a_request_is_run_though_a_reset_follows_it_at_once() {
    let Some(setup) = setup() else { return };
    let mut server = setup.start();
    let (mut leaving, mut staying) = (client(&server, "authority", None), client(&server, "authority", None));
    leaving.set("key", "old");
    server.process.signal(libc::SIGSTOP);
    leaving.send("delete key noreply\r\n");
    socket2::SockRef::from(&leaving.stream.get_ref().sock)
        .set_linger(Some(std::time::Duration::ZERO))
        .unwrap();
    drop(leaving);
    server.process.signal(libc::SIGCONT);
    wait_until("the delete", || staying.get("key").is_none());
}

#[test]
fn plain_text_is_served_only_on_a_notls_listener() {
    let Some(setup) = setup() else { return };
    let plain = Port::reserve();
    let server = setup.args(&["-l", &format!("127.0.0.1,notls:{}", plain.address())]).start();
    let mut allowed = TextClient::connect(plain.address());
    let errors = allowed.stats("").number("ssl_handshake_errors");
    let mut refused = server.text();
    refused.send("set key 0 0 1\r\nx\r\n");
    refused.read_until_closed();
    assert_eq!(allowed.get("key"), None);
    assert_eq!(allowed.stats("").number("ssl_handshake_errors"), errors + 1);
}

#[test]
fn client_certificates_are_checked_against_the_authority() {
    let Some(mut setup) = setup() else { return };
    certify(setup.directory(), "friend", Some("authority"));
    certify(setup.directory(), "elsewhere", None);
    certify(setup.directory(), "stranger", Some("elsewhere"));
    for (mode, serves_anonymous) in [("optional", true), ("required", false)] {
        let server = setup.set("tls.client_ca", "authority.pem").set("tls.client_certificates", mode).start();
        assert!(is_served(client(&server, "authority", Some("friend"))));
        assert!(!is_served(client(&server, "authority", Some("stranger"))));
        assert_eq!(is_served(client(&server, "authority", None)), serves_anonymous);
        setup = server.stop();
    }
}

#[test]
fn certificates_are_renewed_without_dropping_clients() {
    let Some(setup) = setup() else { return };
    let mut server = setup.start();
    let mut earlier = client(&server, "authority", None);
    earlier.set("key", "value");
    std::fs::write(server.path("server.pem"), "half written").unwrap();
    assert_eq!(earlier.call("refresh_certs"), "SERVER_ERROR certificates not refreshed");
    assert!(is_served(client(&server, "authority", None)));

    certify(&server.path(""), "successor", None);
    certify(&server.path(""), "server", Some("successor"));
    server.process.signal(libc::SIGHUP);
    wait_until("the new certificate", || is_served(client(&server, "successor", None)));
    assert_eq!(earlier.get("key").unwrap(), b"value");
}

#[test]
fn a_key_that_does_not_fit_is_named() {
    let Some(setup) = setup() else { return };
    std::fs::copy(setup.path("authority.key"), setup.path("server.key")).unwrap();
    assert!(setup.refused().contains("cannot use the TLS key server.key: it is not the certificate's key"));
}

#[test]
fn one_listener_can_require_client_certificates_and_another_waive_them() {
    for (mode, prefix) in [("off", "mtls"), ("required", "btls")] {
        let (Some(setup), other) = (setup(), Port::reserve()) else { return };
        certify(setup.directory(), "member", Some("authority"));
        let setup = setup.set("tls.client_ca", "authority.pem").set("tls.client_certificates", mode);
        let server = setup.args(&["-l", &format!("127.0.0.1,{prefix}:{}", other.address())]).start();
        let (open, strict) = match prefix {
            "mtls" => (server.address(), other.address()),
            _ => (other.address(), server.address()),
        };
        assert!(is_served(client_at(open, &server, "authority", None)), "{prefix}");
        assert!(is_served(client_at(strict, &server, "authority", Some("member"))), "{prefix}");
        assert!(!is_served(client_at(strict, &server, "authority", None)), "{prefix}");
    }
}
