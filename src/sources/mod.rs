//! Where values come from, and where controls go: Modbus and DNP3 devices, recordings and
//! simulation.
//!
//! Each protocol is a [`Protocol`], which describes a device, and a [`Poller`], which serves the
//! devices of one line. Like the outstation, they touch no clock, socket or runtime.

mod binding;
mod conversion;
pub mod dnp3;
mod failover;
mod feed;
mod line;
mod merger;
pub mod modbus;
pub mod replay;
pub mod simulation;
mod spec;
mod stats;
mod translation;

pub use binding::{
    Binding, Contact, DeviceIndication, FreezeScope, Mapping, Origin, Rules, Share, bindings_of,
};
pub use conversion::Raw;
pub use feed::{Delivery, Feed, FeedSetup, Subscriber};
pub use line::{Dispatch, LineIo, LineOutput, Poller, SourceLine};
pub use merger::Merger;
pub use spec::{Device, Listening, Manners, Protocol, Source};
pub use stats::SourceStats;
pub use translation::{Procedure, Redirect, Redirects, Target};
