//! How an outstation behaves. The field names are the configuration keys, and the defaults are
//! theirs.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::protocol::app::{Function, MAX_FRAGMENT, Qualifier, Variation};
use crate::protocol::link::{ConfirmMode, LinkOptions, MAX_FRAME};
use crate::protocol::named_enum;
use crate::protocol::point::{Classes, Kind};
use crate::units::{Span, Timeout, Within};

/// Declares a group of keys, each with its default.
macro_rules! keys {
    ($(#[$meta:meta])* $type:ident { $($(#[$doc:meta])* $key:ident: $value:ty = $default:expr,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $type { $($(#[$doc])* pub $key: $value,)* }

        impl $type {
            #[allow(unused, reason = "only the groups that are read in parts need their keys listed")]
            pub const KEYS: &'static [&'static str] = &[$(stringify!($key)),*];
        }

        impl Default for $type {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}
pub(crate) use keys;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub time_sync: TimeSync,
    pub link: LinkSettings,
    pub application: ApplicationSettings,
    pub controls: ControlSettings,
    pub restart: RestartSettings,
    pub unsolicited: UnsolicitedSettings,
    pub events: EventSettings,
    /// `None` if no history is kept.
    pub history: Option<HistorySettings>,
    /// The only functions answered; `None` for all that the host has.
    pub functions: Option<Vec<Function>>,
    /// The only variations that a request may name; `None` for all.
    pub objects: Option<Vec<Variation>>,
    /// No variation outside `objects` stands in for one without flags.
    pub strict_objects: bool,
    pub qualifiers: QualifierSettings,
}

/// When the outstation asks a master for the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeSync {
    #[default]
    Never,
    /// It never asks, but takes a time that is written.
    Accept,
    AtStart,
    Every(Duration),
}

impl TimeSync {
    pub fn asks(self) -> bool {
        matches!(self, Self::AtStart | Self::Every(_))
    }
}

keys! {
    /// The only qualifiers with which a read may name each sort of data.
    QualifierSettings {
        points: Option<Vec<Qualifier>> = None,
        events: Option<Vec<Qualifier>> = None,
    }
}

keys! {
    LinkSettings {
        /// Which responses ask for link confirms.
        confirm: ConfirmMode = ConfirmMode::Never,
        confirm_timeout: Timeout = Span::secs(2),
        retries: Within<0, 255> = Within(0),
        /// Also answer address 0xFFFC.
        self_address: bool = false,
        /// Silence after which a network peer is asked for link status; 0s for never.
        keep_alive: Span = Span::secs(60),
        /// The largest frame sent.
        max_frame: Within<28, MAX_FRAME> = Within(MAX_FRAME),
        /// Acknowledge the obsolete link function 1.
        reset_user: bool = false,
    }
}

impl Settings {
    pub fn link_options(&self) -> LinkOptions {
        LinkOptions {
            is_master: false,
            confirm: self.link.confirm,
            retries: self.link.retries.0,
            max_frame: self.link.max_frame.0,
            max_fragment: self.application.max_request.0,
            reset_user: self.link.reset_user,
        }
    }
}

named_enum! {
    ApplicationConfirm {
        Events = "events",
        Always = "always",
    }
}

keys! {
    ApplicationSettings {
        /// Which responses ask for an application confirm. A non-final fragment always does.
        confirm: ApplicationConfirm = ApplicationConfirm::Events,
        confirm_timeout: Timeout = Span::secs(5),
        max_response: Within<100, MAX_FRAGMENT> = Within(MAX_FRAGMENT),
        max_request: Within<100, MAX_FRAGMENT> = Within(MAX_FRAGMENT),
        /// If false, a response stops at one fragment.
        multi_fragment: bool = true,
    }
}

keys! {
    ControlSettings {
        select_timeout: Timeout = Span::secs(5),
        max_per_request: Within<1, 500> = Within(100),
        /// How long an outside program has to accept or refuse a control.
        approval_timeout: Timeout = Span::secs(2),
        /// How long a request on a new connection can be a repeat of the last one.
        repeat_window: Span = Span::secs(10),
        /// If false, no output takes the code "pulse off".
        pulse_off: bool = true,
        /// A trip or close pulses one of the output's two contacts, and does not latch.
        two_contacts: bool = false,
        /// An output that is flagged offline takes no control.
        refuse_offline: bool = false,
        /// An output that is pulsing takes no control but a cancel.
        refuse_busy: bool = false,
    }
}

