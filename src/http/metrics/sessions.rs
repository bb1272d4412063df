//! The metrics of sessions, for each one or summed by outstation or host.

use super::family::{Exposition, Group, SeriesKind::*};
use crate::actors::directory::{Fleet, OutstationHandle};
use crate::config::plan::Detail;
use crate::outstation::faults::FaultKind;
use crate::outstation::stats::{FaultCounts, RESPONSE_BUCKETS, SessionStats};
use crate::protocol::app::{Function, Status};
use crate::protocol::drop_reason::DropReason;

fn stats(outstation: &OutstationHandle) -> impl Iterator<Item = &SessionStats> {
    outstation.sessions.iter().map(|session| &*session.stats)
}

fn groups(fleet: &Fleet) -> Vec<Group<'_, SessionStats>> {
    if fleet.plan.detail == Detail::Host {
        let all = fleet
            .each_outstation()
            .flat_map(|outstation| stats(outstation));
        return vec![(Vec::new(), all.collect())];
    }
    let mut groups = Vec::new();
    for outstation in fleet.each_outstation() {
        let name = ("outstation", &**outstation.plan.name());
        if fleet.plan.detail == Detail::Outstation {
            groups.push((vec![name], stats(outstation).collect()));
            continue;
        }
        for (master, stats) in outstation.plan.masters.iter().zip(stats(outstation)) {
            groups.push((vec![name, ("master", &*master.label)], vec![stats]));
        }
    }
    groups
}

/// The names of a code's known values, and one for all the rest.
fn labels<T>(named: impl IntoIterator<Item = (T, &'static str)>) -> Vec<&'static str> {
    named
        .into_iter()
        .map(|(_, name)| name)
        .chain(["other"])
        .collect()
}

/// Only a session that has allowed faults has these series.
fn write_faults(out: &mut Exposition, groups: &[Group<'_, SessionStats>]) {
    let mut struck: Vec<Group<'_, FaultCounts>> = Vec::new();
    for (labels, sessions) in groups {
        let counts = sessions.iter().filter_map(|stats| stats.faults.get());
        let counts: Vec<_> = counts.map(|counts| &**counts).collect();
        if !counts.is_empty() {
            struck.push((labels.clone(), counts));
        }
    }
    out.of(&struck).split(
        "dnp3_faults_total",
        "Faults on demand that have struck.",
        ("kind", &FaultKind::ALL.map(FaultKind::name)),
        "drop",
        |counts| &counts.0,
    );
}

pub fn write(out: &mut Exposition, fleet: &Fleet) {
    let groups = groups(fleet);
    write_faults(out, &groups);
    let mut out = out.of(&groups);
    out.sum(
        Counter,
        "dnp3_link_retries_total",
        "Link frames sent again.",
        |stats| stats.link_retries.get(),
    );
    out.sum(
        Counter,
        "dnp3_unsolicited_retries_total",
        "Unsolicited responses sent again.",
        |stats| stats.unsolicited_retries.get(),
    );
    out.sum(
        Counter,
        "dnp3_event_overflows_total",
        "Events that this master lost.",
        |stats| stats.event_overflows.get(),
    );
    out.sum(
        Counter,
        "dnp3_confirms_total",
        "Application confirms accepted.",
        |stats| stats.confirms.get(),
    );
    out.sum(
        Counter,
        "dnp3_confirm_timeouts_total",
        "Application confirms that never came.",
        |stats| stats.confirm_timeouts.get(),
    );
    out.sum(
        Counter,
        "dnp3_frames_received_total",
        "Link frames received.",
        |stats| stats.frames_received.get(),
    );
    out.sum(
        Counter,
        "dnp3_frames_sent_total",
        "Link frames sent.",
        |stats| stats.frames_sent.get(),
    );
    out.sum(
        Counter,
        "dnp3_unsolicited_responses_total",
        "Unsolicited responses sent for the first time.",
        |stats| stats.unsolicited_responses.get(),
    );
    out.sum(
        Counter,
        "dnp3_request_errors_total",
        "Requests answered with an error indication.",
        |stats| stats.request_errors.get(),
    );
    out.sum(
        Counter,
        "dnp3_repeated_requests_total",
        "Requests that got the stored response and did not act again.",
        |stats| stats.repeats.get(),
    );
    out.sum(
        Counter,
        "dnp3_events_confirmed_total",
        "Events that this master confirmed.",
        |stats| stats.events_confirmed.get(),
    );
    out.sum(
        Gauge,
        "dnp3_session_connected",
        "Sessions that have a connection.",
        |stats| stats.connected.get(),
    );
    out.sum(
        Gauge,
        "dnp3_event_queue_depth",
        "Events waiting for this master.",
        |stats| stats.events_queued.get(),
    );
    out.most(
        "dnp3_event_queue_fill_ratio",
        "How full the fullest event buffer is, from 0 to 1.",
        |stats| stats.queue_fill.get(),
    );
    out.most(
        "dnp3_last_request_timestamp_seconds",
        "When the latest request came; 0 if none has.",
        |stats| stats.last_request_time.get(),
    );
    let functions = labels(Function::NAMED);
    let statuses = labels(Status::NAMED);
    let reasons = DropReason::ALL.map(DropReason::name);
    out.split(
        "dnp3_requests_total",
        "Requests received.",
        ("function", &functions),
        "read",
        |stats| &stats.requests.0,
    );
    out.split(
        "dnp3_controls_total",
        "Attempts to operate an output.",
        ("status", &statuses),
        "success",
        |stats| &stats.controls.0,
    );
    out.split(
        "dnp3_session_drops_total",
        "Frames and fragments that a session dropped.",
        ("reason", &reasons),
        "unexpected_confirm",
        |stats| &stats.drops.0,
    );
    let help = "Time from a request's arrival to its response.";
    out.histogram("dnp3_response_seconds", help, &RESPONSE_BUCKETS, |stats| {
        (&stats.response_buckets.0, stats.response_micros.get())
    });
}
