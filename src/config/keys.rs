//! Every key of the configuration file. The JSON Schema is generated from these types, comments
//! included.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::scalars::{ControlCode, Indices, Later, Many, MasterAddress, Network, Sentinel};
use super::sources::AnySourceKeys;
use crate::modbus::{ByteOrder, Format};
use crate::outstation::faults::Faults;
use crate::outstation::settings::{
    ApplicationSettings, ControlSettings, EventSettings, HistorySettings, LinkSettings,
    QualifierSettings, RestartSettings, TimeSync, UnsolicitedSettings, keys,
};
use crate::outstation::table::{Contact, Model, OperateMode, OutputAction};
use crate::protocol::app::{Function, Variation};
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, Kind};
use crate::sources::simulation::Waveform;
use crate::sources::{DeviceIndication, FreezeScope, Procedure};
use crate::units::{Span, Timeout, Within};
use crate::wires::Parity;
use crate::wires::modem::Script;

/// The most channels, sources or outstations, after fleets are expanded.
pub const MAX_FLEET: usize = 500_000;

type FleetSize = Option<Within<1, MAX_FLEET>>;

/// Declares a small set of choices.
macro_rules! choices {
    ($($(#[$meta:meta])* $type:ident { $($variant:ident),* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum $type { $($variant),* }
    )*};
}

choices! {
    /// Whether metrics have a series for each session, for each outstation, or one for the host.
    Detail { Session, Outstation, Host }
    Approval { Http }
    Indication { Local, Trouble, Corrupt }
}

keys! {
    /// A dnp3-host configuration.
    HostKeys {
        http: HttpKeys = HttpKeys::default(),
        /// Worker threads; by default, one for each core.
        threads: Option<Within<1, 1024>> = None,
        /// The folder for events and values that survive a restart. Without it nothing is stored.
        state_dir: Option<PathBuf> = None,
        metrics: MetricsKeys = MetricsKeys::default(),
        reload: ReloadKeys = ReloadKeys::default(),
        /// The number of processes that share this configuration.
        shards: Within<1, 1024> = Within(1),
        /// Named sets of outstation keys.
        profiles: Later<BTreeMap<String, OutstationKeys>> = Later::default(),
        channels: Later<Vec<ChannelKeys>> = Later::default(),
        routes: Later<Vec<RouteKeys>> = Later::default(),
        sources: Later<Vec<AnySourceKeys>> = Later::default(),
        outstations: Later<Vec<OutstationKeys>> = Later::default(),
    }
}

keys! {
    HttpKeys {
        listen: String = "127.0.0.1:9620".into(),
        /// A file that holds the bearer token. Required unless `listen` is on loopback.
        token_file: Option<PathBuf> = None,
        tls: Option<TlsKeys> = None,
        /// Host names, other than localhost, by which a listener without a token may be reached.
        allowed_hosts: Many<String> = Many::default(),
    }
}

keys! {
    MetricsKeys {
        detail: Detail = Detail::Session,
    }
}

keys! {
    ReloadKeys {
        /// Reload when the configuration, or a file that it names, changes.
        watch: bool = false,
        interval: Span<50> = Span::secs(2),
    }
}

keys! {
    TlsKeys {
        certificate: Option<PathBuf> = None,
        key: Option<PathBuf> = None,
        /// Authorities whose certificates are trusted.
        ca: Many<PathBuf> = Many::default(),
        /// Certificates that are trusted as they are.
        pinned: Many<PathBuf> = Many::default(),
        /// The name that the server's certificate must have, if not the host that is dialled.
        server_name: Option<String> = None,
    }
}

keys! {
    ModemKeys {
        init: Script = Script::default(),
        connect: Script = Script::default(),
    }
}

keys! {
    /// The pause before another attempt doubles from `min` to `max`.
    RetryKeys {
        min: Timeout = Span::secs(1),
        max: Timeout = Span::secs(30),
    }
}

/// The keys that describe a wire, which channels and sources share.
pub struct WireKeys<'a> {
    pub baud: usize,
    pub parity: Parity,
    pub stop_bits: usize,
    pub rs485: bool,
    pub frame_timeout: Span<10>,
    pub reply_delay: Span,
    pub modem: Option<&'a ModemKeys>,
    pub tls: Option<&'a TlsKeys>,
    pub bind: Option<&'a str>,
}

