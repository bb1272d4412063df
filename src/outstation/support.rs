//! Which requests an outstation takes. The request parser and the printed implementation table both
//! ask here.

use super::settings::Settings;
use crate::protocol::app::{Function, Qualifier, Role, Variation};
use crate::protocol::point::Kind;

/// The requests that the host implements.
pub const FUNCTIONS: [Function; 19] = [
    Function::READ,
    Function::WRITE,
    Function::SELECT,
    Function::OPERATE,
    Function::DIRECT_OPERATE,
    Function::DIRECT_OPERATE_NO_ACK,
    Function::FREEZE,
    Function::FREEZE_NO_ACK,
    Function::FREEZE_CLEAR,
    Function::FREEZE_CLEAR_NO_ACK,
    Function::FREEZE_AT_TIME,
    Function::FREEZE_AT_TIME_NO_ACK,
    Function::COLD_RESTART,
    Function::WARM_RESTART,
    Function::ENABLE_UNSOLICITED,
    Function::DISABLE_UNSOLICITED,
    Function::ASSIGN_CLASS,
    Function::DELAY_MEASURE,
    Function::RECORD_CURRENT_TIME,
];

/// The qualifiers with which a function may name an object; none if it may not.
/// `any` is variation 0, which stands for the whole group.
pub fn qualifiers(function: Function, role: Role, any: bool) -> &'static [Qualifier] {
    use Qualifier::{All, Count8, Count16, Index8, Index16, Range8, Range16};
    match (function, role) {
        (Function::READ, Role::Static(_) | Role::Deadband) => Qualifier::EVERY,
        (Function::READ, Role::Event(_)) => &[All, Count8, Count16],
        (Function::ASSIGN_CLASS, Role::Static(_)) if any => Qualifier::EVERY,
        (freeze, Role::Static(Kind::Counter)) if freeze.is_freeze() && any => Qualifier::EVERY,
        _ if any => &[],
        (Function::READ | Function::ASSIGN_CLASS, Role::Class(0)) => &[All],
        (Function::READ, Role::Class(_)) => &[All, Count8, Count16],
        (Function::READ, Role::Attribute) => &[Range8, Range16, All],
        (Function::READ, Role::Time) => &[Count8, Count16, All],
        (Function::READ, Role::Indications) => &[Range8, Range16, All],
        (Function::WRITE, Role::Indications | Role::Attribute) => &[Range8, Range16],
        (Function::WRITE, Role::Time | Role::RecordedTime) => &[Count8, Count16],
        (Function::WRITE, Role::Deadband | Role::TerminalOutput) => {
            &[Range8, Range16, Index8, Index16]
        }
        (
            Function::ENABLE_UNSOLICITED | Function::DISABLE_UNSOLICITED | Function::ASSIGN_CLASS,
            Role::Class(1..),
        ) => &[All],
        (control, Role::Command(_)) if control.is_control() => &[Index8, Index16],
        (freeze, Role::TimeAndInterval) if freeze.is_timed_freeze() => &[Count8, Count16],
        _ => &[],
    }
}

impl Settings {
    pub fn has_function(&self, function: Function) -> bool {
        let unsolicited = matches!(
            function,
            Function::ENABLE_UNSOLICITED | Function::DISABLE_UNSOLICITED
        );
        FUNCTIONS.contains(&function)
            && (!unsolicited || self.unsolicited.is_on())
            && self
                .functions
                .as_ref()
                .is_none_or(|only| only.contains(&function))
    }

    /// Whether the settings leave this qualifier, of those that [`qualifiers`] gives.
    pub fn has_qualifier(&self, function: Function, role: Role, qualifier: Qualifier) -> bool {
        let only = match (function, role) {
            (Function::READ, Role::Static(_)) => &self.qualifiers.points,
            (Function::READ, Role::Event(_) | Role::Class(1..)) => &self.qualifiers.events,
            _ => return true,
        };
        only.as_ref().is_none_or(|only| only.contains(&qualifier))
    }

    /// What is sent in place of a variation without flags, for a point that is not plainly online.
    pub fn stand_in(&self, bare: Variation) -> Variation {
        let flagged = bare.with_flags();
        if self.strict_objects && !self.has_variation(flagged) {
            bare
        } else {
            flagged
        }
    }

    pub fn has_variation(&self, variation: Variation) -> bool {
        self.objects
            .as_ref()
            .is_none_or(|only| only.contains(&variation))
    }
}
