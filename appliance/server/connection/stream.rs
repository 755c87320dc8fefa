//! A client's socket, plain or through TLS. No call blocks.

use std::io::{self, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};
use socket2::Socket;

/// The most ciphertext that waits for the socket.
const TLS_UNSENT_BYTES_MAX: usize = 32 << 10;
/// What a read can leave in a session: a record that is not whole, and a decrypted one that is not taken.
pub const TLS_READ_BYTES: usize = 40 << 10;

pub struct Stream {
    socket: Socket,
    tls: Option<Box<Tls>>,
    /// Readiness is edge-triggered, so these are cleared only when the socket has shown that it is not ready.
    readable: bool,
    writable: bool,
    /// The end of the input is queued, and no further event will announce it.
    hung_up: bool,
    /// The client is gone, and will take nothing more.
    severed: bool,
}

struct Tls {
    session: ServerConnection,
    unsent_bytes: usize,
    /// Decrypted and not taken.
    plain_bytes: usize,
    /// Received since the session last gave something out: at least what it holds of unfinished records.
    partial_bytes: usize,
}

fn would_block<T>() -> io::Result<T> {
    Err(io::ErrorKind::WouldBlock.into())
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<Arc<ServerConfig>>) -> Result<Self, rustls::Error> {
        let tls = tls.map(ServerConnection::new).transpose()?.map(|mut session| {
            session.set_buffer_limit(Some(TLS_UNSENT_BYTES_MAX));
            Box::new(Tls { session, unsent_bytes: 0, plain_bytes: 0, partial_bytes: 0 })
        });
        Ok(Self { socket, tls, readable: false, writable: true, hung_up: false, severed: false })
    }

    pub fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub fn note(&mut self, event: &mio::event::Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        self.severed |= event.is_write_closed() || event.is_error();
        self.writable |= event.is_writable() || self.severed;
    }

    pub fn is_severed(&self) -> bool {
        self.severed
    }

    pub fn is_readable(&self) -> bool {
        self.readable || self.tls.as_ref().is_some_and(|tls| tls.plain_bytes > 0)
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.session.is_handshaking())
    }

    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.unsent_bytes > 0)
    }

    pub fn held_bytes(&self) -> usize {
        self.tls.as_ref().map_or(0, |tls| tls.unsent_bytes + tls.plain_bytes + tls.partial_bytes)
    }

    /// Appends at most `limit` bytes, within the buffer's capacity. Zero is the end of the input.
    pub fn read(&mut self, buffer: &mut Vec<u8>, limit: usize) -> io::Result<usize> {
        if self.tls.is_some() {
            return self.read_tls(buffer, limit);
        }
        let space: &mut [MaybeUninit<u8>] = &mut buffer.spare_capacity_mut()[..limit];
        let result = self.socket.recv(space);
        // A short read has emptied the socket, which saves the call that would say so.
        self.readable = result.as_ref().is_ok_and(|&bytes| bytes == limit || self.hung_up);
        let bytes = result?;
        // SAFETY: the kernel has filled this many bytes of the spare capacity.
        unsafe { buffer.set_len(buffer.len() + bytes) };
        Ok(bytes)
    }

    fn read_tls(&mut self, buffer: &mut Vec<u8>, limit: usize) -> io::Result<usize> {
        let Self { socket, tls: Some(tls), readable, .. } = self else { return would_block() };
        let mut taken = 0;
        // Bounded, because a client can send records that hold no data.
        for _ in 0..64 {
            let mut reader = tls.session.reader();
            match io::BufRead::fill_buf(&mut reader) {
                Ok([]) => return Ok(taken),
                Ok(plain) => {
                    let bytes = plain.len().min(limit - taken);
                    buffer.extend_from_slice(&plain[..bytes]);
                    io::BufRead::consume(&mut reader, bytes);
                    tls.plain_bytes = tls.plain_bytes.saturating_sub(bytes);
                    taken += bytes;
                    if taken == limit {
                        break;
                    }
                    continue;
                }
                // Most clients close without a TLS alert. A request that is cut short is never run.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(taken),
                Err(_) => {}
            }
            match tls.session.read_tls(&mut (socket as &mut dyn Read)) {
                Ok(bytes) => tls.partial_bytes += bytes,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    *readable = false;
                    break;
                }
                // The requests that came before a reset are still run. The next read finds the end.
                Err(_) if taken > 0 => break,
                Err(error) => return Err(error),
            }
            let was_handshaking = tls.session.is_handshaking();
            let state = tls.session.process_new_packets().map_err(io::Error::other)?;
            (tls.plain_bytes, tls.unsent_bytes) =
                (state.plaintext_bytes_to_read(), state.tls_bytes_to_write());
            if tls.plain_bytes > 0 || was_handshaking != tls.session.is_handshaking() {
                tls.partial_bytes = 0;
            }
            if tls.unsent_bytes > TLS_UNSENT_BYTES_MAX * 2 {
                return Err(io::Error::other("the client does not read its TLS replies"));
            }
        }
        if taken == 0 { would_block() } else { Ok(taken) }
    }

    /// Takes as much of the slices as it can.
    pub fn write(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        if self.tls.is_some() {
            return self.write_tls(slices);
        }
        let result = match slices {
            [slice] => self.socket.send_with_flags(slice, libc::MSG_NOSIGNAL),
            _ => self.socket.send_vectored_with_flags(slices, libc::MSG_NOSIGNAL),
        };
        // A short write may be for want of kernel memory, which no event follows. Only a refusal counts.
        self.writable = result.is_ok();
        result
    }

    fn write_tls(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.send_ciphertext()?;
        let Some(tls) = &mut self.tls else { return would_block() };
        let bytes = tls.session.writer().write_vectored(slices)?;
        tls.unsent_bytes += bytes;
        match self.send_ciphertext() {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(bytes),
        }
    }

    /// Sends all that the TLS session has ready.
    pub fn send_ciphertext(&mut self) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return Ok(()) };
        while tls.session.wants_write() {
            let bytes = tls.session.write_tls(&mut self.socket).inspect_err(|_| self.writable = false)?;
            tls.unsent_bytes = tls.unsent_bytes.saturating_sub(bytes).max(1);
        }
        tls.unsent_bytes = 0;
        Ok(())
    }

    /// Bytes that wait in the kernel for the client to make room. A system call.
    pub fn backlog_bytes(&self) -> usize {
        // The first counts unsent bytes of a TCP socket, the second unread bytes of a Unix one.
        let bytes =
            self.queued_bytes(libc::SIOCOUTQNSD as _).or_else(|| self.queued_bytes(libc::TIOCOUTQ as _));
        bytes.unwrap_or(0) as usize
    }

    /// Lets the kernel take a reply of this size whole, if its buffer can, so that its memory here is soon free.
    pub fn allow_backlog(&self, bytes: usize) {
        // Zero is no limit, and Unix sockets have none.
        if let Ok(allowed @ 1..) = self.socket.tcp_notsent_lowat() {
            let _ = self.socket.set_tcp_notsent_lowat(allowed.max(bytes.min(i32::MAX as usize) as u32));
        }
    }

    /// The core on which the kernel took in the last packet. A system call.
    pub fn incoming_core(&self) -> Option<usize> {
        self.socket.cpu_affinity().ok()
    }

    pub fn peer(&self) -> String {
        match self.socket.peer_addr().ok().and_then(|address| address.as_socket()) {
            Some(address) => format!("tcp:{address}"),
            None => "unix".to_owned(),
        }
    }

    fn queued_bytes(&self, queue: libc::Ioctl) -> Option<libc::c_int> {
        let mut bytes: libc::c_int = 0;
        // SAFETY: both requests write one int through the pointer.
        (unsafe { libc::ioctl(self.fd(), queue, &raw mut bytes) } == 0).then_some(bytes)
    }

    /// Ends the stream so that the client sees an error, where the kind of socket allows it.
    pub fn reset(self) {
        let _ = self.socket.set_linger(Some(std::time::Duration::ZERO));
    }

    /// Ends the stream so that the last reply arrives: closing over unread input would reset it instead.
    pub fn close(mut self) {
        if let Some(tls) = &mut self.tls {
            tls.session.send_close_notify();
            let _ = self.send_ciphertext();
        }
        if self.readable {
            let _ = self.socket.recv(&mut [MaybeUninit::uninit(); 16 << 10]);
        }
    }
}
