//! Modbus on the wire, for the sources that poll with it and for a port that has been switched to
//! it.

pub mod explain;
pub mod framing;
pub mod listener;
mod register;
pub mod server;
mod write;

pub use register::{Area, ByteOrder, Format, Register};
pub use write::{OwedWrite, Write};
