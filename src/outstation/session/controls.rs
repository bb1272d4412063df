//! The session's share of a control: matching an operate with its select, and putting the statuses
//! in the response.

use std::time::Instant;

use super::Session;
use super::exchange::{Echo, Incoming, Reply, Selected};
use crate::outstation::job::ControlRequest;
use crate::protocol::app::{Control, Fragment, Function, Iin, RESPONSE_HEADER, Status};

impl Session {
    /// Starts the response, which echoes the request's objects. `controls` has each with the place
    /// of its status.
    pub(super) fn start_controls(
        &mut self,
        incoming: &Incoming,
        request: &Fragment<'_>,
        controls: Vec<(Control, usize)>,
        reply: &mut Reply,
    ) -> Result<ControlRequest, Iin> {
        let settings = &self.terms.settings;
        reply.fragment.extend_from_slice(request.objects);
        // A control whose status could not be told does not act.
        if reply.fragment.len() > settings.application.max_response.0 && !reply.is_silent {
            return Err(Iin::PARAMETER_ERROR);
        }
        let received = incoming.received.mono;
        let select = (request.function == Function::SELECT).then(|| Selected {
            sequence: request.control.sequence,
            objects: request.objects.to_vec(),
            expires: received + *settings.controls.select_timeout,
        });
        let status_offsets = controls
            .iter()
            .map(|(_, offset)| RESPONSE_HEADER + offset)
            .collect();
        reply.echo = Some(Box::new(Echo {
            status_offsets,
            select,
        }));
        let refusal = self.refuse_by_fault().or(self.refusal(request, received));
        // The control desk ends the select itself, once it has used it.
        self.selected = None;
        Ok(ControlRequest {
            function: request.function,
            master: incoming.source,
            controls: controls.into_iter().map(|(control, _)| control).collect(),
            refusal,
            received,
        })
    }

    pub(super) fn finish_controls(&mut self, echo: Echo, statuses: &[Status], is_orphaned: bool) {
        let Some(select) = echo.select else {
            for status in statuses {
                self.stats.controls.0[status.position()].increment();
            }
            return;
        };
        if statuses.iter().all(|&status| status == Status::SUCCESS) {
            self.selected = Some(select);
        }
        // The master was not told, so no operate will follow.
        if is_orphaned {
            self.cancel_select();
        }
    }

    pub(super) fn cancel_select(&mut self) {
        if self.selected.is_some() {
            tracing::debug!("the select is cancelled");
            self.selected = None;
            self.pending.deselect = true;
        }
    }

    fn refusal(&self, request: &Fragment<'_>, received: Instant) -> Option<Status> {
        if self.terms.read_only {
            return Some(Status::NOT_AUTHORIZED);
        }
        if request.function != Function::OPERATE {
            return None;
        }
        // An operate has the next sequence number after its select, and the very same objects.
        let matches = |select: &&Selected| {
            select.sequence.next() == request.control.sequence && select.objects == request.objects
        };
        match self.selected.as_ref().filter(matches) {
            None => Some(Status::NO_SELECT),
            Some(select) if received > select.expires => Some(Status::TIMEOUT),
            Some(_) => None,
        }
    }
}
