//! An outstation as three state machines that touch no clock, socket or runtime.
//!
//! A [`session::Session`] turns a request into a [`job::Job`]. The [`points::Database`] does its part, the
//! [`events::EventBuffer`] adds the events, and the session sends the [`job::Answer`].

pub mod controls;
pub mod events;
pub mod job;
pub mod masters;
pub mod points;
pub mod request;
pub mod saved;
pub mod session;
pub mod settings;
pub mod stats;
pub mod support;
pub mod table;
