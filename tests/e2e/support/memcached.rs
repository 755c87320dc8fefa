//! An installed memcached, to compare with. `E2E_MEMCACHED` names another one than that on the path.

use std::net::SocketAddr;
use std::process::Command;

use super::{BinaryClient, Port, Process, TextClient, tool};

pub struct Memcached {
    pub process: Process,
    port: Port,
}

impl Memcached {
    /// Starts it with one thread and more flags, or says that the test is skipped.
    pub fn start(arguments: &[&str]) -> Option<Self> {
        let program = tool(&std::env::var("E2E_MEMCACHED").unwrap_or("memcached".into()))?;
        let port = Port::reserve();
        let mut command = Command::new(program);
        // It will not run as root without -u, and ignores the flag for anyone else.
        command.args([
            "-u",
            "root",
            "-t",
            "1",
            "-U",
            "0",
            "-l",
            "127.0.0.1",
            "-p",
            &port.number().to_string(),
        ]);
        let mut process = Process::spawn(command.args(arguments));
        process.wait_for_listener(port.address());
        Some(Self { process, port })
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn text(&self) -> TextClient {
        TextClient::connect(self.address())
    }

    pub fn binary(&self) -> BinaryClient {
        BinaryClient::connect(self.address())
    }
}
