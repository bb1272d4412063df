//! The data link layer.

mod crc;
mod endpoint;
mod frame;
mod keep_alive;
mod parser;

pub use endpoint::{ConfirmMode, Endpoint, LinkOptions};
#[cfg(any(test, feature = "internals"))]
pub use frame::LinkControl;
pub use frame::{Address, Frame, LENGTH_AT, LinkFunction, MAX_FRAME, START, frame_length};
pub use keep_alive::{KeepAlive, Probe};
pub use parser::{FrameError, FramePart, Parser, parse_frame};
