//! The whole host, actors included, on simulated time and in-memory wires.

mod bus;
mod calculations;
mod concentrator;
mod config;
mod connections;
mod controls;
mod devices;
pub mod disk;
mod events;
mod faults;
mod history;
mod implementation;
mod interlocks;
mod level2;
mod limits;
mod lossy;
mod master;
mod meter_rtu;
pub mod network;
mod objects;
mod point_lists;
mod polling;
mod properties;
mod recovery;
mod responses;
mod rig;
mod routes;
mod seeded;
mod simulation;
mod terminals;
mod time;
mod unsolicited;

pub use master::frame;
pub use rig::plan;

/// What every test file uses.
mod prelude {
    pub use super::master::{
        CLASS_0, CLEAR_RESTART, EVENTS, Master, Response, bytes, crob, frame, time,
    };
    pub use super::rig::Rig;
    pub use crate::protocol::app::{Iin, Status};
    pub use crate::protocol::drop_reason::DropReason;
    pub use crate::protocol::point::Kind::*;
    pub use crate::protocol::point::{Flags, Kind, PointId};
}
