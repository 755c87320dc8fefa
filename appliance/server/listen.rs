//! Listening sockets.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::unistd::User;
use socket2::{Domain, SockAddr, Socket, Type};

use super::{Listen, ServerError, ServerSettings};

pub struct Listener {
    pub socket: Socket,
    /// As bound: with the real port if 0 was asked for.
    pub address: Listen,
}

impl Listener {
    /// Binds every listener of the settings, or none.
    pub fn bind_all(settings: &ServerSettings, owner: Option<&User>) -> Result<Vec<Self>, ServerError> {
        let bind = |listen: &Listen| -> io::Result<Self> {
            match listen {
                Listen::Tcp { address, tls } => {
                    let socket = Socket::new(Domain::for_address(*address), Type::STREAM, None)?;
                    socket.set_reuse_address(true)?;
                    // Accepted sockets inherit these two.
                    socket.set_tcp_nodelay(true)?;
                    socket.set_keepalive(true)?;
                    if address.is_ipv6() {
                        socket.set_only_v6(true)?;
                    }
                    socket.bind(&(*address).into())?;
                    let address = socket.local_addr()?.as_socket().unwrap_or(*address);
                    Ok(Self { socket, address: Listen::Tcp { address, tls: *tls && settings.tls.is_some() } })
                }
                Listen::Unix { path, mode } => {
                    remove_stale_socket(path)?;
                    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
                    socket.bind(&SockAddr::unix(path)?)?;
                    let path: PathBuf = std::path::absolute(path)?;
                    let listener = Self { socket, address: Listen::Unix { path: path.clone(), mode: *mode } };
                    // Nobody can connect before `listen`, so the mode is in place in time.
                    fs::set_permissions(&path, Permissions::from_mode(*mode))?;
                    if let Some(user) = owner {
                        std::os::unix::fs::lchown(&path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
                    }
                    Ok(listener)
                }
            }
        };
        let open = |listen: &Listen| -> io::Result<Self> {
            let listener = bind(listen)?;
            listener.socket.listen(settings.backlog.try_into().unwrap_or(i32::MAX))?;
            listener.socket.set_nonblocking(true)?;
            Ok(listener)
        };
        let named = |listen| open(listen).map_err(ServerError::system(format!("listen on {listen}")));
        settings.listen.iter().map(named).collect()
    }

    pub fn uses_tls(&self) -> bool {
        matches!(self.address, Listen::Tcp { tls: true, .. })
    }

    pub fn is_beyond_loopback(&self) -> bool {
        matches!(self.address, Listen::Tcp { address, .. } if !address.ip().to_canonical().is_loopback())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listen::Unix { path, .. } = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

/// Removes the socket that a killed server left. A live socket or any other file stays.
fn remove_stale_socket(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(_) => Ok(()),
        Ok(file) if !file.file_type().is_socket() => Err(io::Error::other("it exists and is not a socket")),
        Ok(_) => match UnixStream::connect(path) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
            Err(error) => Err(error),
            Ok(_) => Err(io::Error::from_raw_os_error(libc::EADDRINUSE)),
        },
    }
}

impl std::fmt::Display for Listen {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp { address, .. } => address.fmt(f),
            Self::Unix { path, .. } => path.display().fmt(f),
        }
    }
}
