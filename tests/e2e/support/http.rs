//! One HTTP request on a connection of its own.

use std::io::{Read, Write};
use std::net::SocketAddr;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

/// Sends the request as HTTP/1.0, so that the reply is never chunked. `headers` may replace `Host`.
pub fn http(
    address: SocketAddr,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Response {
    let mut head = format!("{method} {path} HTTP/1.0\r\nContent-Length: {}\r\n", body.len());
    if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("host")) {
        head += &format!("Host: {address}\r\n");
    }
    for (name, value) in headers {
        head += &format!("{name}: {value}\r\n");
    }
    let mut stream = super::connect(address);
    // A server may answer and hang up before it has read a body that it refuses; the answer still counts.
    let sent = stream.write_all(&[head.as_bytes(), b"\r\n", body].concat());
    let mut reply = Vec::new();
    let received = stream.read_to_end(&mut reply);
    let reply = String::from_utf8_lossy(&reply);
    let Some((head, body)) = reply.split_once("\r\n\r\n") else {
        panic!("{method} {path}: no reply ({sent:?}, {received:?}): {reply:?}")
    };
    let mut lines = head.lines();
    let status = lines.next().unwrap().split(' ').nth(1).unwrap().parse().unwrap();
    let headers = lines.filter_map(|line| line.split_once(':')).map(|(a, b)| (a.into(), b.trim().into()));
    Response { status, headers: headers.collect(), body: body.into() }
}
