//! One end of a link: frames in and fragments out, and the reverse, with link confirms either way.

use std::collections::VecDeque;
use std::time::Instant;

use super::frame::{Address, Frame, LinkControl, LinkFunction, payload_limit, put_frame};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::named_enum;
use crate::protocol::transport::{Reassembler, SegmentHeader};

/// Fragments that may wait behind an unacknowledged frame.
const MAX_QUEUED_FRAGMENTS: usize = 4;

named_enum! {
    /// Which fragments are sent as confirmed data.
    ConfirmMode {
        Never = "never",
        MultiFrame = "multi_frame",
        Always = "always",
    }
}

#[derive(Clone, Copy, Debug)]
pub struct LinkOptions {
    pub is_master: bool,
    pub confirm: ConfirmMode,
    pub retries: usize,
    pub max_frame: usize,
    /// The largest fragment to receive.
    pub max_fragment: usize,
    /// Acknowledge the obsolete "reset user process".
    pub reset_user: bool,
}

/// A primary frame that the peer has yet to answer.
#[derive(Debug)]
struct Unanswered {
    function: LinkFunction,
    sent: Instant,
    retries: usize,
}

#[derive(Debug)]
pub struct Endpoint {
    options: LinkOptions,
    local: Address,
    remote: Address,
    /// The count bit that the peer's next confirmed frame must have; `None` until it resets the link.
    expected_bit: Option<bool>,
    /// The count bit of our next confirmed frame; `None` until we have reset the link.
    next_bit: Option<bool>,
    unanswered: Option<Unanswered>,
    queue: VecDeque<Vec<u8>>,
    /// How much of the front fragment has been acknowledged.
    offset: usize,
    sequence: u8,
    reassembler: Reassembler,
    out: Vec<u8>,
    frames_out: u64,
}

impl Endpoint {
    pub fn new(options: LinkOptions, local: Address, remote: Address) -> Self {
        Self {
            options,
            local,
            remote,
            expected_bit: None,
            next_bit: None,
            unanswered: None,
            queue: VecDeque::new(),
            offset: 0,
            sequence: 0,
            reassembler: Reassembler::default(),
            out: Vec::new(),
            frames_out: 0,
        }
    }

    /// Takes new options, and keeps the state of the link.
    pub fn set_options(&mut self, options: LinkOptions) {
        // A fragment that is partly sent cannot be cut up differently from here on.
        if self.is_sending() && options.max_frame != self.options.max_frame {
            let _ = self.fail();
        }
        self.options = options;
    }

    pub fn remote(&self) -> Address {
        self.remote
    }

    /// Takes a frame from the peer, and returns the fragment that it completes.
    pub fn handle_frame(
        &mut self,
        now: Instant,
        frame: &Frame,
    ) -> Result<Option<Vec<u8>>, DropReason> {
        if frame.control.sent_by_master() == self.options.is_master {
            return Err(DropReason::WrongDirection);
        }
        match frame.function().ok_or(DropReason::BadControl)? {
            LinkFunction::Reset => {
                self.expected_bit = Some(true);
                self.put_bare(LinkFunction::Ack);
            }
            LinkFunction::ResetUser if self.options.reset_user => self.put_bare(LinkFunction::Ack),
            LinkFunction::ResetUser => self.put_bare(LinkFunction::NotSupported),
            LinkFunction::RequestStatus => self.put_bare(LinkFunction::Status),
            LinkFunction::Test => self.acknowledge(frame.control)?,
            data @ (LinkFunction::ConfirmedData | LinkFunction::UnconfirmedData) => {
                if data == LinkFunction::ConfirmedData {
                    self.acknowledge(frame.control)?;
                }
                return self
                    .reassembler
                    .handle_segment(&frame.payload, self.options.max_fragment);
            }
            reply => self.handle_reply(now, reply, frame.control.flow_control())?,
        }
        Ok(None)
    }

    pub fn send(&mut self, now: Instant, fragment: &[u8]) -> Result<(), DropReason> {
        if !self.is_sending() && !self.wants_confirm(fragment) {
            self.put_unconfirmed(fragment);
        } else if self.queue.len() < MAX_QUEUED_FRAGMENTS {
            self.queue.push_back(fragment.to_vec());
            self.advance(now, 0);
        } else {
            return Err(DropReason::Backlog);
        }
        Ok(())
    }

    /// A fragment is still on its way, frame by acknowledged frame.
    pub fn is_sending(&self) -> bool {
        self.unanswered.is_some()
    }

