//! The replies that one RTU unit may still send.
//!
//! An RTU reply does not say which request it answers: two reads of the same length have replies of the same shape.
//! No pause is long enough to be sure that a late one will not come. But a device answers in order. So once a reply
//! has come that can only be to a later request, every earlier one has come or never will. A request that is sent only
//! for that purpose is a *fence*.

use super::Area;
use super::request::Request;

/// A device that answers this many reads, each followed by a fence that it ignores, ignores the fence. A slow one
/// would have had to answer the fence in between.
const PROOFS_OF_IGNORING: u8 = 2;
/// Beyond this the oldest is forgotten. Only a reload makes new requests while none is answered.
const MAX_OWED: usize = 256;
/// The most that one read may ask for.
const MAX_REGISTERS: u16 = 125;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Debt {
    /// It got no answer in time, and any answer may still come.
    Unanswered,
    /// It was asked again and a reply came, which may have been the first one's.
    Trailing { was_refused: bool },
    /// It may have been asked by an earlier process, or its reply may have been a copy of the one before.
    Possible,
}

/// A request whose reply may still come.
struct Owed {
    request: Request,
    debt: Debt,
    /// The numbers of the first and the latest time that it was sent.
    first: u64,
    latest: u64,
}

/// What to make of a reply that fits the request.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Own,
    /// An exception, which may be the late answer to another request. It is this one's if nothing better comes.
    OwnIfAlone,
    /// It has the very octets of the reply to the request before, and may be that one sent twice.
    Suspect,
}

/// What to send when a request's reply could be mistaken.
#[derive(Debug, PartialEq, Eq)]
pub enum Detour {
    Fence,
    /// The read that is in the way, to learn whether a device that ignores the fence is alive.
    Repeat(Request),
}

/// Ask `detour` before each request, call `handle_sent` with whatever is sent, `judge` each reply that fits it, and
/// end it with one of the other `handle_*` methods.
#[derive(Default)]
pub struct Ledger {
    owed: Vec<Owed>,
    /// How many requests have been sent.
    sent: u64,
    /// The latest request that was answered, and its reply.
    previous: Option<(Request, Vec<u8>)>,
    /// The latest detour was a fence, and got no answer.
    has_ignored_fence: bool,
    proofs: u8,
    /// The unit has been heard to send a reply twice.
    doubles: bool,
    /// The latest reply was the same as the one before it, and was taken because its registers had that value before.
    /// If it was a copy after all, the true one comes next.
    may_be_behind: bool,
    /// The latest fence that was only a precaution got no answer.
    ignores_precautions: bool,
}

impl Ledger {
    /// A process that has just ended may have left any of these reads unanswered.
    pub fn new(reads: impl IntoIterator<Item = Request>) -> Self {
        let mut ledger = Self::default();
        for read in reads {
            ledger.owe(&read, Debt::Possible);
        }
        ledger
    }

    /// `None` if no reply that may still come could pass for this request's.
    pub fn detour(&self, request: &Request) -> Option<Detour> {
        let obstacle = self.obstacle(request)?;
        let can_repeat = self.has_ignored_fence && !obstacle.is_write() && self.obstacle(obstacle).is_none();
        Some(if can_repeat { Detour::Repeat(obstacle.clone()) } else { Detour::Fence })
    }

    /// A fence that gets no answer is asked until it does. One that has been answered and is still owed is spent.
    pub fn can_fence_with(&self, read: &Request) -> bool {
        let is_spent = self.owed.iter().any(|owed| owed.request == *read && owed.debt != Debt::Unanswered);
        self.obstacle(read).is_none() && !is_spent
    }

    /// A fence for when none of the unit's own reads will do. The device may well refuse it, which serves too.
    pub fn last_resort(&self) -> Request {
        let read = |count| Request::Read { area: Area::Holding, start: 0, count };
        (1..=MAX_REGISTERS).map(read).find(|read| self.can_fence_with(read)).unwrap_or(read(1))
    }

    pub fn handle_sent(&mut self, request: &Request) {
        self.sent += 1;
        if let Some(owed) = self.owed.iter_mut().find(|owed| owed.request == *request) {
            owed.latest = self.sent;
        }
    }

    /// `is_unchanged` says that the reply is also what this very request got the last time.
    pub fn judge(&self, request: &Request, reply: &[u8], is_unchanged: bool) -> Verdict {
        let is_copy = self.is_copy(request, reply);
        if request.is_refused_by(reply) {
            let may_be_late = |owed: &Owed| {
                let may_be_refused = matches!(owed.debt, Debt::Unanswered | Debt::Trailing { was_refused: true });
                may_be_refused && owed.request != *request && owed.request.is_refused_by(reply)
            };
            // Taking another's exception for a write's would report a control as refused that then acts.
            let may_be_copy = is_copy && (self.doubles || request.is_write());
            return if may_be_copy || self.owed.iter().any(may_be_late) { Verdict::OwnIfAlone } else { Verdict::Own };
        }
        // Registers often hold equal values. That is checked once, and again at each poll only if the unit doubles.
        let may_be_copy = is_copy && (!is_unchanged || self.doubles);
        let may_be_previous = self.may_be_behind && !is_unchanged && self.has_shape_of_previous(request);
        // An earlier process may have asked for anything at all, so the very first reply only shows that the way is clear.
        let may_be_inherited = self.sent == 1 && self.owed.iter().any(|owed| owed.request == *request);
        if may_be_copy || may_be_previous || may_be_inherited { Verdict::Suspect } else { Verdict::Own }
    }

