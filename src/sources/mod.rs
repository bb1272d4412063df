//! Where values come from, and where controls go: Modbus and DNP3 devices, recordings and
//! simulation.
//!
//! Each protocol is a [`Protocol`], which describes a device, and a [`Poller`], which serves the
//! devices of one line. Like the outstation, they touch no clock, socket or runtime.

mod binding;
pub mod dnp3;
mod feed;
mod line;
pub mod modbus;
pub mod replay;
pub mod simulation;
mod spec;

pub use binding::{Binding, Mapping, Origin};
pub use feed::{Delivery, Feed, FeedSetup, SourceStats, Subscriber};
pub use line::{Dispatch, LineIo, LineOutput, Poller, SourceLine};
pub use spec::{Device, Protocol, Source};
