//! A host on one thread, whose clock moves only when a test waits.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Addr, Arbiter, System, SystemRunner};
use tokio::io::DuplexStream;
use tokio::sync::{broadcast, oneshot};

use super::disk::Disk;
use super::master::Master;
use crate::actors::channel::{ChannelInput, ChannelStats};
use crate::actors::directory::{OutstationHandle, Shared};
use crate::actors::host::{Host, Reload, Stop};
use crate::actors::points::{self, Notice, PointsInput, Wait};
use crate::config::plan::Plan;
use crate::outstation::points::{Database, Update};
use crate::outstation::stats::SessionStats;
use crate::protocol::point::{Kind, PointId};
use crate::protocol::time::Now;
use crate::store::{Backend, Durability};
use crate::wires::Peer;
use crate::{clock, config};

/// Outstation 10 with master 1, and some points of each type. A test's keys merge over these.
const BASE: &str = r#"
profiles:
  base:
    address: 10
    masters: [{ address: 1 }]
    link: { keep_alive: 0s }
    points:
      binary_inputs: [{ index: 0-9, value: false }]
      double_bit_inputs: [{ index: 0-9, value: "off" }]
      counters: [{ index: 0-9, value: 0 }]
      analog_inputs: [{ index: 0-9, value: 0 }]
      binary_outputs: [{ index: 0-9, value: false }]
      analog_outputs: [{ index: 0-9, value: 0 }]
"#;
const CHANNEL: &str =
    "channels: [{ name: c, listen: 'tcp://127.0.0.1:0', first_frame_timeout: 1d }]";

#[derive(Clone)]
pub struct Rig {
    runner: Rc<SystemRunner>,
    host: Addr<Host>,
    pub shared: Arc<Shared>,
}

pub struct Stopping(oneshot::Receiver<()>);

impl Stopping {
    pub fn is_done(&self) -> bool {
        !self.0.is_empty()
    }
}

pub fn plan(yaml: &str) -> Plan {
    let loaded = config::parse(&format!("{yaml}\n{BASE}"), "test", Path::new(""));
    loaded
        .plan
        .unwrap_or_else(|problems| panic!("{problems:#?}"))
}

/// A configuration of one outstation, `rtu`, on channel `c`.
pub fn single(keys: &str) -> String {
    let profile = if keys.contains("profile:") {
        ""
    } else {
        "profile: base,"
    };
    format!("{CHANNEL}\noutstations: [{{ name: rtu, channel: c, {profile} {keys} }}]")
}

impl Rig {
    pub fn start(yaml: &str) -> Self {
        Self::launch(yaml, None)
    }

    /// With a store, and whatever an earlier host left on its disk. Dropping every clone of a rig
    /// is a kill.
    pub fn start_on(yaml: &str, disk: &Disk) -> Self {
        Self::launch(yaml, Some(disk))
    }

    fn launch(yaml: &str, disk: Option<&Disk>) -> Self {
        Self::launch_at(clock::system::START, yaml, disk)
    }

