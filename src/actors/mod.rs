//! The five actors. Each is a thin driver: the decisions are in `outstation`, `master` and
//! `protocol`.

pub mod channel;
pub mod directory;
mod driver;
pub mod events;
pub mod faults;
pub mod host;
pub mod line;
mod owed;
pub mod points;
pub mod session;

pub use driver::ActorKind;