    pub fn handle_answered(&mut self, request: &Request, reply: &[u8], is_unchanged: bool, is_detour: bool) {
        // If it was sent before, this may answer the first time, and says nothing of what has been sent since.
        let mut answered = self.sent;
        if let Some(owed) = self.owed.iter_mut().find(|owed| owed.request == *request) {
            answered = owed.first;
            if owed.debt == Debt::Unanswered {
                owed.debt = Debt::Trailing { was_refused: request.is_refused_by(reply) };
            }
        }
        self.owed.retain(|owed| owed.latest >= answered);
        // Exceptions in a row are common, and so are taken. But if this one was a copy, the true reply is still to come.
        if self.is_copy(request, reply) && !is_unchanged && !is_detour {
            self.owe(request, Debt::Possible);
        }
        self.may_be_behind = self.is_copy(request, reply) || self.may_be_behind && self.has_shape_of_previous(request);
        if is_detour {
            self.ignores_precautions = false;
            self.proofs = if self.has_ignored_fence { self.proofs.saturating_add(1) } else { 0 };
            self.has_ignored_fence = false;
        }
        self.previous = Some((request.clone(), reply.to_vec()));
    }

    /// The line has been silent for longer than the unit takes to answer, so no reply is in the wake of the last.
    pub fn handle_pause(&mut self) {
        self.may_be_behind = false;
    }

    /// Whether the next fence will most likely be ignored, and need only outlast a reply that is on its way.
    pub fn expects_silence(&self, fence: &Request) -> bool {
        self.ignores_precautions && self.is_precaution(fence)
    }

    /// The reply was not used, so the true one may still come. So may another copy of the one before.
    pub fn handle_suspect(&mut self, request: &Request) {
        self.may_be_behind = false;
        if let Some((earlier, _)) = self.previous.take() {
            self.owe(&earlier, Debt::Possible);
        }
        self.owe(request, Debt::Possible);
    }

    pub fn handle_unanswered(&mut self, request: &Request) {
        self.has_ignored_fence = false;
        self.owe(request, Debt::Unanswered);
    }

    pub fn handle_unanswered_fence(&mut self, fence: &Request) -> FenceOutcome {
        // A reply that was only possible would have come by now.
        let was_precaution = self.is_precaution(fence);
        self.ignores_precautions |= was_precaution;
        let is_clear = was_precaution || self.proofs >= PROOFS_OF_IGNORING;
        if is_clear {
            self.owed.clear();
            self.previous = None;
            self.proofs = 0;
        }
        self.has_ignored_fence = !is_clear;
        self.owe(fence, Debt::Unanswered);
        if is_clear { FenceOutcome::Clear } else { FenceOutcome::Blocked }
    }

    /// The unit has sent a reply that was not awaited.
    pub fn handle_stray(&mut self, reply: &[u8]) {
        self.proofs = 0;
        let is_explained = self.owed.iter().any(|owed| owed.debt != Debt::Possible && owed.request.admits(reply));
        self.doubles |= !is_explained;
    }

    /// No request has gone unanswered, other than this fence.
    fn is_precaution(&self, fence: &Request) -> bool {
        self.owed.iter().all(|owed| owed.debt == Debt::Possible || owed.request == *fence)
    }

    fn has_shape_of_previous(&self, request: &Request) -> bool {
        self.previous.as_ref().is_some_and(|(earlier, _)| earlier != request && earlier.shape() == request.shape())
    }

    fn is_copy(&self, request: &Request, reply: &[u8]) -> bool {
        self.previous.as_ref().is_some_and(|(earlier, its)| earlier != request && its == reply)
    }

    /// A request whose reply may still come, and could pass for this one's.
    fn obstacle(&self, request: &Request) -> Option<&Request> {
        let shape = request.shape();
        // An earlier copy of a read gives the right registers. An earlier copy of a write says nothing of this one.
        let is_in_the_way = |other: &&Request| other.shape() == shape && (*other != request || request.is_write());
        self.owed.iter().map(|owed| &owed.request).find(is_in_the_way)
    }

    fn owe(&mut self, request: &Request, debt: Debt) {
        match self.owed.iter_mut().find(|owed| owed.request == *request) {
            Some(owed) if debt == Debt::Unanswered => owed.debt = debt,
            Some(_) => {}
            None => self.owed.push(Owed { request: request.clone(), debt, first: self.sent, latest: self.sent }),
        }
        if self.owed.len() > MAX_OWED {
            self.owed.remove(0);
        }
    }
}

/// Whether the way is clear although a fence got no answer. If not, the unit has failed.
#[derive(Debug, PartialEq, Eq)]
pub enum FenceOutcome {
    Clear,
    Blocked,
}
