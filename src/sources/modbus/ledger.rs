//! The replies that one RTU unit may still send.
//!
//! An RTU reply does not say which request it answers: two reads of the same length have replies of
//! the same shape. No pause is long enough to be sure that a late one will not come. But a device
//! answers in order. So once a reply has come that can only be to a later request, every earlier
//! one has come or never will. A request that is sent only for that purpose is a *fence*.

use std::collections::HashMap;

use super::request::ModbusRequest;
use crate::modbus::Area;

/// Where fences prove nothing, the way is taken to be clear after this many signs of life with no
/// stray reply among them. A slow device would have had to send one.
const SIGNS_OF_LIFE: u8 = 3;
/// A slow device may be working through its backlog, so it needs a sign for each request of that as
/// well, up to this many in all.
const MAX_SIGNS_OF_LIFE: u8 = 10;
/// A unit that has answered a fence before is sent nothing else until it does again, or has ignored
/// this many.
const MAX_IGNORED_FENCES: u8 = 30;
/// More exceptions than there can be fences to account for mean that the device itself has changed.
const MAX_PASSED_OVER: u8 = MAX_IGNORED_FENCES + 2;
/// Beyond this many requests, the ledger forgets. Only reloads and writes make new ones.
const MAX_REQUESTS: usize = 1024;
/// The most that one read may ask for.
const MAX_REGISTERS: u16 = 125;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Debt {
    /// It got no answer in time.
    Unanswered,
    /// A reply came, which may have been to an earlier request.
    Trailing,
    /// It may have been asked by an earlier process, or its reply may have been a copy of the one
    /// before.
    Possible,
}

/// A request whose reply may still come.
struct Owed {
    request: ModbusRequest,
    debt: Debt,
    /// The numbers of the first and the latest time that it was sent.
    first: u64,
    latest: u64,
    /// How many times it has been sent since the first.
    repeats: u8,
}

/// What to make of a reply that fits the request.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Own,
    /// An exception, which may be the late answer to another request. It is this one's if nothing
    /// better comes.
    OwnIfAlone,
    /// An exception that is the late answer to another request.
    Anothers,
    /// It may be a copy of the reply before, or the reply that such a copy displaced.
    Suspect,
}

/// What to send when a request's reply could be mistaken.
#[derive(Debug, PartialEq, Eq)]
pub enum Detour {
    Fence,
    /// The read that is in the way, to learn whether a device that may ignore fences is alive.
    Repeat(ModbusRequest),
}

/// Why a request was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Wanted,
    Fence,
    Repeat,
}

/// Whether the way is clear although a fence got no answer. If not, the unit has failed.
#[derive(Debug, PartialEq, Eq)]
pub enum FenceOutcome {
    Clear,
    Blocked,
}

/// What a unit has shown of its ways.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fences {
    #[default]
    Unknown,
    Answered,
    /// It, or its silence, let a fence go unanswered when nothing else was.
    Ignored,
}

/// Ask `detour` before each request, call `handle_sent` with whatever is sent, `judge` each reply
/// that fits it, and end it with one of the other `handle_*` methods.
#[derive(Default)]
pub struct Ledger {
    owed: Vec<Owed>,
    /// How many requests have been sent.
    sent: u64,
    /// What each read got the last time.
    replies: HashMap<ModbusRequest, Vec<u8>>,
    /// The latest request that was answered, and its reply.
    previous: Option<(ModbusRequest, Vec<u8>)>,
    /// A request has had a reply that fits it, since the process started.
    has_replied: bool,
    /// The latest reply was the same as the one before it, and was taken because its registers had
    /// that value before. If it was a copy after all, the true one comes next.
    may_be_behind: bool,
    /// The fence that got the first reply, until the next request has ended.
    first_fence: Option<ModbusRequest>,
    /// The unit has been heard to send a reply twice.
    doubles: bool,
    fences: Fences,
    /// The latest fence whose silence was taken to mean that the unit ignores them.
    excused_fence: Option<ModbusRequest>,
    /// Fences in a row that have got no answer, with no repeat between them.
    ignored_fences: u8,
    signs_of_life: u8,
    /// How many it takes, as of the first.
    signs_needed: u8,
    /// Exceptions that have been passed over since a request was last answered.
    passed_over: u8,
}