    /// When the frame that awaits an answer was sent. The owner knows how long to allow for it.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.unanswered.as_ref().map(|frame| frame.sent)
    }

    /// The answer is overdue: sends the frame again, or fails once the retries are spent.
    pub fn handle_overdue(&mut self, now: Instant) -> Result<(), DropReason> {
        let Some(frame) = self.unanswered.take() else {
            return Ok(());
        };
        if frame.retries >= self.options.retries {
            return self.fail();
        }
        self.ask(now, frame.function, frame.retries + 1);
        Ok(())
    }

    pub fn has_output(&self) -> bool {
        !self.out.is_empty()
    }

    /// The octets to write, and the number of frames in them.
    pub fn poll_transmit(&mut self) -> Option<(Vec<u8>, u64)> {
        self.has_output().then(|| {
            (
                std::mem::take(&mut self.out),
                std::mem::take(&mut self.frames_out),
            )
        })
    }

    fn acknowledge(&mut self, control: LinkControl) -> Result<(), DropReason> {
        let Some(expected) = self.expected_bit else {
            self.put_bare(LinkFunction::Nack);
            return Err(DropReason::LinkNotReset);
        };
        self.put_bare(LinkFunction::Ack);
        if control.count_bit() != expected {
            return Err(DropReason::DuplicateFrame);
        }
        self.expected_bit = Some(!expected);
        Ok(())
    }

    fn handle_reply(
        &mut self,
        now: Instant,
        reply: LinkFunction,
        peer_full: bool,
    ) -> Result<(), DropReason> {
        use LinkFunction::{Ack, ConfirmedData, Nack, NotSupported, RequestStatus, Reset, Status};
        let asked = self
            .unanswered
            .as_ref()
            .map(|frame| (frame.function, frame.retries));
        let mut retries = 0;
        match (asked, reply) {
            (Some((Reset, spent)), Ack) => (self.next_bit, retries) = (Some(true), spent),
            (Some((ConfirmedData, _)), Ack) => {
                self.next_bit = self.next_bit.map(|bit| !bit);
                self.offset += self.segment_size();
                self.sequence = self.sequence.wrapping_add(1);
                if self
                    .queue
                    .front()
                    .is_none_or(|fragment| self.offset >= fragment.len())
                {
                    self.queue.pop_front();
                    self.offset = 0;
                }
            }
            (Some((RequestStatus, _)), Status) if !peer_full => {}
            (_, Status) => return Ok(()),
            // The peer has lost its state. One reset is owed even when no retries are configured.
            (Some((ConfirmedData, spent)), Nack) if spent <= self.options.retries => {
                (self.next_bit, retries) = (None, spent + 1);
            }
            (Some(_), Nack | NotSupported) => return self.fail(),
            _ => return Err(DropReason::UnexpectedReply),
        }
        self.unanswered = None;
        if peer_full && !self.queue.is_empty() {
            self.ask(now, RequestStatus, retries);
        } else {
            self.advance(now, retries);
        }
        Ok(())
    }

    fn advance(&mut self, now: Instant, retries: usize) {
        while self.unanswered.is_none() {
            let Some(fragment) = self.queue.front() else {
                return;
            };
            if self.wants_confirm(fragment) {
                let function = if self.next_bit.is_some() {
                    LinkFunction::ConfirmedData
                } else {
                    LinkFunction::Reset
                };
                self.ask(now, function, retries);
            } else if let Some(fragment) = self.queue.pop_front() {
                self.put_unconfirmed(&fragment);
            }
        }
    }

    fn ask(&mut self, now: Instant, function: LinkFunction, retries: usize) {
        self.unanswered = Some(Unanswered {
            function,
            sent: now,
            retries,
        });
        if function != LinkFunction::ConfirmedData {
            return self.put_bare(function);
        }
        if let Some(fragment) = self.queue.pop_front() {
            let control = LinkControl::new(
                self.options.is_master,
                function,
                self.next_bit == Some(true),
            );
            self.put_segment(control, &fragment, self.offset);
            self.queue.push_front(fragment);
        }
    }

    fn fail(&mut self) -> Result<(), DropReason> {
        (self.unanswered, self.next_bit, self.offset) = (None, None, 0);
        self.queue.clear();
        Err(DropReason::LinkFailed)
    }

    fn segment_size(&self) -> usize {
        payload_limit(self.options.max_frame) - 1
    }

    fn wants_confirm(&self, fragment: &[u8]) -> bool {
        match self.options.confirm {
            ConfirmMode::Never => false,
            ConfirmMode::MultiFrame => fragment.len() > self.segment_size(),
            ConfirmMode::Always => true,
        }
    }

    fn put_unconfirmed(&mut self, fragment: &[u8]) {
        let control =
            LinkControl::new(self.options.is_master, LinkFunction::UnconfirmedData, false);
        self.out.reserve(fragment.len() + fragment.len() / 5 + 16);
        for offset in (0..fragment.len()).step_by(self.segment_size()) {
            self.put_segment(control, fragment, offset);
            self.sequence = self.sequence.wrapping_add(1);
        }
    }

    fn put_segment(&mut self, control: LinkControl, fragment: &[u8], offset: usize) {
        let end = fragment.len().min(offset + self.segment_size());
        let header = SegmentHeader::new(offset == 0, end == fragment.len(), self.sequence);
        self.put(control, Some(header), &fragment[offset..end]);
    }

    fn put_bare(&mut self, function: LinkFunction) {
        self.put(
            LinkControl::new(self.options.is_master, function, false),
            None,
            &[],
        );
    }

    fn put(&mut self, control: LinkControl, header: Option<SegmentHeader>, data: &[u8]) {
        put_frame(
            &mut self.out,
            control,
            self.remote,
            self.local,
            header.map(|header| header.0),
            data,
        );
        self.frames_out += 1;
    }
}