/// Declares a group with its own keys and those of a wire. Serde's `flatten` would hide the keys'
/// names from the check for unknown ones.
macro_rules! keys_with_wire {
    ($type:ident { $($own:tt)* }) => {
        keys! {
            $type {
                name: Option<String> = None,
                /// Repeats the entry, with {n} filled in and the port rising by one.
                count: FleetSize = None,
                $($own)*
                baud: Within<50, 4_000_000> = Within(9600),
                parity: Parity = Parity::None,
                stop_bits: Within<1, 2> = Within(1),
                /// Have the serial driver switch an RS-485 transceiver.
                rs485: bool = false,
                /// The silence after which an unfinished frame is given up.
                frame_timeout: Span<10> = Span::secs(1),
                /// The pause between hearing and speaking on a serial line.
                reply_delay: Span = Span::secs(0),
                modem: Option<ModemKeys> = None,
                tls: Option<TlsKeys> = None,
                /// The local address of a UDP socket that connects.
                bind: Option<String> = None,
            }
        }

        impl $type {
            pub fn wire(&self) -> WireKeys<'_> {
                WireKeys {
                    baud: self.baud.0,
                    parity: self.parity,
                    stop_bits: self.stop_bits.0,
                    rs485: self.rs485,
                    frame_timeout: self.frame_timeout,
                    reply_delay: self.reply_delay,
                    modem: self.modem.as_ref(),
                    tls: self.tls.as_ref(),
                    bind: self.bind.as_deref(),
                }
            }
        }
    };
}

keys_with_wire! {
    ChannelKeys {
        /// tcp://, tls:// or udp://, with an address and port.
        listen: Option<String> = None,
        /// An address to dial, or several to try in order.
        connect: Many<String> = Many::default(),
        serial: Option<String> = None,
        /// The only peer of a UDP listener.
        peer: Option<String> = None,
        retry: RetryKeys = RetryKeys::default(),
        max_connections: Within<1, 1_000_000> = Within(16_384),
        max_connections_per_address: Within<1, 1_000_000> = Within(8192),
        /// A peer that has sent no valid frame by then is disconnected.
        first_frame_timeout: Timeout = Span::secs(90),
        /// The octets that may wait for a peer to read them.
        max_unread: Within<4096, 1_073_741_824> = Within(4 << 20),
        /// Keeps the channel, and all that goes with it, on this shard.
        shard: Option<Within<0, 1023>> = None,
    }
}

keys_with_wire! {
    SourceKeys {
        poll: Timeout = Span::secs(1),
        timeout: Timeout = Span::secs(2),
        /// Further tries of a read before the source is down. A control is never sent again.
        retries: Within<0, 100> = Within(2),
        /// From opening the line to the first request.
        connect_delay: Span = Span::secs(0),
        /// From a reply to the next request.
        request_delay: Span = Span::secs(0),
        /// The serial adapter returns what was sent.
        echo: bool = false,
        /// The address is the host's own, and the device dials in to it.
        listen: bool = false,
        /// The only networks that a device may dial in from.
        allow_from: Many<Network> = Many::default(),
    }
}

keys! {
    /// Carries frames for `outstations` from one channel to another, and their replies back.
    RouteKeys {
        from: Option<String> = None,
        to: Option<String> = None,
        outstations: Many<Indices> = Many::default(),
        /// The masters on `from`; by default any.
        masters: Many<Indices> = Many::default(),
        /// The only networks whose peers on `from` may use it.
        allow_from: Many<Network> = Many::default(),
    }
}

keys! {
    OutstationKeys {
        name: Option<String> = None,
        /// An earlier name, whose stored values and events it takes over.
        renamed_from: Option<String> = None,
        /// Repeats the entry, with {n} filled in and the address rising by `address_step`.
        count: FleetSize = None,
        address: Option<Address> = None,
        address_step: u16 = 1,
        /// The channel of the masters that name none.
        channel: Option<String> = None,
        masters: Later<Vec<MasterKeys>> = Later::default(),
        profile: Option<String> = None,
        time_sync: TimeSync = TimeSync::Never,
        link: LinkSettings = LinkSettings::default(),
        application: ApplicationSettings = ApplicationSettings::default(),
        controls: ControlSettings = ControlSettings::default(),
        restart: RestartSettings = RestartSettings::default(),
        unsolicited: UnsolicitedSettings = UnsolicitedSettings::default(),
        events: EventSettings = EventSettings::default(),
        /// Keeps a record of changes, controls and forces.
        history: Option<HistorySettings> = None,
        /// The only application functions that are answered.
        functions: Option<Vec<Function>> = None,
        /// The only variations that a request may name.
        objects: Option<Vec<Variation>> = None,
        /// Responses keep to `objects` too, even where that hides a point's flags.
        strict_objects: bool = false,
        qualifiers: QualifierSettings = QualifierSettings::default(),
        /// What the device allows, by the path of each setting. One outside its limit is warned of.
        limits: Later<BTreeMap<String, Option<LimitKeys>>> = Later::default(),
        attributes: AttributeKeys = AttributeKeys::default(),
        simulation: SimulationKeys = SimulationKeys::default(),
        /// Allows faults on demand, and sets those that it starts with.
        faults: Option<Faults> = None,
        terminals: Later<Vec<TerminalKeys>> = Later::default(),
        points: Later<PointsOrFile> = Later::default(),
    }
}

