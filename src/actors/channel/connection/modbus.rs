//! What a connection's task reads while its port speaks Modbus.

use std::io;
use std::time::Instant;

use super::ConnectionTask;
use crate::actors::channel::ChannelInput;
use crate::config::plan::ChannelPlan;
use crate::modbus::listener::RtuListener;
use crate::modbus::server::ServerRequest;
use crate::protocol::drop_reason::DropReason;

/// What has arrived and is not yet a request.
pub(super) enum ModbusInput {
    Tcp(Vec<u8>),
    Rtu(Box<RtuListener>),
}

impl ModbusInput {
    pub fn new(plan: &ChannelPlan, now: Instant) -> Self {
        let Some(line) = plan.wire.serial() else {
            return Self::Tcp(Vec::new());
        };
        let listener = RtuListener::new(line.baud, line.wire_time(1), plan.frame_timeout, now);
        Self::Rtu(Box::new(listener))
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        match self {
            Self::Tcp(pending) => pending.extend_from_slice(bytes),
            Self::Rtu(listener) => listener.handle_bytes(now, bytes),
        }
    }
}

impl ConnectionTask {
    pub(super) fn modbus_deadline(&self) -> Option<Instant> {
        match self.modbus.as_ref()? {
            ModbusInput::Tcp(pending) if pending.is_empty() => None,
            ModbusInput::Tcp(_) => Some(self.heard + self.setup.plan.frame_timeout),
            ModbusInput::Rtu(listener) => listener.deadline(),
        }
    }

    pub(super) async fn expire_modbus(&mut self, now: Instant) -> io::Result<()> {
        if self.modbus_deadline().is_none_or(|due| now < due) {
            return Ok(());
        }
        if let Some(ModbusInput::Tcp(pending)) = &mut self.modbus {
            pending.clear();
        }
        self.pass_modbus_requests(now).await
    }

    /// `now` is when the stream was last read: the line is not known to have been silent since.
    pub(super) async fn pass_modbus_requests(&mut self, now: Instant) -> io::Result<()> {
        while let Some(heard) = self.poll_modbus_request(now) {
            let request = match heard {
                Ok(request) => request,
                Err(reason) => {
                    self.discard(reason);
                    continue;
                }
            };
            self.setup.first_frame_by = None;
            let permit = self.permit().await?;
            let outlet = &self.setup.outlet;
            outlet
                .channel
                .do_send(ChannelInput::Modbus(outlet.id, request, permit));
        }
        Ok(())
    }

    fn poll_modbus_request(&mut self, now: Instant) -> Option<Result<ServerRequest, DropReason>> {
        match self.modbus.as_mut()? {
            ModbusInput::Tcp(pending) => ServerRequest::take_tcp(pending).map(Ok),
            ModbusInput::Rtu(listener) => listener.poll_request(now),
        }
    }
}
