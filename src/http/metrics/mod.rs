//! Prometheus metrics, read from atomics on a thread of their own, so that a scrape never holds up
//! a poll.

mod family;
mod sessions;

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus::TEXT_FORMAT;
use tokio::sync::{Semaphore, SemaphorePermit};

use self::family::{Exposition, Group, MICROS_PER_SECOND, SeriesKind::*};
use super::SharedState;
use crate::actors::ActorKind;
use crate::actors::channel::{ChannelStats, Refusal};
use crate::actors::directory::{Fleet, Shared};
use crate::config::plan::Detail;
use crate::outstation::stats::Count;
use crate::protocol::drop_reason::DropReason;
use crate::sources::SourceStats;

/// Anyone may ask, and a large fleet's answer is large, so only this many are being made or sent at
/// once.
const MAX_SCRAPES: usize = 3;

/// An answer that keeps its place until the last of it has been sent.
struct Scrape {
    text: String,
    _place: Option<SemaphorePermit<'static>>,
}

impl AsRef<[u8]> for Scrape {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

pub async fn scrape(State(shared): SharedState) -> Result<impl IntoResponse, StatusCode> {
    static PLACES: Semaphore = Semaphore::const_new(MAX_SCRAPES);
    let _place = PLACES.acquire().await.ok();
    let scrape = tokio::task::spawn_blocking(move || Scrape {
        text: render(&shared),
        _place,
    })
    .await
    .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, TEXT_FORMAT)], Bytes::from_owner(scrape)))
}

fn render(shared: &Arc<Shared>) -> String {
    let mut out = Exposition::default();
    let fleet = shared.fleet();
    sessions::write(&mut out, &fleet);
    channels(&mut out, &fleet);
    sources(&mut out, &fleet);
    source_users(&mut out, &fleet);
    host(&mut out, shared, &fleet);
    #[cfg(target_os = "linux")]
    out.collect(&prometheus::process_collector::ProcessCollector::for_self());
    out.finish()
}

fn channel_groups(fleet: &Fleet) -> Vec<Group<'_, ChannelStats>> {
    let channels = fleet.each_channel();
    if fleet.plan.detail == Detail::Host {
        let all = channels.map(|channel| &*channel.stats).collect();
        return vec![(Vec::new(), all)];
    }
    let mut groups = Vec::new();
    for channel in channels {
        let labels = vec![("channel", &*channel.plan.name)];
        groups.push((labels, vec![&*channel.stats]));
    }
    groups
}

fn channels(out: &mut Exposition, fleet: &Fleet) {
    let groups = channel_groups(fleet);
    let mut out = out.of::<ChannelStats>(&groups);
    out.sum(
        Gauge,
        "dnp3_channel_connections",
        "Open connections.",
        |stats| stats.connections.get(),
    );
    out.sum(
        Counter,
        "dnp3_channel_connections_total",
        "Connections opened.",
        |stats| stats.opened.get(),
    );
    out.sum(
        Counter,
        "dnp3_channel_frames_received_total",
        "Frames received with good CRCs.",
        |stats| stats.frames_received.get(),
    );
    out.sum(
        Counter,
        "dnp3_channel_frames_forwarded_total",
        "Frames passed to another channel by a route.",
        |stats| stats.frames_forwarded.get(),
    );
    out.sum(
        Counter,
        "dnp3_channel_sent_bytes_total",
        "Octets sent.",
        |stats| stats.octets_sent.get(),
    );
    out.sum(
        Gauge,
        "dnp3_channel_modbus",
        "1 while an output has the port switched to Modbus.",
        |stats| stats.modbus.get(),
    );
    out.sum(
        Counter,
        "dnp3_crc_errors_total",
        "Frames with a wrong CRC.",
        |stats| {
            stats.drops.0[DropReason::HeaderCrc as usize].get()
                + stats.drops.0[DropReason::BodyCrc as usize].get()
        },
    );
    let drops = DropReason::ALL.map(DropReason::name);
    let refusals = Refusal::ALL.map(Refusal::name);
    out.split(
        "dnp3_channel_drops_total",
        "Input dropped before it reached a session.",
        ("reason", &drops),
        "unknown_address",
        |stats| &stats.drops.0,
    );
    out.split(
        "dnp3_channel_refusals_total",
        "Connections refused, cut off or not made.",
        ("reason", &refusals),
        "tls",
        |stats| &stats.refusals.0,
    );
}

