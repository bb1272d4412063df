//! The memory of each master's latest request, so that a repeat gets the same response and does not
//! act again.

use std::time::Duration;

use super::exchange::Incoming;
use crate::outstation::saved::SavedRequest;
use crate::protocol::app::Function;
use crate::protocol::link::Address;
use crate::protocol::time::Now;

/// Addresses that a session for any master remembers at once.
const MAX_MASTERS: usize = 16;

struct LatestRequest {
    /// Its `received` is moved on to when it was answered.
    request: Incoming,
    response: Option<Vec<u8>>,
    /// The request has been answered, or has a response to fall back on if it never is.
    is_answered: bool,
    is_on_this_connection: bool,
}

impl LatestRequest {
    fn function(&self) -> Function {
        Function(self.request.octets.get(1).copied().unwrap_or_default())
    }

    /// Doing it twice would do harm, so it is worth storing.
    fn is_lasting(&self) -> bool {
        let function = self.function();
        let acts = function.is_freeze() || (function.is_control() && function != Function::SELECT);
        acts && self.is_answered
    }
}

/// What a repeat gets.
pub(super) enum Recalled {
    Response(Vec<u8>),
    /// The request had no response.
    Silence,
}

/// Try `recall` on each request. If it is no repeat, call `begin`, and `answer` once its response
/// is known. After any change, `poll_saved` has what should be stored.
#[derive(Default)]
pub(super) struct Repeats {
    /// One for each address, oldest first.
    latest: Vec<LatestRequest>,
    /// The lasting ones have changed since they were last polled.
    has_changed: bool,
}

impl Repeats {
    /// What was answered to this very request, if it is a repeat.
    ///
    /// A master that has lost its connection retries within moments. Later than `window`, the same
    /// octets on a new connection are a program that always starts from the same sequence number.
    pub fn recall(&mut self, incoming: &Incoming, window: Duration) -> Option<Recalled> {
        let latest = self.find(incoming.source)?;
        let request = &latest.request;
        let is_same = request.octets == incoming.octets
            && request.broadcast.is_some() == incoming.broadcast.is_some();
        let is_recent = incoming.received.mono <= request.received.mono + window;
        if !is_same || !(latest.is_on_this_connection || is_recent) {
            return None;
        }
        latest.is_on_this_connection = true;
        match &latest.response {
            Some(response) => Some(Recalled::Response(response.clone())),
            None => Some(Recalled::Silence),
        }
    }

    /// A new request takes the place of its master's last.
    pub fn begin(&mut self, request: Incoming) {
        self.take(request.source);
        if self.latest.len() == MAX_MASTERS {
            let expendable = self
                .latest
                .iter()
                .position(|latest| !latest.is_lasting())
                .unwrap_or(0);
            let forgotten = self.latest.remove(expendable);
            self.has_changed |= forgotten.is_lasting();
        }
        self.latest.reserve_exact(1);
        self.latest.push(LatestRequest {
            request,
            response: None,
            is_answered: false,
            is_on_this_connection: true,
        });
    }

    pub fn answer(&mut self, now: Now, source: Address, response: Option<Vec<u8>>) {
        let Some(latest) = self.find(source) else {
            return;
        };
        latest.response = response;
        latest.is_answered = true;
        latest.request.received = now;
        let is_lasting = latest.is_lasting();
        self.has_changed |= is_lasting;
    }

    /// Forgets a master's latest request, and returns it.
    pub fn take(&mut self, source: Address) -> Option<Incoming> {
        let position = self
            .latest
            .iter()
            .position(|latest| latest.request.source == source)?;
        let latest = self.latest.remove(position);
        self.has_changed |= latest.is_lasting();
        Some(latest.request)
    }

    pub fn forget_reads(&mut self) {
        self.latest
            .retain(|latest| latest.function() != Function::READ);
    }

    /// The responses to these promise a confirm or an operate that the session has stopped waiting
    /// for.
    pub fn forget_reads_and_selects(&mut self) {
        self.latest
            .retain(|latest| !matches!(latest.function(), Function::READ | Function::SELECT));
    }

    pub fn forget_unanswered(&mut self) {
        self.latest.retain(|latest| latest.is_answered);
    }

    pub fn handle_connected(&mut self) {
        for latest in &mut self.latest {
            latest.is_on_this_connection = false;
        }
    }

    /// The requests to store, if they have changed.
    pub fn poll_saved(&mut self) -> Option<Vec<SavedRequest>> {
        if !self.has_changed {
            return None;
        }
        self.has_changed = false;
        let saved = |latest: &LatestRequest| SavedRequest {
            source: latest.request.source,
            broadcast: latest.request.broadcast.is_some(),
            octets: latest.request.octets.clone(),
            response: latest.response.clone(),
            time: latest.request.received.wall,
        };
        let lasting = self.latest.iter().filter(|latest| latest.is_lasting());
        Some(lasting.map(saved).collect())
    }

    /// Takes up stored requests, before any other has come.
    pub fn restore(&mut self, now: Now, requests: Vec<SavedRequest>) {
        for saved in requests.into_iter().take(MAX_MASTERS) {
            // If the system's clock has been set back, the request's age is not known, and is taken
            // as none.
            let age = Duration::from_millis(now.wall.since(saved.time).max(0) as u64);
            let Some(answered) = now.mono.checked_sub(age) else {
                continue;
            };
            let request = Incoming {
                octets: saved.octets,
                source: saved.source,
                broadcast: saved.broadcast.then_some(Address::BROADCAST_CONFIRMED),
                received: now.at(answered),
            };
            self.latest.push(LatestRequest {
                request,
                response: saved.response,
                is_answered: true,
                is_on_this_connection: false,
            });
        }
    }

    fn find(&mut self, source: Address) -> Option<&mut LatestRequest> {
        self.latest
            .iter_mut()
            .find(|latest| latest.request.source == source)
    }
}
