//! The data link layer.

mod crc;
mod endpoint;
mod frame;
mod keep_alive;
mod parser;

pub use endpoint::{ConfirmMode, Endpoint, LinkOptions};
#[cfg(any(test, feature = "internals"))]
pub use frame::LinkControl;
pub use frame::{Address, Frame, MAX_FRAME, frame_length};
pub use keep_alive::{KeepAlive, Probe};
pub use parser::{FrameError, Parser, parse_frame};
