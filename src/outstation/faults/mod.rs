//! Faults on demand: what is asked for, when and to whom it applies, and what it does to a session.

mod injector;
mod schedule;
mod settings;

pub use self::injector::{Injector, Struck};
pub use self::schedule::{FaultPlan, Schedule};
pub use self::settings::{Faults, Mishap};
use crate::protocol::named_enum;

named_enum! {
    /// One kind feeds the counter, the trace and the page.
    FaultKind {
        Delay = "delay",
        Drop = "drop",
        Corrupt = "corrupt",
        Duplicate = "duplicate",
        WrongSequence = "wrong_sequence",
        Silent = "silent",
        Indications = "indications",
        ClockSkew = "clock_skew",
        ControlStatus = "control_status",
        Disconnect = "disconnect",
        Restart = "restart",
        Overflow = "overflow",
    }
}
