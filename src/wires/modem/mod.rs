//! Modem scripts, and the call that they set up.

mod call;
mod script;
#[cfg(test)]
mod tests;

pub use call::{CarrierDetect, establish};
pub use script::{Modem, Script};
