//! `POST /uploads`: a bounded body to the prefetcher, and its verdict as a status.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use tokio::sync::Semaphore;

use super::reply::{JSON, Reply, line, reply, try_again};
use crate::origin::{FeedError, Origin};

/// For one body, and for all that are being read at once.
pub const BODY_BYTES_MAX: usize = 1 << 20;
const BODY_TIME_MAX: Duration = Duration::from_secs(10);

pub struct Uploads {
    origin: Option<Origin>,
    room: Semaphore,
}

impl Uploads {
    pub fn new(origin: Option<Origin>) -> Self {
        Self { origin, room: Semaphore::new(BODY_BYTES_MAX) }
    }

    pub async fn post(&self, body: Incoming) -> Reply {
        let Some(origin) = &self.origin else {
            return line(StatusCode::NOT_FOUND, "prefetching is off; set origin.url and prefetch.variants");
        };
        tokio::time::timeout(BODY_TIME_MAX, self.announce(origin, body)).await.unwrap_or_else(|_| {
            line(StatusCode::REQUEST_TIMEOUT, format!("the body took over {} s", BODY_TIME_MAX.as_secs()))
        })
    }

    async fn announce(&self, origin: &Origin, mut body: Incoming) -> Reply {
        let too_large = || {
            let limit = crate::size::human(BODY_BYTES_MAX as u64);
            line(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {limit}; send fewer lines at once"))
        };
        let bytes_max = body.size_hint().exact().unwrap_or(BODY_BYTES_MAX as u64);
        if bytes_max > BODY_BYTES_MAX as u64 {
            return too_large();
        }
        let _room = self.room.acquire_many(bytes_max as u32).await;
        let mut lines = Vec::with_capacity(bytes_max as usize);
        while let Some(frame) = body.frame().await {
            match frame.map(|frame| frame.into_data().unwrap_or_default()) {
                Ok(data) if lines.len() + data.len() > BODY_BYTES_MAX => return too_large(),
                Ok(data) => lines.extend_from_slice(&data),
                Err(error) => return line(StatusCode::BAD_REQUEST, error),
            }
        }
        match origin.announce(&lines) {
            Ok(count) => reply(StatusCode::ACCEPTED, JSON, format!("{{\"accepted\":{count}}}\n")),
            Err(error @ FeedError::BadLine { .. }) => line(StatusCode::BAD_REQUEST, error),
            Err(error @ FeedError::Full { .. }) => try_again(StatusCode::TOO_MANY_REQUESTS, error),
            Err(error @ FeedError::TooMany { .. }) => line(StatusCode::PAYLOAD_TOO_LARGE, error),
            Err(error @ FeedError::Off) => line(StatusCode::NOT_FOUND, error),
        }
    }
}
