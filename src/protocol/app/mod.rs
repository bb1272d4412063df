//! The application layer.

pub mod attribute;
mod command;
mod contents;
mod encode;
mod fragment;
mod function;
mod headers;
mod iin;
mod objects;
mod table;

pub use command::{Command, Control, Crob, Operation, Status};
#[cfg(any(test, feature = "internals"))]
pub use contents::measurements;
pub use contents::{Contents, EventLoss, Unread};
pub use encode::{put_count_header, put_range_header};
pub use fragment::{AppControl, Fragment, MAX_FRAGMENT, RESPONSE_HEADER, Sequence};
pub use function::Function;
pub use headers::{Header, ParseError, Qualifier, Range};
pub use iin::Iin;
pub use objects::{Measurement, Object};
pub use table::{Encoding, Role, TimeField, Variation};