fn sources(out: &mut Exposition, fleet: &Fleet) {
    let groups: Vec<_> = fleet
        .each_source()
        .map(|source| (vec![("source", &*source.source.name)], vec![&*source.stats]))
        .collect();
    let mut stats = out.of::<SourceStats>(&groups);
    stats.sum(
        Gauge,
        "dnp3_source_up",
        "1 while the source is answering.",
        |stats| stats.up.get(),
    );
    stats.sum(
        Gauge,
        "dnp3_source_off_scan",
        "1 while a user has the source off scan.",
        |stats| stats.off_scan.get(),
    );
    stats.sum(
        Gauge,
        "dnp3_source_pulses_owed",
        "Modbus pulses whose second write is overdue.",
        |stats| stats.pulses_owed.get(),
    );
    stats.sum(
        Counter,
        "dnp3_source_retries_total",
        "Reads that failed and were tried again.",
        |stats| stats.retries.get(),
    );
    stats.sum(
        Counter,
        "dnp3_source_polls_total",
        "Polls completed.",
        |stats| stats.polls.get(),
    );
    stats.sum(
        Counter,
        "dnp3_source_failures_total",
        "Polls and connections that failed.",
        |stats| stats.failures.get(),
    );
    stats.sum(
        Counter,
        "dnp3_source_bad_replies_total",
        "Replies that were damaged or did not match.",
        |stats| stats.bad_replies.get(),
    );
    stats.sum(
        Counter,
        "dnp3_source_events_total",
        "Events taken from a DNP3 source.",
        |stats| stats.events.get(),
    );
    stats.sum(
        Counter,
        "dnp3_source_overflows_total",
        "Times that a DNP3 source reported lost events.",
        |stats| stats.overflows.get(),
    );
    stats.seconds(
        Counter,
        "dnp3_source_poll_seconds_total",
        "Time spent in completed polls.",
        |stats| stats.poll_micros.get(),
    );
    stats.seconds(
        Gauge,
        "dnp3_source_last_success_timestamp_seconds",
        "When a poll last completed.",
        |stats| stats.last_success.get() * 1000,
    );
}

fn source_users(out: &mut Exposition, fleet: &Fleet) {
    if fleet.plan.detail == Detail::Host {
        return;
    }
    let uses = fleet.plan.outstations.iter().flat_map(|plan| {
        let outstation = ("outstation", &**plan.name());
        plan.sources
            .iter()
            .map(move |source| (vec![outstation, ("source", &**source)], 1.0))
    });
    out.family(
        Gauge,
        "dnp3_outstation_source_info",
        "Which outstations draw on which sources.",
        uses,
    );
}

fn host(out: &mut Exposition, shared: &Shared, fleet: &Fleet) {
    let version = (vec![("version", env!("CARGO_PKG_VERSION"))], 1.0);
    out.family(
        Gauge,
        "dnp3_build_info",
        "The release that is running.",
        [version],
    );
    let panics = ActorKind::ALL.map(|kind| {
        (
            vec![("actor", kind.name())],
            shared.stats.panics.0[kind as usize].get() as f64,
        )
    });
    out.family(
        Counter,
        "dnp3_actor_panics_total",
        "Panics that restarted an actor.",
        panics,
    );
    out.family(
        Gauge,
        "dnp3_outstations",
        "Outstations served.",
        [(Vec::new(), fleet.outstations.len() as f64)],
    );
    let dropped = [(Vec::new(), crate::logging::dropped_lines() as f64)];
    out.family(
        Counter,
        "dnp3_log_lines_dropped_total",
        "Log lines lost because stderr was not being read.",
        dropped,
    );
    let mut single = |kind, name, help, count: &Count, unit: f64| {
        out.family(kind, name, help, [(Vec::new(), count.get() as f64 / unit)])
    };
    single(
        Counter,
        "dnp3_reloads_total",
        "Reloads that were applied.",
        &shared.stats.reloads,
        1.0,
    );
    single(
        Counter,
        "dnp3_reload_failures_total",
        "Reloads that were refused.",
        &shared.stats.reload_failures,
        1.0,
    );
    single(
        Gauge,
        "dnp3_reload_failed",
        "1 if the latest reload was refused.",
        &shared.stats.last_reload_failed,
        1.0,
    );
    let store = shared
        .store
        .get()
        .map(|store| store.stats.clone())
        .unwrap_or_default();
    single(
        Gauge,
        "dnp3_store_failing",
        "1 while the store is not up to date because writes failed or stalled.",
        &store.failing,
        1.0,
    );
    single(
        Counter,
        "dnp3_store_commits_total",
        "Transactions committed.",
        &store.commits,
        1.0,
    );
    single(
        Counter,
        "dnp3_store_errors_total",
        "Transactions that failed.",
        &store.errors,
        1.0,
    );
    single(
        Counter,
        "dnp3_store_commit_seconds_total",
        "Time spent in committed transactions.",
        &store.commit_micros,
        MICROS_PER_SECOND,
    );
    single(
        Gauge,
        "dnp3_store_backlog",
        "Changes waiting for the disk.",
        &store.backlog,
        1.0,
    );
}
