//! What the Points actor can be asked, and the two calls by which other tasks reach its database.

use std::sync::Arc;

use actix::{Addr, Message};
use tokio::sync::{broadcast, oneshot};

use super::Points;
use crate::actors::directory::OutstationHandle;
use crate::actors::events::Legacy;
use crate::outstation::controls::{NotAsked, Question};
use crate::outstation::job::Job;
use crate::outstation::masters::MasterId;
use crate::outstation::points::{ControlRecord, Database, Reading};
use crate::outstation::saved::{Saved, SavedPoints};
use crate::protocol::app::Status;
use crate::protocol::point::PointId;
use crate::protocol::time::Now;
use crate::sources::Delivery;
use crate::store::{Ack, Durability};

/// What those who watch an outstation are told.
#[derive(Clone, Debug)]
pub enum Notice {
    Points(Arc<[(PointId, Reading)]>),
    Control(ControlRecord),
    Question(Question),
}

pub type Change = Box<dyn FnOnce(&mut Database, Now) + Send>;

/// When a change is acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    UntilApplied,
    UntilStored,
}

/// The outstation has been removed, or has panicked.
#[derive(Debug, PartialEq, Eq)]
pub struct Gone;

#[allow(
    clippy::large_enum_variant,
    reason = "each message is boxed already, and jobs are the most common"
)]
pub enum PointsInput {
    /// With the generation of the session that sent it.
    Job(u32, Job),
    Deselect(MasterId),
    /// A line's answer to the order with this id; empty if it has none.
    Statuses(u64, Vec<Status>),
    /// A program's answer to the question with this id.
    Approve(u64, Status, oneshot::Sender<Result<(), NotAsked>>),
    Deliver {
        delivery: Delivery,
        wait: Wait,
        ack: Ack,
    },
    /// A change that must be stored is not made while the store is failing.
    Change {
        change: Change,
        wait: Wait,
        ack: Ack,
    },
    Inspect(Box<dyn FnOnce(&Database) + Send>),
    /// `answers` says that the watcher decides on controls, for as long as it keeps the token that
    /// it is given.
    Watch {
        answers: bool,
        reply: oneshot::Sender<(broadcast::Receiver<Notice>, Option<Arc<()>>)>,
    },
    /// The store needs the whole outstation.
    Rewrite,
    Restore(SavedPoints),
    /// Whatever was stored has been restored, so the start can be announced.
    Start,
    Inherit(Box<Legacy>),
    Reconfigure(Arc<OutstationHandle>),
    /// Takes no more controls, and drops the sender once those in progress are done.
    Drain(oneshot::Sender<()>),
    /// Answers the controls that are still waiting.
    AbortControls,
    /// Stops, and gives back the whole outstation.
    Remove(oneshot::Sender<Saved>),
}

impl Message for PointsInput {
    type Result = ();
}

/// Makes a change at once, and resolves when it has got as far as `wait` says.
pub fn change(
    points: &Addr<Points>,
    wait: Wait,
    change: Change,
) -> impl Future<Output = Result<Durability, Gone>> + use<> {
    let (ack, done) = oneshot::channel();
    points.do_send(PointsInput::Change { change, wait, ack });
    async { done.await.map_err(|_| Gone) }
}

/// Reads something from the database.
pub async fn inspect<T: Send + 'static>(
    points: &Addr<Points>,
    read: impl FnOnce(&Database) -> T + Send + 'static,
) -> Result<T, Gone> {
    let (reply, result) = oneshot::channel();
    let answer = move |database: &Database| {
        let _ = reply.send(read(database));
    };
    points.do_send(PointsInput::Inspect(Box::new(answer)));
    result.await.map_err(|_| Gone)
}
