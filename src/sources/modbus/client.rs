//! One request at a time on a Modbus line, and the reply that can only be its answer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::echo::Echo;
use super::ledger::{FenceOutcome, Intent, Ledger, Verdict};
use super::request::{Fault, ModbusRequest};
use crate::modbus::framing::{self, Adu, OutOfStep};
use crate::wires::Serial;

/// RTU frames are told apart by three and a half characters of silence, and by no less than this.
const LEAST_GAP: Duration = Duration::from_millis(2);
/// A gateway may pour out what it has kept as soon as it is connected to.
const SETTLE_AFTER_OPEN: Duration = Duration::from_millis(50);
/// A reply that is on its way comes within this many times the longest that any has taken.
const LATENCY_MARGIN: u32 = 2;
/// The octets of a request and a reply, other than their data.
const OVERHEAD: usize = 16;
/// How much of what follows a request is kept, to say what was wrong with it.
const MAX_KEPT: usize = 512;

pub struct Transaction {
    pub unit: u8,
    pub request: ModbusRequest,
    pub intent: Intent,
    pub timeout: Duration,
}

/// How a call ended.
pub enum Ending {
    /// The request admits this reply.
    Reply(Vec<u8>),
    /// Nothing can be concluded, and nothing has failed.
    TryAgain,
    Failed(Fault),
}

enum Heard {
    Nothing,
    /// Octets, but no reply that fits.
    Other,
    /// An exception that is taken if nothing better comes in time.
    Fallback(Vec<u8>),
    /// A reply that is taken once the line has fallen silent.
    Candidate(Vec<u8>),
    /// Replies that fit and disagree, or one that may be a copy.
    Doubtful,
}

struct Outstanding {
    call: Transaction,
    sent: Instant,
    due: Instant,
    heard: Heard,
    /// What has arrived since, on an RTU line.
    octets: Vec<u8>,
    /// A whole reply has come from this unit, which was not asked.
    other_unit: Option<u8>,
}

/// Call `start` when no call is outstanding and `ready_at` has passed, and send what it returns.
/// Then feed it with `handle_bytes`, and call `poll_ending` after each and by `deadline`.
pub(super) struct Client {
    /// Replies that were damaged or did not match.
    pub bad_replies: u64,
    pub echo: Echo,
    /// A ledger for each unit; `None` for Modbus TCP, whose replies name their transaction.
    ledgers: Option<HashMap<u8, Ledger>>,
    serial: Option<Serial>,
    transaction: u16,
    buffer: Vec<u8>,
    /// Until when the line must stay silent before the next request.
    silent_at: Option<Instant>,
    /// The longest that an RTU reply has taken; `None` before the first.
    latency: Option<Duration>,
    outstanding: Option<Outstanding>,
    is_out_of_step: bool,
    /// No reply has begun on this connection.
    is_fresh: bool,
}

impl Client {
    pub fn new(rtu: bool, serial: Option<Serial>) -> Self {
        Self {
            bad_replies: 0,
            echo: Echo::default(),
            ledgers: rtu.then(HashMap::new),
            serial,
            transaction: 0,
            buffer: Vec::new(),
            silent_at: None,
            latency: None,
            outstanding: None,
            is_out_of_step: false,
            is_fresh: true,
        }
    }

    /// An RTU unit's ledger, which starts from these reads if it is new.
    pub fn ledger(
        &mut self,
        unit: u8,
        reads: impl IntoIterator<Item = ModbusRequest>,
    ) -> Option<&Ledger> {
        Some(
            self.ledgers
                .as_mut()?
                .entry(unit)
                .or_insert_with(|| Ledger::new(reads)),
        )
    }

    pub fn handle_opened(&mut self, now: Instant) {
        self.buffer.clear();
        self.is_out_of_step = false;
        self.is_fresh = true;
        self.silent_at = self
            .ledgers
            .is_some()
            .then(|| now + SETTLE_AFTER_OPEN.max(self.gap()));
    }

