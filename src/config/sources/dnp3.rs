//! The keys of a DNP3 source.

use super::{DeviceMaker, FromEntry, SourceEntry, Syntax};
use crate::config::scalars::Many;
use crate::config::wires::DNP3_PORT;
use crate::master::{Duty, Options, TimeProcedure};
use crate::outstation::settings::keys;
use crate::protocol::link::Address;
use crate::protocol::point::{Kind, PointId};
use crate::sources::dnp3::Dnp3Device;
use crate::sources::{Device, Origin};
use crate::units::{Span, Timeout};

pub(super) const SYNTAX: Syntax = Syntax {
    name: "dnp3",
    source_keys: Dnp3Keys::KEYS,
    from_keys: &["index", "type"],
    read,
    origin,
};

keys! {
    Dnp3Keys {
        /// tcp://, tls:// or udp:// with an address, or a serial port.
        dnp3: Many<String> = Many::default(),
        address: Option<Address> = None,
        master_address: Address = Address(1),
        /// The period of integrity polls.
        integrity: Timeout = Span::secs(60),
        unsolicited: bool = true,
        time_sync: TimeProcedure = TimeProcedure::Delay,
    }
}

fn read<'a>(entry: &'a SourceEntry<'a>) -> Option<DeviceMaker<'a>> {
    let keys: Dnp3Keys = entry.at.only(Dnp3Keys::KEYS).read()?;
    let address = entry.at.require("address", keys.address, "10");
    Some(Box::new(move |member| {
        let dial = entry.wire.dial("dnp3", &keys.dnp3.0, member, DNP3_PORT)?;
        let options = Options {
            master: keys.master_address,
            outstation: address?,
            duty: Duty::Manage {
                unsolicited: keys.unsolicited,
                time: keys.time_sync,
            },
            timeout: *entry.keys.timeout,
            poll: *entry.keys.poll,
            integrity: *keys.integrity,
        };
        Some(Device::Dnp3(Dnp3Device { dial, options }))
    }))
}

fn origin(from: &FromEntry<'_>, step: u16, _: Option<&str>) -> Option<Origin> {
    let FromEntry {
        at,
        keys,
        kind,
        indices,
        ..
    } = from;
    let theirs = keys.r#type.unwrap_or(*kind);
    let range = keys.index.unwrap_or(*indices);
    let is_alike = theirs.is_binary() && kind.is_binary()
        || theirs.is_analog() && kind.is_analog()
        || theirs.is_counter() && kind.is_counter();
    let is_point = Kind::points().any(|point| point == theirs);
    // An output's controls go to the device's output of the same type.
    if theirs != *kind && (!is_alike || !is_point || kind.is_output()) {
        at.key("type").error(format!(
            "{theirs}s cannot feed {kind}s; use a type of the same sort"
        ));
    }
    if range.count() != 1 && range.count() != indices.count() {
        let message = format!(
            "this has {} points and `index` has {}; make them equal",
            range.count(),
            indices.count()
        );
        at.key("index").error(message);
    }
    let index = range
        .first
        .checked_add(step)
        .ok_or("the range runs past 65535; start lower");
    Some(Origin::Dnp3(PointId::new(
        theirs,
        at.key("index").check(index)?,
    )))
}