keys! {
    RestartSettings {
        cold_delay: Span = Span::secs(2),
        warm_delay: Span = Span::millis(500),
        /// If false, the restart indication is never set.
        indicate: bool = true,
        /// At each start and restart, every binary input that is online makes an event.
        binary_events: bool = false,
    }
}

impl RestartSettings {
    /// How long the outstation is silent.
    pub(super) fn delay(&self, cold: bool) -> Duration {
        if cold {
            *self.cold_delay
        } else {
            *self.warm_delay
        }
    }
}

named_enum! {
    UnsolicitedMode {
        Disabled = "disabled",
        Enabled = "enabled",
        Forced = "forced",
    }
}

keys! {
    /// Events of a class are sent at `count` of them or after `delay`, whichever comes first.
    ClassTrigger {
        count: Within<1, 65_535> = Within(1),
        delay: Span = Span::secs(5),
        /// If false, the class is never sent unsolicited.
        allowed: bool = true,
    }
}

keys! {
    UnsolicitedSettings {
        mode: UnsolicitedMode = UnsolicitedMode::Disabled,
        confirm_timeout: Timeout = Span::secs(5),
        /// Identical repeats before the pause of `backoff`.
        retries: Within<0, 1_000_000> = Within(3),
        retry_delay: Span = Span::secs(0),
        backoff: Span = Span::secs(30),
        /// Announce a start with an empty response.
        null_response: bool = true,
        /// If false, the null response is retried until it is confirmed, with no `backoff`.
        null_backoff: bool = true,
        class_1: ClassTrigger = ClassTrigger::default(),
        class_2: ClassTrigger = ClassTrigger::default(),
        class_3: ClassTrigger = ClassTrigger::default(),
    }
}

impl UnsolicitedSettings {
    pub fn triggers(&self) -> [&ClassTrigger; 3] {
        [&self.class_1, &self.class_2, &self.class_3]
    }

    pub fn allowed(&self) -> Classes {
        let allowed = Classes::EACH
            .into_iter()
            .zip(self.triggers())
            .filter(|(_, trigger)| trigger.allowed);
        allowed.fold(Classes::NONE, |all, (class, _)| all | class)
    }

    pub fn is_on(&self) -> bool {
        self.mode != UnsolicitedMode::Disabled
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    /// Every event; when full, the oldest is dropped.
    All,
    /// The latest event of each point.
    Last,
}

keys! {
    BufferSettings {
        /// Events held for each master.
        capacity: Within<1, 10_000_000> = Within(1000),
        keep: Keep = Keep::All,
    }
}

keys! {
    EventSettings {
        binary_inputs: BufferSettings = BufferSettings::default(),
        double_bit_inputs: BufferSettings = BufferSettings::default(),
        counters: BufferSettings = BufferSettings::default(),
        frozen_counters: BufferSettings = BufferSettings::default(),
        analog_inputs: BufferSettings = BufferSettings::default(),
        binary_outputs: BufferSettings = BufferSettings::default(),
        analog_outputs: BufferSettings = BufferSettings::default(),
        octet_strings: BufferSettings = BufferSettings::default(),
        binary_commands: BufferSettings = BufferSettings::default(),
        analog_commands: BufferSettings = BufferSettings::default(),
        terminals: BufferSettings = BufferSettings::default(),
    }
}

keys! {
    HistorySettings {
        /// The entries that are kept; when full, the oldest is dropped.
        capacity: Within<1, 1_000_000> = Within(10_000),
    }
}

impl EventSettings {
    pub fn of(&self, kind: Kind) -> &BufferSettings {
        match kind {
            Kind::BinaryInput => &self.binary_inputs,
            Kind::DoubleBitInput => &self.double_bit_inputs,
            Kind::Counter => &self.counters,
            Kind::FrozenCounter => &self.frozen_counters,
            Kind::AnalogInput => &self.analog_inputs,
            Kind::BinaryOutput => &self.binary_outputs,
            Kind::AnalogOutput => &self.analog_outputs,
            Kind::OctetString => &self.octet_strings,
            Kind::BinaryCommand => &self.binary_commands,
            Kind::AnalogCommand => &self.analog_commands,
            Kind::Terminal => &self.terminals,
        }
    }
}
