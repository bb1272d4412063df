//! Files as trees of values that remember where they came from, and the reading of typed values out
//! of them.

mod cursor;
mod de;
mod marks;
mod node;
mod problem;
pub mod text;
pub mod yaml;

pub use cursor::At;
pub use node::{Data, FilePosition, Node, NodeId};
pub use problem::{Problem, Problems, suggest};