impl Ledger {
    /// A process that has just ended may have left any of these reads unanswered.
    pub fn new(reads: impl IntoIterator<Item = ModbusRequest>) -> Self {
        let mut ledger = Self::default();
        for read in reads {
            ledger.owe(&read, Debt::Possible);
        }
        ledger
    }

    /// `None` if no reply that may still come could pass for this request's.
    pub fn detour(&self, request: &ModbusRequest) -> Option<Detour> {
        // Any other request would come after the fence that is unanswered, and need a fence of its
        // own.
        if self.fences == Fences::Answered && self.ignored_fences > 0 {
            return Some(Detour::Fence);
        }
        let obstacle = self.obstacle(request)?;
        let can_repeat =
            self.ignored_fences > 0 && !obstacle.is_write() && self.obstacle(obstacle).is_none();
        Some(if can_repeat {
            Detour::Repeat(obstacle.clone())
        } else {
            Detour::Fence
        })
    }

    /// A fence that gets no answer is asked until it does. One that has been answered and is still
    /// owed is spent.
    pub fn can_fence_with(&self, read: &ModbusRequest) -> bool {
        let is_spent = self
            .owed
            .iter()
            .any(|owed| owed.request == *read && owed.debt != Debt::Unanswered);
        self.obstacle(read).is_none() && !is_spent
    }

    /// A fence for when none of the unit's own reads will do. The device may well refuse it, which
    /// serves too.
    pub fn last_resort(&self, wanted: &ModbusRequest) -> ModbusRequest {
        let read = |count| ModbusRequest::Read {
            area: Area::Holding,
            start: 0,
            count,
        };
        (1..=MAX_REGISTERS)
            .map(read)
            .find(|read| read.shape() != wanted.shape() && self.can_fence_with(read))
            .unwrap_or(read(1))
    }

    /// Whether a fence will most likely be ignored, and need only outlast a reply that is on its
    /// way.
    pub fn expects_silence(&self, fence: &ModbusRequest) -> bool {
        self.fences == Fences::Ignored && self.is_precaution(fence)
    }

    /// A reply to an earlier sending of this very request may still come.
    pub fn is_owed(&self, request: &ModbusRequest) -> bool {
        self.owed.iter().any(|owed| owed.request == *request)
    }

    /// A request has gone unanswered, and nothing has shown since that its reply will not come.
    pub fn has_unanswered(&self) -> bool {
        self.owed.iter().any(|owed| owed.debt != Debt::Possible)
    }

    /// The line has been silent for longer than the unit takes to answer, so no reply is in the
    /// wake of the last.
    pub fn handle_pause(&mut self) {
        self.may_be_behind = false;
    }

    pub fn handle_sent(&mut self, request: &ModbusRequest, intent: Intent) {
        self.sent += 1;
        if let Some(owed) = self.owed.iter_mut().find(|owed| owed.request == *request) {
            owed.latest = self.sent;
            owed.repeats = owed.repeats.saturating_add(1);
        }
        if intent == Intent::Repeat {
            self.ignored_fences = 0;
        }
    }

    pub fn judge(&self, request: &ModbusRequest, intent: Intent, reply: &[u8]) -> Verdict {
        let is_copy = self.is_copy(request, reply);
        if request.is_refused_by(reply) {
            // Taking another's exception for a write's would report a control as refused that then
            // acts.
            let may_be_copy = is_copy && (self.doubles || request.is_write());
            let may_be_late = self.rivals(request, reply).next().is_some();
            if may_be_late && self.is_immune(request, reply) && self.passed_over < MAX_PASSED_OVER {
                return Verdict::Anothers;
            }
            return if may_be_copy || may_be_late {
                Verdict::OwnIfAlone
            } else {
                Verdict::Own
            };
        }
        // Registers often hold equal values. That is checked once, and again at each poll only if
        // the unit doubles.
        let is_news = self.is_news(request, reply);
        let may_be_copy = is_copy && (is_news || self.doubles);
        let may_be_displaced = self.may_be_behind && is_news && self.has_shape_of_previous(request);
        // An earlier process may have asked for anything at all.
        let may_be_inherited = !self.has_replied && intent == Intent::Wanted && !request.is_write();
        if may_be_copy || may_be_displaced || may_be_inherited {
            Verdict::Suspect
        } else {
            Verdict::Own
        }
    }

