//! Controls on their way to a device, and the reading of its answer.

use std::time::{Duration, Instant};

use crate::protocol::app::{Control, Fragment, Function, Iin, Status};

/// Controls to send in one request, once or not at all.
#[derive(Clone, Debug)]
pub struct Order {
    pub function: Function,
    pub controls: Vec<Control>,
    /// Who is asking. An operate must come from the owner of the select.
    pub owner: (std::sync::Arc<str>, usize),
    /// It is not sent after this.
    pub send_by: Instant,
    /// After a select, how long polls wait so that the operate can follow it directly.
    pub hold: Duration,
}

impl Order {
    pub(super) fn body(&self) -> Vec<u8> {
        let mut body = Vec::new();
        self.controls.iter().for_each(|control| control.put(&mut body));
        body
    }

    pub fn all(&self, status: Status) -> Vec<Status> {
        vec![status; self.controls.len()]
    }

    /// The device's status for each control. One that it did not echo faithfully has not succeeded.
    pub(super) fn statuses(&self, response: &Fragment<'_>) -> Vec<Status> {
        let encoded = |control: &Control| {
            let mut bytes = Vec::new();
            control.put(&mut bytes);
            bytes
        };
        let objects = response.headers().map_while(Result::ok).flat_map(|header| header.objects());
        let mut echoes = objects
            .map(|object| object.command().map(|(command, status)| (Control { index: object.index, command }, status)));
        let unanswered =
            if response.iin.intersects(Iin::REQUEST_ERRORS) { Status::NOT_SUPPORTED } else { Status::DOWNSTREAM_FAIL };
        let status = |control| match echoes.next().flatten() {
            Some((echo, status)) if encoded(&echo) == encoded(control) => status,
            _ => unanswered,
        };
        self.controls.iter().map(status).collect()
    }
}
