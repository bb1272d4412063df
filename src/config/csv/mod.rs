//! Point lists and recordings, as spreadsheets save them.

mod columns;
pub mod export;
mod numbers;
pub(super) mod points;
pub(super) mod recording;
mod sheet;
mod unused;

pub use sheet::guard;