/// Shapes that only the schema needs, for keys that are read by hand.
macro_rules! either {
    ($($type:ident: $first:ty, $second:ty;)*) => {$(
        #[derive(Debug)]
        pub enum $type {}

        impl JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                let first = generator.subschema_for::<$first>();
                let second = generator.subschema_for::<$second>();
                schemars::json_schema!({ "anyOf": [first, second] })
            }
        }
    )*};
}

either! {
    PointsOrFile: PointsKeys, PathBuf;
    FrozenOrNot: FrozenKeys, bool;
}

keys! {
    MasterKeys {
        address: Option<MasterAddress> = None,
        channel: Option<String> = None,
        /// Its controls get NOT_AUTHORIZED, and it can change nothing that other masters see.
        read_only: bool = false,
        /// If false, any address is answered, and `address` is where unsolicited responses go until one has spoken.
        check_source: bool = true,
        /// The only networks that it may speak from.
        allow_from: Many<Network> = Many::default(),
        /// The only TLS certificates that it may speak with.
        certificate: Many<PathBuf> = Many::default(),
    }
}

keys! {
    LimitKeys {
        min: Later<serde_json::Value> = Later::default(),
        max: Later<serde_json::Value> = Later::default(),
        one_of: Later<serde_json::Value> = Later::default(),
    }
}

keys! {
    AttributeKeys {
        manufacturer: String = "dnp3-host".into(),
        product: String = "virtual outstation".into(),
        software_version: String = env!("CARGO_PKG_VERSION").into(),
        hardware_version: Option<String> = None,
        serial_number: Option<String> = None,
        location: String = String::new(),
        id: String = String::new(),
    }
}

keys! {
    SimulationKeys {
        /// If false, every `simulate` key of the outstation is ignored.
        enabled: bool = true,
        interval: Span<10> = Span::secs(1),
        seed: u64 = 0,
        /// Points that nothing gives a value start online, at zero or off.
        all_online: bool = false,
    }
}

keys! {
    TerminalKeys {
        index: Option<u16> = None,
        /// The TCP endpoint that the port is bridged to.
        connect: Option<String> = None,
        class: Many<Classes> = Many(vec![Classes::of(3)]),
    }
}

keys! {
    PointsKeys {
        binary_inputs: Later<Vec<PointKeys>> = Later::default(),
        double_bit_inputs: Later<Vec<PointKeys>> = Later::default(),
        counters: Later<Vec<PointKeys>> = Later::default(),
        analog_inputs: Later<Vec<PointKeys>> = Later::default(),
        binary_outputs: Later<Vec<PointKeys>> = Later::default(),
        analog_outputs: Later<Vec<PointKeys>> = Later::default(),
        octet_strings: Later<Vec<PointKeys>> = Later::default(),
    }
}

