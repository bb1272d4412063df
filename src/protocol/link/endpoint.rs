//! One end of a link: frames in and fragments out, and the reverse, with link confirms either way.

use std::collections::VecDeque;
use std::time::Instant;

use tracing::debug;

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
    /// The retries that have been spent on it.
    retries: usize,
}

/// One end of the link between two addresses, with the transport function on top.
///
/// Give it each frame from the peer with `handle_frame`, and each fragment for the peer with
/// `send`. Call `poll_transmit` after every such call, even one that failed: a frame that is
/// dropped may still be owed an answer.
///
/// It keeps no timer. While `waiting_since` gives a time, the owner decides when the answer is
/// late, and then calls `handle_overdue` and `poll_transmit`.
///
/// An error says why something was dropped, and the endpoint stays usable. After `LinkFailed`
/// every queued fragment is gone, and the next confirmed one starts with a reset.
#[derive(Debug)]
pub struct Endpoint {
    options: LinkOptions,
    local: Address,
    remote: Address,
    /// The count bit that the peer's next confirmed frame must have; `None` until it resets the
    /// link.
    expected_bit: Option<bool>,
    /// The count bit of our next confirmed frame; `None` until we have reset the link.
    next_bit: Option<bool>,
    unanswered: Option<Unanswered>,
    /// Fragments to send. Empty unless a frame is unanswered.
    queue: VecDeque<Vec<u8>>,
    /// How much of the front fragment has been acknowledged.
    offset: usize,
    /// The transport sequence number of the next segment.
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
            debug!(peer = %self.remote, "the frame size changed; dropping the queued fragments");
            self.abandon_queue();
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
        // The direction bit must be the other side's. A two-wire line may echo our own frames.
        if frame.control.sent_by_master() == self.options.is_master {
            return Err(DropReason::WrongDirection);
        }
        match frame.function().ok_or(DropReason::BadControl)? {
            LinkFunction::Reset => {
                // The first confirmed frame after a reset has its count bit set.
                self.expected_bit = Some(true);
                self.put_bare(LinkFunction::Ack);
            }
            LinkFunction::ResetUser if self.options.reset_user => self.put_bare(LinkFunction::Ack),
            LinkFunction::ResetUser => self.put_bare(LinkFunction::NotSupported),
            LinkFunction::RequestStatus => self.put_bare(LinkFunction::Status),
            LinkFunction::Test => self.acknowledge(frame.control)?,
            LinkFunction::ConfirmedData => {
                self.acknowledge(frame.control)?;
                return self.reassemble(frame);
            }
            LinkFunction::UnconfirmedData => return self.reassemble(frame),
            reply => self.handle_reply(now, reply, frame.control.flow_control())?,
        }
        Ok(None)
    }

    /// Sends a fragment, or queues it behind those that are still on their way.
    pub fn send(&mut self, now: Instant, fragment: &[u8]) -> Result<(), DropReason> {
        debug_assert!(self.is_sending() || self.queue.is_empty());
        if !self.is_sending() && !self.wants_confirm(fragment) {
            self.put_unconfirmed(fragment);
        } else if self.queue.len() < MAX_QUEUED_FRAGMENTS {
            self.queue.push_back(fragment.to_vec());
            self.advance(now, 0);
        } else {
            debug!(peer = %self.remote, "the link's queue is full; dropping a fragment");
            return Err(DropReason::Backlog);
        }
        Ok(())
    }

    /// Resets the link unless that has been done, or is under way. Fragments wait for the answer.
    pub fn ensure_reset(&mut self, now: Instant) {
        if self.next_bit.is_none() && !self.is_sending() {
            self.ask(now, LinkFunction::Reset, 0);
        }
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
        let Unanswered {
            function, retries, ..
        } = frame;
        if retries >= self.options.retries {
            debug!(peer = %self.remote, %function, retries, "no link answer; giving up");
            self.abandon_queue();
            return Err(DropReason::LinkFailed);
        }
        let retry = retries + 1;
        debug!(peer = %self.remote, %function, retry, "no link answer; sending the frame again");
        self.ask(now, function, retry);
        Ok(())
    }

    pub fn has_output(&self) -> bool {
        !self.out.is_empty()
    }

    /// The octets to write, and the number of frames in them.
    pub fn poll_transmit(&mut self) -> Option<(Vec<u8>, u64)> {
        if !self.has_output() {
            return None;
        }
        let octets = std::mem::take(&mut self.out);
        let frames = std::mem::take(&mut self.frames_out);
        Some((octets, frames))
    }

    fn reassemble(&mut self, frame: &Frame) -> Result<Option<Vec<u8>>, DropReason> {
        self.reassembler
            .handle_segment(&frame.payload, self.options.max_fragment)
    }

    /// Answers a frame that has a count bit. An error means that its data must not be used.
    fn acknowledge(&mut self, control: LinkControl) -> Result<(), DropReason> {
        // A device behind a terminal server cannot tell that the connection is new, and goes on
        // counting. Its master knows a repeat by the application's sequence number.
        if self.options.is_master {
            self.expected_bit.get_or_insert(control.count_bit());
        }
        // A count bit means nothing until the peer has reset the link.
        let Some(expected) = self.expected_bit else {
            self.put_bare(LinkFunction::Nack);
            return Err(DropReason::LinkNotReset);
        };
        // A repeat is acknowledged too, since it shows that our last acknowledgment was lost.
        self.put_bare(LinkFunction::Ack);
        if control.count_bit() != expected {
            return Err(DropReason::DuplicateFrame);
        }
        self.expected_bit = Some(!expected);
        Ok(())
    }

    /// Takes a secondary frame. `peer_full` is its flow control bit.
    fn handle_reply(
        &mut self,
        now: Instant,
        reply: LinkFunction,
        peer_full: bool,
    ) -> Result<(), DropReason> {
        use LinkFunction::{Ack, ConfirmedData, Nack, NotSupported, RequestStatus, Reset, Status};
        let asked = self.unanswered.as_ref().map(|frame| frame.function);
        let spent = self.unanswered.as_ref().map_or(0, |frame| frame.retries);
        // The retries that the next frame starts with.
        let retries = match (asked, reply) {
            // The count carries over, or a peer that takes resets and refuses data would never end.
            (Some(Reset), Ack) => {
                self.next_bit = Some(true);
                spent
            }
            (Some(ConfirmedData), Ack) => {
                self.finish_segment();
                0
            }
            (Some(RequestStatus), Status) if !peer_full => 0,
            // The peer is still full, or this answers a keep-alive.
            (_, Status) => return Ok(()),
            // The peer has lost its state. One reset is owed even when no retries are configured.
            (Some(ConfirmedData), Nack) if spent <= self.options.retries => {
                debug!(peer = %self.remote, "the peer refused a frame; resetting the link");
                self.next_bit = None;
                spent + 1
            }
            (Some(function), Nack | NotSupported) => {
                debug!(peer = %self.remote, %function, %reply, "a frame was refused; giving up");
                self.abandon_queue();
                return Err(DropReason::LinkFailed);
            }
            _ => return Err(DropReason::UnexpectedReply),
        };
        self.unanswered = None;
        // A peer that is full gets no data until its link status says that it has room.
        if peer_full && !self.queue.is_empty() {
            debug!(peer = %self.remote, "the peer is full; asking for its link status");
            self.ask(now, RequestStatus, retries);
        } else {
            self.advance(now, retries);
        }
        Ok(())
    }

    /// Moves past the segment that the peer has acknowledged.
    fn finish_segment(&mut self) {
        self.next_bit = self.next_bit.map(|bit| !bit);
        self.offset += self.segment_size();
        self.sequence = self.sequence.wrapping_add(1);
        let length = self.queue.front().map_or(0, Vec::len);
        if self.offset >= length {
            self.queue.pop_front();
            self.offset = 0;
        }
    }

    /// Sends from the queue until it is empty, or a frame needs an answer.
    fn advance(&mut self, now: Instant, retries: usize) {
        while self.unanswered.is_none() {
            let Some(fragment) = self.queue.front() else {
                return;
            };
            if self.wants_confirm(fragment) {
                // Confirmed data may go only on a link that we have reset.
                let function = match self.next_bit {
                    Some(_) => LinkFunction::ConfirmedData,
                    None => LinkFunction::Reset,
                };
                self.ask(now, function, retries);
            } else if let Some(fragment) = self.queue.pop_front() {
                // A reload may have turned confirms off part way through it. It goes again whole.
                self.offset = 0;
                self.put_unconfirmed(&fragment);
            }
        }
    }

    /// Sends a primary frame that the peer must answer.
    fn ask(&mut self, now: Instant, function: LinkFunction, retries: usize) {
        debug_assert!(self.unanswered.is_none(), "one frame at a time");
        self.unanswered = Some(Unanswered {
            function,
            sent: now,
            retries,
        });
        if function == LinkFunction::ConfirmedData {
            self.put_confirmed_segment();
        } else {
            self.put_bare(function);
        }
    }

    /// Forgets all that was to be sent. The peer's count bit is now unknown, so a reset comes next.
    pub fn abandon_queue(&mut self) {
        self.unanswered = None;
        self.next_bit = None;
        self.offset = 0;
        self.queue.clear();
    }

    /// The octets of a fragment that one frame carries.
    fn segment_size(&self) -> usize {
        payload_limit(self.options.max_frame) - SegmentHeader::SIZE
    }

    fn wants_confirm(&self, fragment: &[u8]) -> bool {
        match self.options.confirm {
            ConfirmMode::Never => false,
            ConfirmMode::MultiFrame => fragment.len() > self.segment_size(),
            ConfirmMode::Always => true,
        }
    }

    /// Writes the first segment that is not yet acknowledged. Its fragment stays in the queue.
    fn put_confirmed_segment(&mut self) {
        debug_assert!(self.next_bit.is_some() && !self.queue.is_empty());
        let Some(fragment) = self.queue.pop_front() else {
            return;
        };
        let count_bit = self.next_bit == Some(true);
        let control = LinkControl::new(
            self.options.is_master,
            LinkFunction::ConfirmedData,
            count_bit,
        );
        self.put_segment(control, &fragment, self.offset);
        self.queue.push_front(fragment);
    }

    fn put_unconfirmed(&mut self, fragment: &[u8]) {
        let control =
            LinkControl::new(self.options.is_master, LinkFunction::UnconfirmedData, false);
        // Headers and CRCs add about a fifth to full frames.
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
        let control = LinkControl::new(self.options.is_master, function, false);
        self.put(control, None, &[]);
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

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::protocol::link::{MAX_FRAME, Parser};
    use crate::protocol::seeded_cases;
    use LinkFunction::{Ack, ConfirmedData, Nack, Reset};

    const OPTIONS: LinkOptions = LinkOptions {
        is_master: false,
        confirm: ConfirmMode::Never,
        retries: 1,
        max_frame: MAX_FRAME,
        max_fragment: 2048,
        reset_user: false,
    };

    /// An outstation's end that has been given one fragment to send as confirmed data.
    fn sending(now: Instant) -> Endpoint {
        let options = LinkOptions {
            confirm: ConfirmMode::Always,
            ..OPTIONS
        };
        let mut endpoint = Endpoint::new(options, Address(10), Address(1));
        endpoint.send(now, b"fragment").unwrap();
        endpoint
    }

    fn reply(function: LinkFunction) -> Frame {
        Frame {
            control: LinkControl::new(true, function, false),
            destination: Address(10),
            source: Address(1),
            payload: Vec::new(),
        }
    }

    fn sent(endpoint: &mut Endpoint) -> Vec<Frame> {
        let (octets, _) = endpoint.poll_transmit().unwrap_or_default();
        let mut parser = Parser::default();
        parser.handle_bytes(&octets);
        let mut frames = Vec::new();
        while let Some(frame) = parser.poll_frame() {
            frames.push(frame.unwrap());
        }
        frames
    }

    fn functions_sent(endpoint: &mut Endpoint) -> Vec<LinkFunction> {
        sent(endpoint).iter().filter_map(Frame::function).collect()
    }

    #[test]
    fn an_unanswered_frame_is_repeated_until_the_retries_are_spent() {
        let now = Instant::now();
        let mut endpoint = sending(now);
        assert_eq!(functions_sent(&mut endpoint), [Reset]);
        endpoint.handle_frame(now, &reply(Ack)).unwrap();
        let first = sent(&mut endpoint);
        assert_eq!(first[0].function(), Some(ConfirmedData));

        assert_eq!(endpoint.handle_overdue(now), Ok(()));
        assert_eq!(sent(&mut endpoint), first);
        assert_eq!(endpoint.handle_overdue(now), Err(DropReason::LinkFailed));
        assert!(!endpoint.is_sending() && !endpoint.has_output());
    }

    #[test]
    fn confirms_that_are_turned_off_within_a_fragment_leave_the_next_one_whole() {
        let now = Instant::now();
        let confirming = LinkOptions {
            confirm: ConfirmMode::Always,
            ..OPTIONS
        };
        let mut endpoint = Endpoint::new(confirming, Address(10), Address(1));
        endpoint.send(now, &[0; 400]).unwrap();
        endpoint.handle_frame(now, &reply(Ack)).unwrap();
        endpoint.set_options(OPTIONS);
        endpoint.handle_frame(now, &reply(Ack)).unwrap();
        sent(&mut endpoint);

        endpoint.set_options(confirming);
        endpoint.send(now, b"next").unwrap();
        assert_eq!(&sent(&mut endpoint)[0].payload[1..], b"next");
    }

    #[test]
    fn a_peer_that_takes_resets_and_refuses_data_is_given_up() {
        let now = Instant::now();
        let mut endpoint = sending(now);
        for answer in [Ack, Nack, Ack, Nack, Ack] {
            endpoint.handle_frame(now, &reply(answer)).unwrap();
        }
        assert_eq!(
            functions_sent(&mut endpoint),
            [Reset, ConfirmedData].repeat(3)
        );
        assert_eq!(
            endpoint.handle_frame(now, &reply(Nack)),
            Err(DropReason::LinkFailed)
        );
    }

    proptest! {
        #![proptest_config(seeded_cases())]

        #[test]
        fn a_fragment_crosses_a_link_of_any_frame_size(
            fragment in vec(any::<u8>(), 1..=2048),
            max_frame in 28..=292usize,
        ) {
            let outstation = LinkOptions { max_frame, ..OPTIONS };
            let master = LinkOptions { is_master: true, ..outstation };
            let mut sender = Endpoint::new(outstation, Address(10), Address(1));
            let mut receiver = Endpoint::new(master, Address(1), Address(10));
            let now = Instant::now();
            sender.send(now, &fragment).unwrap();
            let frames = sent(&mut sender);
            prop_assert!(frames.iter().all(|frame| frame.encode().len() <= max_frame));
            let mut received = Vec::new();
            for frame in &frames {
                received.extend(receiver.handle_frame(now, frame).unwrap());
            }
            prop_assert_eq!(received, [fragment]);
        }
    }
}
