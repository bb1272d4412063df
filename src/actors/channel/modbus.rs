//! A port that an output has switched to Modbus.

use std::sync::Arc;

use super::outlet::Command;
use super::{Channel, ConnectionId, Outgoing, Permit};
use crate::actors::points::PointsInput;
use crate::actors::session::SessionInput;
use crate::modbus::server::Request;

/// The highest unit identifier on an RTU line.
const MAX_UNIT: u16 = 247;

impl Channel {
    /// Switches every connection, present and future, to Modbus for this outstation; `None` for DNP3 again.
    pub(super) fn set_modbus(&mut self, outstation: Option<Arc<str>>) {
        let on = outstation.is_some();
        tracing::info!(
            channel = &*self.plan.name,
            "the port now speaks {}",
            if on { "Modbus" } else { "DNP3" }
        );
        self.stats.modbus.set(on.into());
        self.modbus = outstation;
        for (id, connection) in &mut self.connections {
            connection.outlet.command(Command::Modbus(on));
            for position in std::mem::take(&mut connection.seats) {
                let seat = &mut self.board.seats[position];
                seat.connection = None;
                seat.session.do_send(SessionInput::Detach(*id));
            }
        }
        self.adopt_orphans();
    }

    pub(super) fn serve_modbus(&mut self, id: ConnectionId, request: Request, permit: Permit) {
        let fleet = self.shared.fleet();
        let (Some(outstation), Some(connection)) = (
            self.modbus
                .as_ref()
                .and_then(|name| fleet.outstations.get(name)),
            self.connections.get(&id),
        ) else {
            return;
        };
        let source = outstation.plan.address;
        let unit = if (1..=MAX_UNIT).contains(&source.0) {
            source.0
        } else {
            1
        };
        let admitted = self
            .board
            .seats
            .iter()
            .any(|seat| seat.master().admission.admits(&connection.peer));
        if !admitted || self.plan.wire.serial().is_some() && u16::from(request.unit) != unit {
            return;
        }
        let (outlet, back) = (connection.outlet.clone(), request.returns_to_dnp3());
        outstation
            .points
            .do_send(PointsInput::Inspect(Box::new(move |database| {
                let bytes = request.answer(database.table(), database.values());
                outlet.write(Outgoing {
                    bytes,
                    asked: true,
                    source,
                    sender: None,
                });
                drop(permit);
            })));
        if back {
            self.set_modbus(None);
        }
    }
}
