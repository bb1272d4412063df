//! The bodies of the fuzz targets. Each takes any octets, and panics only if the host is wrong. Not
//! a stable interface.

mod input;
mod parsers;
mod session;

pub use parsers::{link, request, response, transport};
pub use session::session;