    pub fn handle_answered(&mut self, request: &ModbusRequest, intent: Intent, reply: &[u8]) {
        // Only the request after the first fence waits out an exception that may be the fence's.
        let mut may_be_the_fences = false;
        if let Some(fence) = self.first_fence.take() {
            self.owed
                .retain(|owed| owed.request != fence || owed.debt != Debt::Trailing);
            may_be_the_fences = fence.is_refused_by(reply);
        }
        // The reply is to the first request that it could be to, or to a later one. It says nothing
        // of those.
        let own = self.owed.iter().filter(|owed| owed.request == *request);
        let earliest = own
            .chain(self.rivals(request, reply))
            .map(|owed| owed.first)
            .min();
        let is_disputed = self.rivals(request, reply).next().is_some();
        self.owed
            .retain(|owed| earliest.is_some_and(|earliest| owed.latest >= earliest));
        if is_disputed {
            self.owe(request, Debt::Unanswered);
        }
        for owed in self
            .owed
            .iter_mut()
            .filter(|owed| owed.request == *request && owed.debt == Debt::Unanswered)
        {
            owed.debt = Debt::Trailing;
        }
        // Exceptions in a row are common, and so are taken. But if this one was a copy, the true
        // reply is still to come.
        if intent == Intent::Wanted && self.is_copy(request, reply) && self.is_news(request, reply)
        {
            self.owe(request, Debt::Possible);
        }
        if may_be_the_fences {
            self.owe(request, Debt::Possible);
        }
        self.note_life(intent, is_disputed);
        // The first reply may be to an earlier process's fence. This one's would then follow, and
        // if it is an exception it would fit any read.
        if intent == Intent::Fence && !self.has_replied {
            self.has_replied = true;
            self.owe(request, Debt::Trailing);
            self.first_fence = Some(request.clone());
            return;
        }
        self.may_be_behind = self.is_copy(request, reply)
            || self.may_be_behind && self.has_shape_of_previous(request);
        self.remember(request, reply);
    }

    /// The reply was not used, so the true one may still come. So may another copy of the one
    /// before.
    pub fn handle_suspect(&mut self, request: &ModbusRequest) {
        self.has_replied = true;
        self.may_be_behind = false;
        if let Some((earlier, _)) = self.previous.take() {
            self.owe(&earlier, Debt::Possible);
        }
        self.owe(request, Debt::Possible);
    }

    pub fn handle_unanswered(&mut self, request: &ModbusRequest) {
        self.owe(request, Debt::Unanswered);
    }

    pub fn handle_unanswered_fence(&mut self, fence: &ModbusRequest) -> FenceOutcome {
        // From a unit that is not known to answer fences, a reply that was only possible would have
        // come by now.
        let was_precaution = self.fences != Fences::Answered && self.is_precaution(fence);
        if was_precaution {
            self.fences = Fences::Ignored;
            self.excused_fence = Some(fence.clone());
        }
        let outcome = if was_precaution || self.has_shown_life() {
            self.clear();
            FenceOutcome::Clear
        } else {
            self.ignored_fences = self.ignored_fences.saturating_add(1);
            FenceOutcome::Blocked
        };
        if self.ignored_fences >= MAX_IGNORED_FENCES {
            self.fences = Fences::Unknown;
        }
        self.owe(fence, Debt::Unanswered);
        outcome
    }

    pub fn handle_anothers(&mut self) {
        self.passed_over = self.passed_over.saturating_add(1);
    }