    /// The wire must be opened afresh before it can be followed again.
    pub fn is_out_of_step(&self) -> bool {
        self.is_out_of_step
    }

    pub fn ready_at(&self) -> Option<Instant> {
        self.silent_at
    }

    /// The unit whose read has had no answer at all.
    pub fn silent_unit(&self) -> Option<u8> {
        let Outstanding { call, heard, .. } = self.outstanding.as_ref()?;
        (matches!(heard, Heard::Nothing) && !call.request.is_write()).then_some(call.unit)
    }

    /// Returns the frame to send.
    pub fn start(&mut self, now: Instant, call: Transaction) -> Vec<u8> {
        debug_assert!(
            self.outstanding.is_none(),
            "one request is outstanding at a time"
        );
        tracing::debug!(unit = call.unit, request = ?call.request, intent = ?call.intent, "request");
        let pdu = call.request.pdu();
        let mut timeout = call.timeout;
        let frame = if let Some(ledgers) = &mut self.ledgers {
            let ledger = ledgers.entry(call.unit).or_default();
            let wake = self.latency.map_or(timeout, |latency| {
                (LATENCY_MARGIN * latency + SETTLE_AFTER_OPEN).min(timeout)
            });
            if self
                .silent_at
                .is_some_and(|silent_at| silent_at + wake < now)
            {
                ledger.handle_pause();
            }
            if call.intent == Intent::Fence && ledger.expects_silence(&call.request) {
                timeout = wake;
            }
            ledger.handle_sent(&call.request, call.intent);
            // What came before the request cannot be its answer.
            self.buffer.clear();
            framing::rtu_frame(call.unit, &pdu)
        } else {
            self.transaction = self.transaction.wrapping_add(1);
            framing::tcp_frame(self.transaction, call.unit, &pdu)
        };
        let octets = OVERHEAD + pdu.len() + call.request.shape().length;
        let on_wire = self
            .serial
            .as_ref()
            .map_or(Duration::ZERO, |serial| serial.wire_time(octets));
        self.echo.handle_sent(&frame, call.request.is_write());
        self.outstanding = Some(Outstanding {
            sent: now,
            due: now + timeout + on_wire,
            call,
            heard: Heard::Nothing,
            octets: Vec::new(),
            other_unit: None,
        });
        frame
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        let bytes = &self.echo.filter(bytes)[..];
        if bytes.is_empty() {
            return;
        }
        if let Some(Outstanding { heard, octets, .. }) = &mut self.outstanding {
            if matches!(heard, Heard::Nothing) {
                *heard = Heard::Other;
            }
            if self.ledgers.is_some() && octets.len() < MAX_KEPT {
                octets.extend_from_slice(bytes);
            }
        }
        if self.is_out_of_step {
            return;
        }
        self.buffer.extend_from_slice(bytes);
        if self.ledgers.is_some() {
            self.silent_at = self.silent_at.max(Some(now + self.gap()));
            self.take_rtu_replies(now);
        } else {
            self.take_tcp_replies();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let outstanding = self.outstanding.as_ref()?;
        Some(match (&outstanding.heard, self.silent_at) {
            (Heard::Candidate(_) | Heard::Doubtful, Some(silent_at)) => {
                silent_at.min(outstanding.due)
            }
            _ => outstanding.due,
        })
    }

    pub fn poll_ending(&mut self, now: Instant) -> Option<(Transaction, Ending)> {
        let has_tcp_reply = self.ledgers.is_none()
            && matches!(self.outstanding.as_ref()?.heard, Heard::Candidate(_));
        if !has_tcp_reply && !self.is_out_of_step && now < self.deadline()? {
            return None;
        }
        self.conclude()
    }

    /// Ends the outstanding call now, with this fault unless its reply has come.
    pub fn finish(&mut self, fault: Fault) -> Option<(Transaction, Ending)> {
        match self.outstanding.as_ref()?.heard {
            Heard::Nothing | Heard::Other => Some((self.abandon()?, Ending::Failed(fault))),
            Heard::Candidate(_) | Heard::Fallback(_) | Heard::Doubtful => self.conclude(),
        }
    }

    fn conclude(&mut self) -> Option<(Transaction, Ending)> {
        let is_tcp = self.ledgers.is_none();
        let Outstanding {
            call,
            heard,
            octets,
            other_unit,
            ..
        } = self.outstanding.take()?;
        let ledger = self
            .ledgers
            .as_mut()
            .map(|ledgers| ledgers.entry(call.unit).or_default());
        let ending = match heard {
            // The write may yet be answered, and act, so the exception is not reported as its
            // refusal.
            Heard::Fallback(_)
                if call.request.is_write()
                    && ledger
                        .as_ref()
                        .is_some_and(|ledger| ledger.has_unanswered()) =>
            {
                unanswered(ledger, &call, Fault::Timeout)
            }
            Heard::Candidate(reply) | Heard::Fallback(reply) => {
                if let Some(ledger) = ledger {
                    ledger.handle_answered(&call.request, call.intent, &reply);
                }
                Ending::Reply(reply)
            }
            Heard::Doubtful => {
                tracing::debug!(
                    unit = call.unit,
                    "a reply may be another request's, and is not used"
                );
                if let Some(ledger) = ledger {
                    ledger.handle_suspect(&call.request);
                }
                Ending::TryAgain
            }
            Heard::Nothing => unanswered(ledger, &call, Fault::Timeout),
            Heard::Other => {
                self.bad_replies += 1;
                // On TCP, what is left of a broken reply would be taken for the start of the next.
                self.is_out_of_step = is_tcp;
                if let Some(unit) = other_unit {
                    unanswered(ledger, &call, Fault::OtherUnit(unit))
                } else if framing::has_bad_crc(&octets, call.unit, call.request.function()) {
                    unanswered(ledger, &call, Fault::BadCrc)
                } else {
                    unanswered(ledger, &call, Fault::BadReply)
                }
            }
        };
        match &ending {
            Ending::Reply(reply) => {
                let exception = reply.get(1).filter(|_| call.request.is_refused_by(reply));
                tracing::debug!(unit = call.unit, exception, "reply");
            }
            Ending::Failed(fault) => tracing::debug!(unit = call.unit, %fault, "no reply"),
            Ending::TryAgain => {
                tracing::debug!(unit = call.unit, "the request ended with no result")
            }
        }
        Some((call, ending))
    }

    /// Stops waiting for the outstanding call, whose reply may yet come.
    pub fn abandon(&mut self) -> Option<Transaction> {
        let call = self.outstanding.take()?.call;
        if let Some(ledgers) = &mut self.ledgers {
            ledgers
                .entry(call.unit)
                .or_default()
                .handle_unanswered(&call.request);
        }
        Some(call)
    }

    fn gap(&self) -> Duration {
        let of_serial = self
            .serial
            .as_ref()
            .map(|serial| serial.wire_time(4).max(serial.reply_delay));
        of_serial.unwrap_or_default().max(LEAST_GAP)
    }

    /// A modem may send its name before the device's first reply.
    fn skip_greeting(&mut self) {
        let [high, low] = self.transaction.to_be_bytes();
        let head = [high, low, 0, 0];
        let found = self
            .buffer
            .windows(head.len())
            .position(|part| part == head);
        // The last octets may be the start of the reply.
        let start = found.unwrap_or(self.buffer.len().saturating_sub(head.len() - 1));
        self.buffer.drain(..start);
        self.is_fresh = found.is_none();
    }

    fn take_tcp_replies(&mut self) {
        if self.is_fresh {
            self.skip_greeting();
        }
        while !self.is_fresh {
            let adu = match framing::take_tcp(&mut self.buffer) {
                Ok(Some(adu)) => adu,
                Ok(None) => return,
                Err(OutOfStep) => {
                    self.is_out_of_step = true;
                    return;
                }
            };
            match self
                .outstanding
                .as_mut()
                .filter(|_| adu.transaction == self.transaction)
            {
                Some(outstanding) if outstanding.call.admits(&adu) => {
                    outstanding.heard = Heard::Candidate(adu.pdu)
                }
                Some(outstanding) => {
                    outstanding.pass_over(&adu);
                    self.is_out_of_step = true;
                }
                // The late answer to a request that was given up, or a copy.
                None => self.bad_replies += 1,
            }
        }
    }

    fn take_rtu_replies(&mut self, now: Instant) {
        let Some(ledgers) = &mut self.ledgers else {
            return;
        };
        loop {
            let awaited = self
                .outstanding
                .as_ref()
                .map(|outstanding| &outstanding.call);
            let is_awaited = |adu: &Adu| awaited.is_some_and(|call| call.admits(adu));
            let Some(adu) = framing::take_rtu(&mut self.buffer, is_awaited) else {
                return;
            };
            let ledger = ledgers.get_mut(&adu.unit);
            match (
                self.outstanding
                    .as_mut()
                    .filter(|outstanding| outstanding.call.admits(&adu)),
                ledger,
            ) {
                (Some(outstanding), Some(ledger)) => {
                    self.latency = self.latency.max(Some(now - outstanding.sent));
                    outstanding.hear(ledger, adu.pdu);
                }
                (_, ledger) => {
                    if let Some(outstanding) = &mut self.outstanding {
                        outstanding.pass_over(&adu);
                    }
                    tracing::debug!(unit = adu.unit, "passed over a reply to another request");
                    self.bad_replies += 1;
                    if let Some(ledger) = ledger {
                        ledger.handle_stray(&adu.pdu);
                    }
                }
            }
        }
    }
}

impl Transaction {
    fn admits(&self, adu: &Adu) -> bool {
        adu.unit == self.unit && self.request.admits(&adu.pdu)
    }
}

impl Outstanding {
    /// Takes a reply that does not fit the request.
    fn pass_over(&mut self, adu: &Adu) {
        if adu.unit != self.call.unit {
            self.other_unit = Some(adu.unit);
        } else if matches!(self.heard, Heard::Candidate(_)) {
            // A unit answers in order, so a reply with another behind it is an older one.
            self.heard = Heard::Doubtful;
        }
    }

