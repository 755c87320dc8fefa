//! A bounded set of connections, in which quiet ones make way for new ones.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::routes::Routes;

const CONNECTIONS_MAX: usize = 32;
const HEAD_BYTES_MAX: usize = 16 << 10;
pub const MEMORY_BYTES: usize = CONNECTIONS_MAX * 2 * HEAD_BYTES_MAX;

/// For a client to take a reply and send the head of its next request.
const QUIET_MAX: Duration = Duration::from_secs(20);
/// The same, while another client waits for a place.
const QUIET_MAX_WHEN_FULL: Duration = Duration::from_millis(500);
const PLACE_POLL: Duration = Duration::from_millis(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(1);

/// Since when the server has waited for the client. `None` while a request is answered, which has its own limits.
type QuietSince = Rc<Cell<Option<Instant>>>;

pub async fn accept(listener: TcpListener, routes: Rc<Routes>) {
    let mut open: Vec<(JoinHandle<()>, QuietSince)> = Vec::new();
    let crowded = Rc::new(Cell::new(false));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely; the listener stays readable meanwhile.
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        loop {
            open.retain(|(task, _)| !task.is_finished());
            crowded.set(open.len() >= CONNECTIONS_MAX);
            if !crowded.get() {
                break;
            }
            let quiet = open.iter().filter_map(|(task, since)| Some((task, since.get()?)));
            match quiet.min_by_key(|(_, since)| *since) {
                Some((task, since)) if since.elapsed() >= QUIET_MAX_WHEN_FULL => {
                    task.abort();
                    tokio::task::yield_now().await;
                }
                _ => sleep(PLACE_POLL).await,
            }
        }
        let quiet_since = Rc::new(Cell::new(Some(Instant::now())));
        open.push((
            spawn_local(serve(stream, routes.clone(), quiet_since.clone(), crowded.clone())),
            quiet_since,
        ));
    }
}

async fn serve(mut stream: TcpStream, routes: Rc<Routes>, quiet_since: QuietSince, crowded: Rc<Cell<bool>>) {
    let _ = stream.set_nodelay(true);
    let service = service_fn(|request| async {
        quiet_since.set(None);
        let mut response = routes.answer(request).await;
        quiet_since.set(Some(Instant::now()));
        if crowded.get() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok::<_, Infallible>(response)
    });
    {
        let mut builder = http1::Builder::new();
        builder.max_buf_size(HEAD_BYTES_MAX).half_close(true).header_read_timeout(None);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        let deadline = || quiet_since.get().unwrap_or_else(Instant::now) + QUIET_MAX;
        while timeout_at(deadline(), &mut connection).await.is_err() {
            if deadline() <= Instant::now() {
                return;
            }
        }
    }
    // Closing on a body that was refused unread would reset the connection, and the client would lose the reason.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER, async { while matches!(stream.read(&mut [0; 4096]).await, Ok(1..)) {} }).await;
}
