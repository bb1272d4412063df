//! The wires that DNP3 and Modbus travel on, each presented as a stream of octets.

pub mod bus;
pub mod callers;
mod dial;
pub mod modem;
mod serial;
mod spec;
mod stream;
mod target;
pub mod tcp;
pub mod tls;
mod trust;
pub mod udp;

pub use dial::{Backoff, Dialer};
pub use spec::{Dial, Parity, Serial, Wire};
pub use stream::{Peer, Stream, is_allowed};
pub use target::{Scheme, Target};
