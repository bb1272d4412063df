//! Hosts many virtual DNP3 (IEEE 1815) outstations in one process.
//!
//! The product is the `dnp3-host` command. This library exists so that its fuzzers can reach
//! inside it, and has no stable interface.

#![deny(unsafe_code)]

mod actors;
mod clearance;
mod cli;
mod clock;
mod config;
mod http;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod logging;
mod master;
mod modbus;
mod outstation;
mod protocol;
mod sources;
mod store;
#[cfg(test)]
mod tests;
mod units;
mod wires;

#[doc(hidden)]
pub use cli::main;
