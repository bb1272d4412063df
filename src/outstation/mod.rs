//! An outstation as three state machines that touch no clock, socket or runtime.
//!
//! A [`session::Session`] turns a request into a [`job::Job`]. The [`points::Database`] does its
//! part, the [`events::EventBuffer`] adds the events, and the session sends the [`job::Answer`].
//! A job with controls waits at the [`controls::ControlDesk`] until each is decided.
//!
//! The folders are the machines. The files beside them hold what the machines pass to each other,
//! and import no machine.

mod action;
pub mod calculations;
pub mod controls;
mod definition;
pub mod events;
pub mod expression;
pub mod faults;
mod fetch;
pub mod history;
pub mod job;
mod lane;
pub mod masters;
pub mod points;
mod reading;
pub mod request;
pub mod saved;
pub mod session;
pub mod settings;
mod snapshot;
pub mod stats;
pub mod support;
pub mod table;
mod values;