    /// The unit has sent a reply that was not awaited.
    pub fn handle_stray(&mut self, reply: &[u8]) {
        // It does not count as the first reply: an earlier process may have left several.
        self.signs_of_life = 0;
        self.handle_passed_over(reply);
        let is_explained = self
            .owed
            .iter()
            .any(|owed| owed.debt != Debt::Possible && owed.request.admits(reply));
        self.doubles |= !is_explained;
        // If it is no copy, the reply that was taken before it may have been an older one too.
        let is_copy = self.previous.as_ref().is_some_and(|(_, its)| its == reply);
        self.may_be_behind |= !is_explained && !is_copy;
    }

    /// A reply has turned out not to be the outstanding request's. If it can only be the excused
    /// fence's, the unit was merely slow, and its silence at a fence must not be excused again.
    pub fn handle_passed_over(&mut self, reply: &[u8]) {
        let Some(fence) = &self.excused_fence else {
            return;
        };
        let may_be_anothers = fence.is_refused_by(reply) && !self.is_precaution(fence);
        if fence.admits(reply) && !may_be_anothers {
            self.excused_fence = None;
            self.fences = Fences::Answered;
        }
    }

    fn note_life(&mut self, intent: Intent, is_disputed: bool) {
        let is_disputed = is_disputed && intent == Intent::Fence;
        self.passed_over = 0;
        if intent == Intent::Fence {
            self.fences = Fences::Answered;
            self.ignored_fences = 0;
        }
        if self.owed.is_empty() {
            self.signs_of_life = 0;
        } else if intent == Intent::Repeat || is_disputed {
            if self.signs_of_life == 0 {
                let repeats = self.owed.iter().map(|owed| owed.repeats);
                let needed = repeats.fold(SIGNS_OF_LIFE, u8::saturating_add);
                self.signs_needed = needed.min(MAX_SIGNS_OF_LIFE);
            }
            self.signs_of_life = self.signs_of_life.saturating_add(1);
        }
        // Each of these exceptions was followed by a whole timeout of silence, so the requests that
        // they might have answered were lost.
        if is_disputed && self.has_shown_life() {
            self.clear();
        }
    }

    fn has_shown_life(&self) -> bool {
        self.signs_of_life >= self.signs_needed.max(SIGNS_OF_LIFE)
    }

    fn clear(&mut self) {
        self.owed.clear();
        self.previous = None;
        self.ignored_fences = 0;
        self.signs_of_life = 0;
    }

    fn remember(&mut self, request: &ModbusRequest, reply: &[u8]) {
        self.has_replied = true;
        if self.replies.len() == MAX_REQUESTS {
            self.replies.clear();
        }
        if !request.is_write() {
            self.replies.insert(request.clone(), reply.to_vec());
        }
        self.previous = Some((request.clone(), reply.to_vec()));
    }

    /// The other requests to which an exception may be the late answer.
    fn rivals(&self, request: &ModbusRequest, reply: &[u8]) -> impl Iterator<Item = &Owed> {
        self.owed.iter().filter(move |owed| {
            let other = &owed.request;
            owed.debt != Debt::Possible
                && other != request
                && other.is_refused_by(reply)
                && !self.is_immune(other, reply)
        })
    }

    /// Exceptions 1 to 3 find fault with the request itself, so a read that had data the last time
    /// does not get them.
    fn is_immune(&self, request: &ModbusRequest, exception: &[u8]) -> bool {
        let has_had_data = self
            .replies
            .get(request)
            .is_some_and(|last| !request.is_refused_by(last));
        has_had_data && matches!(exception, [_, 1..=3])
    }

    /// No request has gone unanswered, other than this fence.
    fn is_precaution(&self, fence: &ModbusRequest) -> bool {
        self.owed
            .iter()
            .all(|owed| owed.debt == Debt::Possible || owed.request == *fence)
    }

    fn is_news(&self, request: &ModbusRequest, reply: &[u8]) -> bool {
        self.replies.get(request).is_none_or(|last| last != reply)
    }

    fn is_copy(&self, request: &ModbusRequest, reply: &[u8]) -> bool {
        self.previous
            .as_ref()
            .is_some_and(|(earlier, its)| earlier != request && its == reply)
    }

    fn has_shape_of_previous(&self, request: &ModbusRequest) -> bool {
        self.previous
            .as_ref()
            .is_some_and(|(earlier, _)| earlier != request && earlier.shape() == request.shape())
    }

