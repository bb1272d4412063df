//! A port that an output has switched to Modbus.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::outlet::ConnectionInput;
use super::{Channel, ConnectionId, Outgoing, Permit};
use crate::actors::points::PointsInput;
use crate::modbus::server::ServerRequest;
use crate::protocol::link::Address;

/// The unit identifiers that a device on an RTU line can have.
const UNITS: RangeInclusive<u16> = 1..=247;
/// For an outstation whose link address is not among them.
const FALLBACK_UNIT: u16 = 1;

impl Channel {
    /// Switches every connection, present and future, to Modbus for this outstation.
    pub(super) fn switch_to_modbus(&mut self, outstation: Arc<str>) {
        tracing::info!(channel = &*self.plan.name, "the port now speaks Modbus");
        self.stats.modbus.set(1);
        self.modbus = Some(outstation);
        for connection in self.connections.values() {
            connection.outlet.tell(ConnectionInput::SpeakModbus);
        }
        self.board.handle_suspend();
        self.flush_board();
    }

    pub(super) fn switch_to_dnp3(&mut self) {
        tracing::info!(channel = &*self.plan.name, "the port now speaks DNP3");
        self.stats.modbus.set(0);
        self.modbus = None;
        for connection in self.connections.values() {
            connection.outlet.tell(ConnectionInput::SpeakDnp3);
        }
        self.board.handle_resume();
        self.flush_board();
    }

    pub(super) fn serve_modbus(
        &mut self,
        id: ConnectionId,
        request: ServerRequest,
        permit: Permit,
    ) {
        let fleet = self.shared.fleet();
        let name = self.modbus.as_ref();
        let Some(outstation) = name.and_then(|name| fleet.outstations.get(name)) else {
            return;
        };
        let Some(connection) = self.connections.get(&id) else {
            return;
        };
        if !self.board.table().admits(&connection.peer) {
            return;
        }
        // Other devices may share a serial line. Over a network, any unit is answered.
        let source = outstation.plan.address;
        if self.plan.wire.serial().is_some() && u16::from(request.unit) != unit_of(source) {
            return;
        }
        let outlet = connection.outlet.clone();
        let returns_to_dnp3 = request.returns_to_dnp3();
        let answer = PointsInput::Inspect(Box::new(move |database| {
            outlet.write(Outgoing {
                bytes: request.answer(database.table(), database.values()),
                asked: true,
                source,
                sender: None,
            });
            // Only now may the connection pass on another request in this one's place.
            drop(permit);
        }));
        outstation.points.do_send(answer);
        if returns_to_dnp3 {
            self.switch_to_dnp3();
        }
    }
}

fn unit_of(outstation: Address) -> u16 {
    if UNITS.contains(&outstation.0) {
        outstation.0
    } else {
        FALLBACK_UNIT
    }
}
