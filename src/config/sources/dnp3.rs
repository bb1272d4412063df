//! The keys of a DNP3 source.

use std::sync::Arc;

use super::{DeviceMaker, FromEntry, SourceEntry, Syntax};
use crate::config::document::At;
use crate::config::scalars::{Indices, Later, Many, Sentinel};
use crate::config::wires::DNP3_PORT;
use crate::master::{Duty, GroupRange, ListedPoll, Options, Read, TimeProcedure};
use crate::outstation::settings::keys;
use crate::protocol::app::{Role, Variation};
use crate::protocol::link::{Address, ConfirmMode};
use crate::protocol::point::{Classes, Kind, PointId};
use crate::sources::dnp3::Dnp3Device;
use crate::sources::{Device, Origin};
use crate::units::{Span, Timeout, Within};

pub(super) const SYNTAX: Syntax = Syntax {
    name: "dnp3",
    source_keys: Dnp3Keys::KEYS,
    from_keys: &["index", "type", "bit", "indication", "operate", "freeze"],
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
        link: SourceLinkKeys = SourceLinkKeys::default(),
        /// Reads beside the event and integrity polls.
        polls: Later<Vec<PollKeys>> = Later::default(),
    }
}

keys! {
    SourceLinkKeys {
        /// Reset the link before the first request.
        reset: bool = false,
        /// Which requests ask for link confirms.
        confirm: ConfirmMode = ConfirmMode::Never,
    }
}

keys! {
    /// One of `class` and `group`.
    PollKeys {
        /// 0 to 3, or a list.
        class: Many<Within<0, 3>> = Many::default(),
        group: Option<u8> = None,
        /// By default the device's own choice.
        variation: u8 = 0,
        /// By default all.
        index: Option<Indices> = None,
        period: Option<Timeout> = None,
    }
}

fn listed_poll(at: &At<'_>) -> Option<ListedPoll> {
    let keys: PollKeys = at.read()?;
    let period = at.require("period", keys.period, "5s");
    let read = if at.one_of(&["class", "group"])? == "class" {
        at.forbid(&["variation", "index"], "this applies only to a group");
        let mut events = Classes::NONE;
        for class in &keys.class.0 {
            events = events | Classes::of(class.0 as u8);
        }
        let class_0 = keys.class.0.contains(&Within(0));
        if events.is_empty() && !class_0 {
            at.key("class")
                .error("this names no class; use 0, 1, 2 or 3");
        }
        Read::Classes { events, class_0 }
    } else {
        Read::Group(group_range(at, &keys)?)
    };
    Some(ListedPoll {
        read,
        period: *period?,
    })
}

fn group_range(at: &At<'_>, keys: &PollKeys) -> Option<GroupRange> {
    let group = keys.group?;
    let is_static = |row: &Variation| matches!(row.role, Role::Static(_));
    if !Variation::of_group(group).any(|row| is_static(&row)) {
        let mut groups: Vec<_> = Variation::all()
            .filter(is_static)
            .map(|row| row.group.to_string())
            .collect();
        groups.dedup();
        at.key("group").error(format!(
            "group {group} has no static points; use one of {}, or `class` for events",
            groups.join(", ")
        ));
    }
    Some(GroupRange {
        group,
        variation: keys.variation,
        indices: keys.index.map(|indices| (indices.first, indices.last)),
    })
}

fn read<'a>(entry: &'a SourceEntry<'a>) -> Option<DeviceMaker<'a>> {
    let keys: Dnp3Keys = entry.at.only(Dnp3Keys::KEYS).read()?;
    let address = entry.at.require("address", keys.address, "10");
    let listed = entry.at.key("polls").items();
    let polls: Arc<[_]> = listed.iter().filter_map(listed_poll).collect();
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
            polls: polls.clone(),
            retries: entry.manners().retries,
            resets_link: keys.link.reset,
            link_confirm: keys.link.confirm,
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
    if let Some(indication) = keys.indication {
        at.forbid(
            &["index", "type", "bit"],
            "this cannot go with `indication`",
        );
        if *kind != Kind::BinaryInput {
            at.key("indication")
                .error("an indication is on or off; use a binary input");
        }
        return Some(Origin::Indication(indication));
    }
    let theirs = their_kind(from);
    let range = keys.index.unwrap_or(*indices);
    // The points of a range take one bit after another of the same number.
    if keys.bit.is_some() {
        if keys.index.is_none() || range.count() != 1 {
            at.key("index")
                .error("say which one of the device's points has the bits; give one index");
        }
        return Some(Origin::Dnp3(PointId::new(theirs, range.first)));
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

/// The type of the device's point, which must be able to feed this one.
fn their_kind(from: &FromEntry<'_>) -> Kind {
    let FromEntry { at, keys, kind, .. } = from;
    let is_number = |kind: Kind| kind.is_analog() || kind.is_counter();
    let has_bit = keys.bit.is_some();
    let usual = if has_bit { Kind::AnalogInput } else { *kind };
    let theirs = keys.r#type.unwrap_or(usual);
    let is_point = Kind::points().any(|point| point == theirs);
    let is_alike = theirs.is_state() && kind.is_state() || is_number(theirs) && is_number(*kind);
    if has_bit {
        if !is_point || !is_number(theirs) || !kind.is_state() || kind.is_output() {
            at.key("bit")
                .error("only a binary or double-bit input takes bits, of an analog or a counter");
        }
    // An output's controls go to the device's output of the same type.
    } else if theirs != *kind && (!is_alike || !is_point || kind.is_output()) {
        at.key("type").error(format!(
            "{theirs}s cannot feed {kind}s; use a type of the same sort"
        ));
    }
    if theirs != Kind::Counter {
        at.forbid(&["freeze"], "only a device's counters can be frozen");
    }
    theirs
}

pub(super) fn bit(from: &FromEntry<'_>, step: u16) -> Option<u8> {
    let width = if from.kind == Kind::DoubleBitInput {
        2
    } else {
        1
    };
    let bit = from.keys.bit?.0 + usize::from(step) * width;
    if bit + width > u32::BITS as usize {
        from.at
            .key("bit")
            .error("a DNP3 number has bits 0 to 31; stay within those");
        return None;
    }
    Some(bit as u8)
}

/// The numbers that a sentinel may arrive as, in whichever variation the device uses.
pub(super) fn decoded(sentinel: Sentinel) -> Vec<f64> {
    let number = sentinel.number();
    let mut numbers = vec![number];
    match sentinel {
        Sentinel::Pattern(bits) if bits <= u16::MAX.into() => numbers.push((bits as i16).into()),
        Sentinel::Pattern(bits) if bits <= u32::MAX.into() => numbers.push((bits as i32).into()),
        Sentinel::Fraction(_) => numbers.push((number as f32).into()),
        Sentinel::Pattern(_) | Sentinel::Whole(_) => {}
    }
    numbers.retain(|number| number.is_finite());
    numbers
}
