//! Takes our own requests out of what an adapter that echoes gives back. The reply to a write is the
//! same octets as its request, so an echo would pass for the device's consent.

/// How much of what follows a request is searched for its echo.
const MAX_WATCHED: usize = 512;

#[derive(Default)]
pub(super) struct Echo {
    /// The user has said that the wire echoes.
    pub is_declared: bool,
    /// A read has come back as it was sent.
    is_seen: bool,
    has_sent_read: bool,
    /// The request whose echo has not come.
    awaited: Vec<u8>,
    /// Where the wire is known to echo, what may be the start of the echo. Otherwise all that has
    /// come since the request.
    held: Vec<u8>,
}

impl Echo {
    pub fn is_seen(&self) -> bool {
        self.is_seen
    }

    /// Once a request has been answered: the user is wrong to say that the wire echoes.
    pub fn is_missing(&self) -> bool {
        self.is_declared && !self.awaited.is_empty()
    }

    /// If the wire echoes, that is known.
    pub fn has_been_tested(&self) -> bool {
        self.is_declared || self.has_sent_read
    }

    pub fn handle_sent(&mut self, frame: &[u8], is_write: bool) {
        self.held.clear();
        self.awaited.clear();
        self.has_sent_read |= !is_write;
        // Only a read can show that the wire echoes.
        if self.is_known() || !is_write {
            self.awaited.extend(frame);
        }
    }

    /// What has arrived, without the echo.
    pub fn filter(&mut self, bytes: &[u8]) -> Vec<u8> {
        if self.awaited.is_empty() {
            return bytes.to_vec();
        }
        self.held.extend_from_slice(bytes);
        let length = self.awaited.len();
        let found = self
            .held
            .windows(length)
            .position(|part| part == self.awaited);
        if !self.is_known() {
            // An echo comes first, behind a stray octet at most. A reply's data may hold anything.
            self.is_seen = found.is_some_and(|start| start <= 1);
            if self.is_seen || self.held.len() > MAX_WATCHED {
                self.awaited.clear();
            }
            return bytes.to_vec();
        }
        if let Some(start) = found {
            self.awaited.clear();
            self.held.drain(start..start + length);
            return std::mem::take(&mut self.held);
        }
        let may_begin = |start: &usize| self.awaited.starts_with(&self.held[*start..]);
        let passed = (0..self.held.len())
            .find(may_begin)
            .unwrap_or(self.held.len());
        self.held.drain(..passed).collect()
    }

    fn is_known(&self) -> bool {
        self.is_declared || self.is_seen
    }
}
