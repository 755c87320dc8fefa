//! Blocking connections: to a host by name, and to a server's admin port.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Result, bail, ensure};

const ADMIN_TIMEOUT: Duration = Duration::from_secs(10);
const RESPONSE_BYTES_MAX: u64 = 64 << 20;

/// Tries each address of the host. Reads then have the same time limit.
pub fn connect(host: impl ToSocketAddrs, timeout: Duration) -> io::Result<TcpStream> {
    let mut attempt = Err(io::ErrorKind::NotFound.into());
    for address in host.to_socket_addrs()? {
        attempt = attempt.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = attempt?;
    stream.set_read_timeout(Some(timeout))?;
    Ok(stream)
}

/// The body of a page of the admin server at `HOST:PORT`.
pub fn admin_get(host: &str, path: &str) -> Result<String> {
    let mut stream = connect(host, ADMIN_TIMEOUT)?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes())?;
    let mut start = [0; 5];
    let is_http = stream.read_exact(&mut start).is_ok() && start == *b"HTTP/";
    ensure!(is_http, "it does not speak HTTP; give the address of --admin, not the cache's port");
    let mut response = String::new();
    stream.take(RESPONSE_BYTES_MAX).read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or((&response, ""));
    match head.split(' ').nth(1) {
        Some("200") => Ok(body.to_owned()),
        Some(status) => bail!("{host} answered {status:?}: {:?}", body.lines().next().unwrap_or_default()),
        None => bail!("{host} gave no HTTP status"),
    }
}