    /// Takes an RTU reply that fits the request.
    fn hear(&mut self, ledger: &mut Ledger, reply: Vec<u8>) {
        let verdict = ledger.judge(&self.call.request, self.call.intent, &reply);
        // Data behind an exception shows that the exception was another request's.
        if let Heard::Fallback(exception) = &self.heard
            && !self.call.request.is_refused_by(&reply)
        {
            ledger.handle_passed_over(exception);
        }
        match (&self.heard, verdict) {
            (_, Verdict::Anothers) => ledger.handle_anothers(),
            (Heard::Doubtful, _) => ledger.handle_stray(&reply),
            (Heard::Candidate(first), _) => {
                ledger.handle_stray(&reply);
                if *first != reply {
                    self.heard = Heard::Doubtful;
                }
            }
            (_, Verdict::Own) => self.heard = Heard::Candidate(reply),
            (_, Verdict::OwnIfAlone) => self.heard = Heard::Fallback(reply),
            (_, Verdict::Suspect) => self.heard = Heard::Doubtful,
        }
    }
}

fn unanswered(ledger: Option<&mut Ledger>, call: &Transaction, fault: Fault) -> Ending {
    match ledger {
        Some(ledger) if call.intent == Intent::Fence => {
            match ledger.handle_unanswered_fence(&call.request) {
                FenceOutcome::Clear => return Ending::TryAgain,
                FenceOutcome::Blocked => {}
            }
        }
        Some(ledger) => ledger.handle_unanswered(&call.request),
        None => {}
    }
    Ending::Failed(fault)
}