keys! {
    PointKeys {
        index: Option<Indices> = None,
        /// For a range, include {i}, which becomes the index.
        name: Option<String> = None,
        unit: String = String::new(),
        /// The value at start. Without one, the point has the restart flag until its first update.
        value: Later<serde_json::Value> = Later::default(),
        class: Option<Many<Classes>> = None,
        /// Whether a class 0 read includes the point. Octet strings are left out by default.
        class_0: Option<bool> = None,
        r#static: Option<Variation> = None,
        event: Option<Variation> = None,
        /// The wire carries the value times this.
        scale: Option<f64> = None,
        deadband: f64 = 0.0,
        /// No master may write the deadband.
        fixed_deadband: bool = false,
        /// A warm restart too returns the point to its initial value.
        volatile: bool = false,
        debounce: Span = Span::secs(0),
        /// The count on the wire at which a counter returns to zero.
        rollover: Within<2, 4_294_967_296> = Within(1 << 32),
        frozen: Later<FrozenOrNot> = Later::default(),
        from: Option<FromKeys> = None,
        simulate: Option<Waveform> = None,
        follows: Option<FollowsKeys> = None,
        /// An expression over the names of points, which gives this one its value.
        calculate: Option<String> = None,
        /// While this binary input is on, the outstation has this indication.
        indicates: Option<Indication> = None,
        model: Many<Model> = Many(Model::ALL.into()),
        operate: Many<OperateMode> = Many(OperateMode::ALL.into()),
        accept: AcceptKeys = AcceptKeys::default(),
        action: Option<OutputAction> = None,
        /// An outside program accepts or refuses each control.
        approval: Option<Approval> = None,
        /// An expression. Unless it is true and of good quality, a control is blocked.
        interlock: Option<String> = None,
        min: Option<f64> = None,
        max: Option<f64> = None,
        command_class: Many<Classes> = Many::default(),
        command_event: Option<Variation> = None,
    }
}

keys! {
    FrozenKeys {
        class: Many<Classes> = Many::default(),
        class_0: bool = true,
        r#static: Option<Variation> = None,
        event: Option<Variation> = None,
    }
}

keys! {
    /// The fields that a binary command must have.
    AcceptKeys {
        code: Many<ControlCode> = Many::default(),
        count: Option<u8> = None,
        on_time: Option<Span> = None,
        off_time: Option<Span> = None,
    }
}

keys! {
    FollowsKeys {
        /// The index of the output that the input copies.
        output: Option<u16> = None,
        /// The input shows this one of the output's two contacts.
        contact: Option<Contact> = None,
        /// The binary outputs that turn the input on and off.
        close: Option<u16> = None,
        trip: Option<u16> = None,
        delay: Span = Span::secs(0),
    }
}

keys! {
    FromKeys {
        source: Option<String> = None,
        /// The index in a DNP3 source; by default the point's own.
        index: Option<Indices> = None,
        /// The type in a DNP3 source; by default the point's own.
        r#type: Option<Kind> = None,
        /// Modbus addresses count from zero.
        coil: Option<u16> = None,
        discrete: Option<u16> = None,
        holding: Option<u16> = None,
        input: Option<u16> = None,
        format: Format = Format::U16,
        order: ByteOrder = ByteOrder::Abcd,
        /// 0 is the least significant.
        bit: Option<Within<0, 63>> = None,
        multiplier: f64 = 1.0,
        offset: f64 = 0.0,
        /// The column of a recording; by default the point's name.
        column: Option<String> = None,
        /// On while the source is answering.
        health: bool = false,
        /// On while a DNP3 source shows this indication.
        indication: Option<DeviceIndication> = None,
        /// Swaps on and off.
        invert: bool = false,
        /// What the device sends when it has no value, before `multiplier` and `offset`.
        invalid: Many<Sentinel> = Many::default(),
        /// The period at which a Modbus address is read; by default the source's.
        poll: Option<Timeout> = None,
        /// The two binaries that make a double-bit input.
        open: Option<PlaceKeys> = None,
        closed: Option<PlaceKeys> = None,
        /// Where the value comes from while it is not online here.
        backup: Option<Box<FromKeys>> = None,
        /// How a DNP3 device is operated; by default as the master did.
        operate: Option<Procedure> = None,
        /// What is sent for a trip or latch off, and for a close or latch on.
        trip: Option<RedirectKeys> = None,
        close: Option<RedirectKeys> = None,
        /// A Modbus output takes a pulse, as two writes.
        pulse: bool = false,
        /// A master's freeze is passed to the DNP3 device, for the counters that it named or for all.
        freeze: Option<FreezeScope> = None,
    }
}

keys! {
    PlaceKeys {
        index: Option<u16> = None,
        coil: Option<u16> = None,
        discrete: Option<u16> = None,
        holding: Option<u16> = None,
        input: Option<u16> = None,
        bit: Option<Within<0, 63>> = None,
    }
}

keys! {
    RedirectKeys {
        index: Option<u16> = None,
        coil: Option<u16> = None,
        holding: Option<u16> = None,
        bit: Option<Within<0, 63>> = None,
        code: Option<ControlCode> = None,
        on_time: Option<Span> = None,
        off_time: Option<Span> = None,
        /// What a holding register is set to, in place of 1.
        value: Option<f64> = None,
    }
}