    /// A request whose reply may still come, and could pass for this one's.
    fn obstacle(&self, request: &ModbusRequest) -> Option<&ModbusRequest> {
        let shape = request.shape();
        // An earlier copy of a read gives the right registers. An earlier copy of a write says
        // nothing of this one.
        let is_in_the_way = |other: &&ModbusRequest| {
            other.shape() == shape && (*other != request || request.is_write())
        };
        self.owed
            .iter()
            .map(|owed| &owed.request)
            .find(is_in_the_way)
    }

    fn owe(&mut self, request: &ModbusRequest, debt: Debt) {
        match self.owed.iter_mut().find(|owed| owed.request == *request) {
            Some(owed) if debt == Debt::Unanswered => owed.debt = debt,
            Some(_) => {}
            None => self.owed.push(Owed {
                request: request.clone(),
                debt,
                first: self.sent,
                latest: self.sent,
                repeats: 0,
            }),
        }
        if self.owed.len() > MAX_REQUESTS {
            self.owed.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(start: u16, count: u16) -> ModbusRequest {
        ModbusRequest::Read {
            area: Area::Holding,
            start,
            count,
        }
    }

    #[test]
    fn an_exception_behind_an_inherited_reply_is_not_at_once_taken_for_the_next_read() {
        let mut ledger = Ledger::new([read(0, 1), read(100, 1)]);
        let fence = read(0, 2);
        ledger.handle_sent(&fence, Intent::Fence);
        ledger.handle_answered(&fence, Intent::Fence, &[3, 4, 0, 0, 0, 0]);

        let wanted = read(0, 1);
        assert_eq!(ledger.detour(&wanted), None);
        ledger.handle_sent(&wanted, Intent::Wanted);
        assert_eq!(
            ledger.judge(&wanted, Intent::Wanted, &[0x83, 2]),
            Verdict::OwnIfAlone
        );
        assert_eq!(
            ledger.judge(&wanted, Intent::Wanted, &[3, 2, 0, 7]),
            Verdict::Own
        );
    }

    #[test]
    fn a_unit_that_only_refuses_is_waited_for_once() {
        let mut ledger = Ledger::new([read(0, 1), read(100, 1)]);
        let refusal = [0x83, 0x0B];
        for (request, intent) in [(read(0, 2), Intent::Fence), (read(0, 1), Intent::Wanted)] {
            ledger.handle_sent(&request, intent);
            ledger.handle_answered(&request, intent, &refusal);
        }
        assert_eq!(
            ledger.judge(&read(0, 1), Intent::Wanted, &refusal),
            Verdict::Own
        );
        // The refusal may have been the fence's, with the read's own reply still to come.
        assert_eq!(ledger.detour(&read(100, 1)), Some(Detour::Fence));
    }

    #[test]
    fn a_unit_that_answers_a_fence_late_is_not_taken_to_ignore_them() {
        let mut ledger = Ledger::new([read(0, 1), read(100, 1)]);
        let fence = read(0, 2);
        ledger.handle_sent(&fence, Intent::Fence);
        assert_eq!(ledger.handle_unanswered_fence(&fence), FenceOutcome::Clear);
        ledger.handle_stray(&[3, 4, 0, 0, 0, 0]);
        ledger.handle_sent(&fence, Intent::Fence);
        assert_eq!(
            ledger.handle_unanswered_fence(&fence),
            FenceOutcome::Blocked
        );
    }

    #[test]
    fn nor_is_one_that_refuses_a_fence_late() {
        let mut ledger = Ledger::new([read(0, 1), read(100, 1)]);
        let fence = read(0, 2);
        ledger.handle_sent(&fence, Intent::Fence);
        assert_eq!(ledger.handle_unanswered_fence(&fence), FenceOutcome::Clear);
        ledger.handle_passed_over(&[0x83, 2]);
        ledger.handle_sent(&fence, Intent::Fence);
        assert_eq!(
            ledger.handle_unanswered_fence(&fence),
            FenceOutcome::Blocked
        );
    }
}
