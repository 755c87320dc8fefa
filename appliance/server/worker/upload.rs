//! Gathers the data of a store that spans several reads, straight into the buffer that the shard will keep.

use std::borrow::Cow;

use super::requests::{Runner, Stop};
use crate::cache::command::Needs;
use crate::protocol::Awaiting;
use crate::server::connection::Upload;
use crate::server::limits::*;
use crate::server::message::Task;

impl Runner<'_> {
    /// `input` starts at the store's head. Returns the bytes taken from it: all or none.
    pub(super) fn start_upload(&mut self, awaiting: &Awaiting<'_>, input: &[u8]) -> (usize, Stop) {
        let Self { connection, front, .. } = self;
        let Awaiting { request, head_bytes, data_bytes, tail_bytes } = awaiting;
        let body_bytes = data_bytes + tail_bytes;
        if awaiting.total_bytes() <= ALLOWANCE_BYTES {
            return (0, Stop::Incomplete);
        }
        if connection.granted.is_none() && front.ledger.spare_bytes() >= body_bytes + SMALL_BYTES_MAX {
            connection.wanted_bytes = None;
        } else if !connection.stream.is_readable() && input.len() < ALLOWANCE_BYTES {
            // A client that has only announced a value is given nothing to hold.
            return (0, Stop::Incomplete);
        } else {
            // An append must not wait for a second claim while it holds this one.
            let rewrites = request.command.needs() == Needs::Rewrite;
            let bytes = body_bytes + if rewrites { front.shared.value_bytes_max } else { 0 };
            if !connection.slots.is_empty() || !front.claim(connection, bytes) {
                return (0, Stop::Waiting);
            }
        }
        let mut body = Vec::with_capacity(body_bytes);
        body.extend_from_slice(&input[*head_bytes..]);
        let (key, command, format) = (Box::from(&*request.key), request.command, request.format);
        connection.upload =
            Some(Box::new(Upload { key, command, format, body, data_bytes: *data_bytes, body_bytes }));
        (input.len(), Stop::Incomplete)
    }

    pub(super) fn continue_upload(&mut self) -> Stop {
        let Self { connection, front, .. } = self;
        if let Some(upload) = connection.upload.as_mut().filter(|_| connection.stream.is_readable()) {
            let limit = (upload.body_bytes - upload.body.len()).min(TRANSFER_BYTES_MAX);
            let result = connection.stream.read(&mut upload.body, limit);
            front.note_read(connection, result);
        }
        let Some(upload) = connection.upload.take_if(|upload| upload.body.len() == upload.body_bytes) else {
            return Stop::Incomplete;
        };
        let Upload { key, command, format, mut body, data_bytes, .. } = *upload;
        if let Err(answer) = format.check_tail(&body[data_bytes..]) {
            connection.put_answer(answer, &mut front.buffers);
            connection.claim_in_use = false;
            return Stop::Full;
        }
        body.truncate(data_bytes);
        // From here the value is counted where it goes.
        connection.account(&mut front.ledger);
        let (hash, ticket, claim) = (front.router.hash(&key), connection.ticket(), connection.claim.clone());
        let worker = front.router.worker(hash);
        self.issue(
            Task { ticket, key: Cow::Borrowed(&key), hash, command, data: body.into(), claim },
            &key,
            format,
            worker,
        );
        Stop::Full
    }
}
