//! The DNP3 Level 2 test procedures, each under its number. This is self-testing, not
//! certification.

/// Declares one test for each procedure that is a case of a shared one.
macro_rules! procedures {
    ($($name:ident => $case:expr;)*) => {$(
        #[test]
        fn $name() {
            $case;
        }
    )*};
}

mod attributes;
mod controls;
mod data;
mod indications;
mod link;
mod unsolicited;
