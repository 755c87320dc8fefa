//! Requests for the server itself.

use super::requests::{Runner, Stop};
use crate::protocol::{Control, ControlFormat};
use crate::server::errands::{Errand, Work};

/// Covers the longest `stats` reply.
const ERRAND_REPLY_BYTES: usize = 64 << 10;
/// No group of statistics has a longer name.
const GROUP_BYTES_MAX: usize = 32;

impl Runner<'_> {
    /// After an error the request has not been taken, and is to be given again.
    #[cold]
    pub(super) fn control(&mut self, control: Control<'_>, format: ControlFormat) -> Result<(), Stop> {
        let shared = &self.front.shared;
        let done = match control {
            Control::Stats { group } => {
                return self
                    .send_errand(Work::Stats(group[..group.len().min(GROUP_BYTES_MAX)].into()), format);
            }
            Control::ResetStats => return self.send_errand(Work::ResetStats, format),
            Control::CountPrefixes(enabled) => return self.send_errand(Work::CountPrefixes(enabled), format),
            Control::ReportPrefixes => return self.send_errand(Work::ReportPrefixes, format),
            Control::RefreshCertificates => return self.send_errand(Work::RefreshCertificates, format),
            Control::Flush { at } if shared.settings.flush_enabled => {
                self.send_errand(Work::Flush { at }, format)?;
                self.front.tally.counters.cmd_flush += 1;
                return Ok(());
            }
            Control::Flush { .. } => {
                self.front.tally.counters.cmd_flush += 1;
                false
            }
            Control::Verbosity(level) => {
                shared.set_verbosity(level);
                true
            }
            Control::Shutdown => false,
            Control::Authenticate { user, password } => {
                let accepted = shared.secrets.accept(user, password);
                self.front.tally.counters.auth_cmds += 1;
                self.front.tally.counters.auth_errors += u64::from(!accepted);
                if accepted {
                    self.connection.parser.admit();
                }
                accepted
            }
        };
        self.connection.put_answer(if done { format.done } else { format.refused }, &mut self.front.buffers);
        Ok(())
    }

    /// An errand sees the effect of all earlier requests on its connection, and of no later one.
    fn send_errand(&mut self, work: Work, format: ControlFormat) -> Result<(), Stop> {
        let Self { connection, front, .. } = self;
        if !connection.slots.is_empty() {
            return Err(Stop::Waiting);
        }
        let is_short = front.ledger.spare_bytes() < ERRAND_REPLY_BYTES;
        if is_short && !front.claim(connection, ERRAND_REPLY_BYTES) {
            return Err(Stop::Waiting);
        }
        if front.shared.errands.try_send(Errand { ticket: connection.ticket(), work, format }).is_err() {
            connection.claim_in_use = false;
            front.retry_later(connection);
            return Err(Stop::Waiting);
        }
        connection.slots.open(None, b"", 0);
        connection.barrier = true;
        Ok(())
    }
}