    /// With the system's clock at `wall`, in milliseconds since 1970.
    pub fn launch_at(wall: u64, yaml: &str, disk: Option<&Disk>) -> Self {
        let runtime = || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .start_paused(true)
                .build()
                .unwrap()
        };
        let runner = Rc::new(System::with_tokio_rt(runtime));
        let storage =
            || Ok(disk.map(|disk| (Box::new(disk.clone()) as Box<dyn Backend>, disk.contents())));
        let (host, shared) = runner.block_on(async {
            clock::system::reset(wall);
            Host::launch_on(plan(yaml), vec![Arbiter::current()], false, storage).unwrap()
        });
        let rig = Self {
            runner,
            host,
            shared,
        };
        rig.settle();
        rig
    }

    /// Starts a clean stop, which goes on whenever the test waits.
    pub fn begin_stop(&self) -> Stopping {
        let (done, stopped) = oneshot::channel();
        let host = self.host.clone();
        Arbiter::current().spawn(async move {
            host.send(Stop).await.unwrap();
            let _ = done.send(());
        });
        Stopping(stopped)
    }

    pub fn stop(&self) {
        self.run(self.host.send(Stop)).unwrap();
    }

    pub fn store_is_failing(&self) -> bool {
        self.shared.store.get().unwrap().is_failing()
    }

    /// The outstation `rtu` with these keys, and its master 1 connected.
    pub fn with(keys: &str) -> (Self, Master) {
        let rig = Self::start(&single(keys));
        (rig.clone(), rig.master(1))
    }

    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.runner.block_on(work)
    }

    pub fn wait(&self, millis: u64) {
        self.run(async { tokio::time::sleep(Duration::from_millis(millis)).await });
    }

    /// Lets every actor finish what it has, which takes one simulated millisecond.
    pub fn settle(&self) {
        self.wait(1);
    }

    /// The host's time, in milliseconds since 1970.
    pub fn now(&self) -> u64 {
        self.run(async { clock::now().wall.millis() })
    }

    /// Steps the system's clock, as a time daemon might.
    pub fn step_wall(&self, millis: i64) {
        clock::system::step(millis);
    }

    pub fn reload(&self, yaml: &str) {
        self.run(self.host.send(Reload(plan(yaml))))
            .unwrap()
            .unwrap();
        self.settle();
    }

    /// A connection from `peer` that holds up to `capacity` octets each way.
    pub fn open(&self, channel: &str, peer: &str, capacity: usize) -> DuplexStream {
        let (ours, theirs) = tokio::io::duplex(capacity);
        let peer = Peer {
            address: peer.parse().ok(),
            certificate: None,
        };
        self.shared.fleet().channels[channel]
            .address
            .do_send(ChannelInput::Opened(Ok((Box::new(theirs), peer))));
        self.settle();
        ours
    }

    pub fn connect(&self, channel: &str, master: u16, outstation: u16) -> Master {
        Master::new(
            self.clone(),
            self.open(channel, "127.0.0.1:1", 1 << 20),
            master,
            outstation,
        )
    }

    pub fn master(&self, address: u16) -> Master {
        self.connect("c", address, 10)
    }

    pub fn outstation(&self, name: &str) -> Arc<OutstationHandle> {
        self.shared.fleet().outstations[name].clone()
    }

    /// The counters of the master at this position in `rtu`.
    pub fn stats(&self, position: usize) -> Arc<SessionStats> {
        self.outstation("rtu").sessions[position].stats.clone()
    }

    pub fn channel(&self, name: &str) -> Arc<ChannelStats> {
        self.shared.fleet().channels[name].stats.clone()
    }

    pub fn change(&self, name: &str, work: impl FnOnce(&mut Database, Now) + Send + 'static) {
        assert_eq!(
            self.run(points::change(
                &self.outstation(name).points,
                Wait::UntilApplied,
                Box::new(work)
            )),
            Ok(Durability::Stored)
        );
        self.settle();
    }

    pub fn update(&self, updates: impl IntoIterator<Item = Update>) {
        let updates: Vec<_> = updates.into_iter().collect();
        self.change("rtu", |database, now| database.handle_updates(now, updates));
    }

    pub fn set(&self, kind: Kind, index: u16, value: impl Into<f64>) {
        self.update([Update::online(PointId::new(kind, index), value.into())]);
    }

    /// Changes each of these points once, in order.
    pub fn stir(&self, kind: Kind, indices: impl IntoIterator<Item = u16>) {
        for index in indices {
            let value = self.value(kind, index);
            let next = match kind {
                Kind::DoubleBitInput => 3.0 - value,
                Kind::BinaryInput => 1.0 - value,
                _ => value + 1.0,
            };
            self.set(kind, index, next);
        }
    }

    pub fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Database) -> T + Send + 'static,
    ) -> T {
        self.run(points::inspect(&self.outstation("rtu").points, read))
            .unwrap()
    }

    pub fn value(&self, kind: Kind, index: u16) -> f64 {
        self.inspect(move |database| {
            database
                .reading(PointId::new(kind, index))
                .unwrap()
                .value
                .number()
        })
    }

    /// Stands in for a program that decides on controls, for as long as the token is kept.
    pub fn watch_as_program(&self) -> (broadcast::Receiver<Notice>, Option<Arc<()>>) {
        let (reply, watching) = oneshot::channel();
        let watch = PointsInput::Watch {
            answers: true,
            reply,
        };
        self.outstation("rtu").points.do_send(watch);
        self.run(watching).unwrap()
    }

    /// The index of each output that has been operated, in order.
    pub fn operated(&self) -> Vec<u16> {
        self.inspect(|database| {
            database
                .control_log()
                .filter(|record| record.status.0 == 0)
                .map(|record| record.control.index)
                .collect()
        })
    }
}
