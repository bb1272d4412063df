//! The steps of a stop, which is complete within five seconds.

use std::time::{Duration, Instant};

use actix::Addr;
use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::time::timeout_at;

use super::{Host, StopLines};
use crate::actors::channel::ChannelInput;
use crate::actors::directory::{Fleet, Shared};
use crate::actors::line::LineInput;
use crate::actors::points::{self, PointsInput, Wait};
use crate::actors::session::SessionInput;
use crate::clock;
use crate::outstation::points::Database;
use crate::store::{Durability, Store};

/// By when, from the start of the stop, each step is over.
const CONTROLS_BY: Duration = Duration::from_millis(3000);
const INTAKE_BY: Duration = Duration::from_millis(3250);
const CONFIRMS_BY: Duration = Duration::from_millis(3600);
const SETTLED_BY: Duration = Duration::from_millis(3950);
const STORED_BY: Duration = Duration::from_millis(4700);
/// For the last responses to leave their connections.
const LAST_WRITES: Duration = Duration::from_millis(50);
/// How often a failing store is looked at, in case it recovers in time.
const RECOVERY_POLL: Duration = Duration::from_millis(50);

pub async fn run(host: Addr<Host>, shared: &Shared, fleet: &Fleet) {
    let start = clock::mono();
    shared.stats.ready.set(0);
    for channel in fleet.channels.values() {
        channel.address.do_send(ChannelInput::StopAccepting);
    }
    finish_controls(fleet, start + CONTROLS_BY).await;
    // This comes second, since the lines go on taking events while the controls finish.
    finish_intake(fleet, start + INTAKE_BY).await;
    let lines = host.send(StopLines).await.unwrap_or_default();
    await_confirms(fleet, lines, start + CONFIRMS_BY).await;
    if let Some(store) = shared.store.get() {
        settle(fleet, store, start + SETTLED_BY).await;
    }
    // An answer from here on would not be stored, and so would differ from that to its retry.
    for session in fleet
        .outstations
        .values()
        .flat_map(|outstation| &outstation.sessions)
    {
        session.address.do_send(SessionInput::Stop);
    }
    tokio::time::sleep(LAST_WRITES).await;
    if let Some(store) = shared.store.get() {
        let closed = timeout_at((start + STORED_BY).into(), store.close()).await;
        if closed != Ok(Durability::Stored) {
            tracing::error!(
                "the latest changes could not be stored; none of them was acknowledged"
            );
        }
    }
}

async fn finish_controls(fleet: &Fleet, deadline: Instant) {
    let mut drains = Vec::new();
    for outstation in fleet.outstations.values() {
        let (done, drained) = oneshot::channel();
        outstation.points.do_send(PointsInput::Drain(done));
        drains.push(drained);
    }
    let finished = timeout_at(deadline.into(), join_all(drains)).await;
    if finished.is_err() {
        tracing::warn!("some controls did not finish in time");
        for outstation in fleet.outstations.values() {
            outstation.points.do_send(PointsInput::AbortControls);
        }
    }
}

/// Lets the lines fetch again, and confirm, the events that they passed on while the disk was
/// failing.
async fn finish_intake(fleet: &Fleet, deadline: Instant) {
    let mut drains = Vec::new();
    for source in fleet.sources.values() {
        let (done, drained) = oneshot::channel();
        let _ = source.line.send(LineInput::Drain(done));
        drains.push(drained);
    }
    let _ = timeout_at(deadline.into(), join_all(drains)).await;
}

/// Events whose confirm is cut off, a master's to us or ours to a device, would come again after
/// the next start.
async fn await_confirms(fleet: &Fleet, mut drains: Vec<oneshot::Receiver<()>>, deadline: Instant) {
    for session in fleet
        .outstations
        .values()
        .flat_map(|outstation| &outstation.sessions)
    {
        let (done, drained) = oneshot::channel();
        session.address.do_send(SessionInput::Drain(done));
        drains.push(drained);
    }
    let confirmed = timeout_at(deadline.into(), join_all(drains)).await;
    if confirmed.is_err() {
        tracing::info!("some events were not confirmed in time, and will be sent again");
    }
}

/// Brings outputs to rest, and waits until that is stored.
async fn settle(fleet: &Fleet, store: &Store, deadline: Instant) {
    let settled = async {
        while store.is_failing() {
            tokio::time::sleep(RECOVERY_POLL).await;
        }
        let mut changes = Vec::new();
        for outstation in fleet.outstations.values() {
            let settle = Box::new(|database: &mut Database, now| database.settle(now));
            changes.push(points::change(
                &outstation.points,
                Wait::UntilStored,
                settle,
            ));
        }
        join_all(changes).await;
    };
    let _ = timeout_at(deadline.into(), settled).await;
}
