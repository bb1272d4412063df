//! Passes frames to the sessions, and carries out what the switchboard decides.

use std::time::Instant;

use actix::Addr;

use super::opening::DialAttempts;
use super::outlet::ConnectionInput;
use super::switchboard::{Addressee, SwitchboardOutput, check_from_master};
use super::trace::TraceDirection;
use super::{Channel, ConnectionId, Permit};
use crate::actors::session::{Attachment, SessionActor, SessionInput};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Frame, Probe};

impl Channel {
    pub(super) fn receive(
        &mut self,
        id: ConnectionId,
        frame: Frame,
        arrived: Instant,
        mut permit: Permit,
    ) {
        // The frame was on its way when the port was switched.
        if self.modbus.is_some() {
            return;
        }
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        if !connection.spoke {
            connection.spoke = true;
            self.attempts = DialAttempts::default();
        }
        self.stats.frames_received.increment();
        if !self.tracers.is_empty() {
            let peer = connection.peer.address;
            let bytes = frame.encode();
            self.trace(frame.destination, TraceDirection::Received, peer, &bytes);
        }
        let addressee = self.board.handle_frame(id, &frame);
        self.flush_board();
        let passed = match addressee {
            Ok(Addressee::Session(position)) => {
                let session = self.board.table().handle(position);
                session.do_send(SessionInput::Frame(frame, permit));
                return;
            }
            // An outstation that is on both channels of a route has heard it already.
            Ok(Addressee::Everyone) if self.echoes.has(arrived, &frame) => {
                Err(DropReason::WrongDirection)
            }
            Ok(Addressee::Everyone) => {
                let forwarded = self.forward(id, &frame, arrived, &mut permit);
                let heard = self.broadcast(id, &frame, permit);
                heard.or(forwarded)
            }
            Ok(Addressee::Stranger) => self.forward(id, &frame, arrived, &mut permit),
            Err(reason) => Err(reason),
        };
        if let Err(reason) = passed
            && let Some(connection) = self.connections.get(&id)
        {
            self.stats
                .discard(&self.plan.name, &connection.peer, reason, Some(&frame));
            self.close_if_spare(id);
        }
    }

    fn broadcast(&self, id: ConnectionId, frame: &Frame, permit: Permit) -> Result<(), DropReason> {
        check_from_master(frame)?;
        let connection = self.connections.get(&id).ok_or(DropReason::NoConnection)?;
        if frame.payload.is_empty() {
            return Err(DropReason::BadBroadcast);
        }
        let table = self.board.table();
        let audience: Vec<_> = table.audience(frame.source, &connection.peer).collect();
        let (last, others) = audience.split_last().ok_or(DropReason::UnknownAddress)?;
        for session in others {
            session.do_send(SessionInput::Frame(frame.clone(), None));
        }
        last.do_send(SessionInput::Frame(frame.clone(), permit));
        Ok(())
    }

    pub(super) fn flush_board(&mut self) {
        while let Some(output) = self.board.poll_output() {
            match output {
                SwitchboardOutput::Attach(session, id) => self.attach(&session, id),
                SwitchboardOutput::Detach(session, id) => session.do_send(SessionInput::Detach(id)),
                SwitchboardOutput::KeepAlive(id, probe) => self.keep_alive(id, probe),
                SwitchboardOutput::Vacated(id) => self.close_if_spare(id),
            }
        }
    }

    fn attach(&self, session: &Addr<SessionActor>, id: ConnectionId) {
        let Some(connection) = self.connections.get(&id) else {
            return;
        };
        session.do_send(SessionInput::Attach(Attachment {
            outlet: connection.outlet.clone(),
            turnaround: self.plan.wire.serial().map(|serial| serial.reply_delay),
        }));
    }

    fn keep_alive(&self, id: ConnectionId, probe: Probe) {
        // A serial line and a fixed UDP peer have no connection that it could usefully close.
        let wire = &self.plan.wire;
        if wire.serial().is_some() || (wire.is_datagram() && self.has_sole_peer()) {
            return;
        }
        if let Some(connection) = self.connections.get(&id) {
            let input = ConnectionInput::KeepAlive(Box::new(probe));
            connection.outlet.tell(input);
        }
    }
}
