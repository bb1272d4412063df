//! Where values come from, and where controls go: Modbus and DNP3 devices, recordings and simulation.

pub mod dnp3;
mod feed;
pub mod master_link;
pub mod modbus;
pub mod replay;
pub mod simulation;
mod spec;

pub use feed::{Feed, Sink, SourceStats, Tap};
pub use spec::{Binding, Device, ModbusDevice, Origin, Replay, Source};
use tokio::sync::{mpsc, oneshot};

use crate::master::Order;
use crate::protocol::app::Status;

/// Controls for one source of a line, with each binding that they go through, and where to send the result.
pub struct Dispatch {
    /// The source's position on its line.
    pub device: usize,
    pub order: Order,
    pub bindings: Vec<Binding>,
    pub reply: oneshot::Sender<Vec<Status>>,
}

impl Dispatch {
    fn refuse(self, status: Status) {
        let _ = self.reply.send(self.order.all(status));
    }
}

/// Serves the sources of one line, for ever.
pub async fn run(feeds: &mut [Feed], dispatches: &mut mpsc::Receiver<Dispatch>) {
    let Some(source) = feeds.first().map(|feed| feed.source.clone()) else { return };
    match &source.device {
        Device::Modbus(dial, _) => modbus::run(dial, feeds, dispatches).await,
        Device::Dnp3(dial, _) => dnp3::run(dial, feeds, dispatches).await,
        Device::Replay(replay) => {
            let play = async {
                replay::run(replay, &mut feeds[0]).await;
                std::future::pending().await
            };
            refusing(dispatches, Status::NOT_SUPPORTED, play).await
        }
    }
}

/// Awaits `work`, and meanwhile refuses every control, so that none is kept to be sent late.
async fn refusing<T>(dispatches: &mut mpsc::Receiver<Dispatch>, status: Status, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        tokio::select! {
            done = &mut work => return done,
            Some(dispatch) = dispatches.recv() => dispatch.refuse(status),
        }
    }
}
