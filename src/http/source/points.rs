//! A source's values as it gave them, each beside the point that it feeds.

use axum::extract::State;
use axum::response::Response;
use serde_json::{Map, Value as Json, json};

use super::condition::Condition;
use crate::actors::directory::{Fleet, OutstationHandle, SourceHandle};
use crate::actors::points;
use crate::http::error::ApiError;
use crate::http::extract::{NamedSource, Params};
use crate::http::listing::{self, Window};
use crate::http::{SharedState, json};
use crate::modbus::Format;
use crate::outstation::points::Reading;
use crate::protocol::point::Value;
use crate::protocol::time::Timestamp;
use crate::sources::{Binding, Contact, Origin, Raw};

/// Above this, a double no longer has every bit of an integer.
const EXACT_IN_DOUBLE: f64 = 9_007_199_254_740_991.0;

/// One binding to the source.
struct Row<'a> {
    outstation: &'a OutstationHandle,
    binding: &'a Binding,
}

pub async fn list(
    State(shared): SharedState,
    NamedSource(handle): NamedSource,
    Params(window): Params<Window>,
) -> Result<Response, ApiError> {
    let fleet = shared.fleet();
    let mut rows = rows_of(&fleet, &handle);
    rows.retain(|row| row.is_found(&window));
    let total = rows.len();
    let rows: Vec<_> = window.part(rows).collect();
    let raws = raws_of(&handle, &rows).await?;
    let readings = readings_of(&rows).await?;
    let condition = Condition::of(&handle.stats);
    let described = rows.iter().zip(raws).zip(readings);
    let shown = described
        .map(|((row, raw), reading)| row.describe(condition, raw, reading, shared.started));
    Ok(listing::array(total, shown))
}

fn rows_of<'a>(fleet: &'a Fleet, handle: &SourceHandle) -> Vec<Row<'a>> {
    let mut rows = Vec::new();
    for outstation in fleet.each_outstation() {
        let mut sources = outstation.mapping.sources.iter();
        let Some(position) = sources.position(|source| source.name == handle.source.name) else {
            continue;
        };
        for binding in outstation.mapping.bindings.iter() {
            if binding.source == position {
                rows.push(Row {
                    outstation,
                    binding,
                });
            }
        }
    }
    rows
}

async fn raws_of(handle: &SourceHandle, rows: &[Row<'_>]) -> Result<Vec<Option<Raw>>, ApiError> {
    let origins: Vec<_> = rows.iter().map(|row| row.binding.origin.clone()).collect();
    super::inspect(handle, move |feed| {
        let latest = |origin| feed?.latest(origin).cloned();
        origins.iter().map(latest).collect()
    })
    .await
}

/// `None` for a point that a reload has just removed.
async fn readings_of(rows: &[Row<'_>]) -> Result<Vec<Option<Reading>>, ApiError> {
    let mut readings = Vec::new();
    for run in rows.chunk_by(|one, next| std::ptr::eq(one.outstation, next.outstation)) {
        let (table, values) = points::inspect(&run[0].outstation.points, |database| {
            (database.table().clone(), database.values().clone())
        })
        .await?;
        for row in run {
            let id = row.binding.point;
            let found = table.find(id);
            readings.push(found.map(|(position, _)| values.reading(id.kind, position)));
        }
    }
    Ok(readings)
}

impl Row<'_> {
    /// By part of its address, of its outstation's name, or of its point's name or type and index.
    fn is_found(&self, window: &Window) -> bool {
        let plan = &self.outstation.plan;
        let has_name = || {
            let found = plan.table().find(self.binding.point);
            let name = found.and_then(|(_, point)| point.name.as_deref());
            name.is_some_and(|name| window.matches(name))
        };
        window.matches(plan.name())
            || has_name()
            || window.matches(&address(self.binding))
            || window.matches(&self.binding.point.to_string())
    }

    fn describe(
        &self,
        condition: Condition,
        raw: Option<Raw>,
        reading: Option<Reading>,
        started: Timestamp,
    ) -> Json {
        let Self {
            outstation,
            binding,
        } = self;
        let raw = match binding.origin {
            Origin::Health => Some(Raw::number((condition == Condition::Up).into())),
            _ => raw,
        };
        let state = match (condition, &raw) {
            _ if binding.origin == Origin::Health => "current",
            (Condition::Down | Condition::OffScan, ..) => condition.name(),
            (_, None) => "missing",
            (_, Some(_)) => "current",
        };
        let table = outstation.plan.table();
        json!({
            "address": address(binding),
            "format": format(&binding.origin),
            "state": state,
            "raw": raw.map(|raw| describe_raw(&binding.origin, &raw)),
            "backup": binding.share.is_backup,
            "contact": binding.share.contact.map(contact_name),
            "outstation": outstation.plan.name(),
            "point": reading.map(|reading| json::point(table, binding.point, &reading, started)),
        })
    }
}

fn address(binding: &Binding) -> String {
    match binding.bit {
        Some(bit) => format!("{} bit {bit}", binding.origin),
        None => binding.origin.to_string(),
    }
}

fn contact_name(contact: Contact) -> &'static str {
    match contact {
        Contact::Open => "open",
        Contact::Closed => "closed",
    }
}

/// How Modbus registers are read as a number.
fn format(origin: &Origin) -> Option<String> {
    match origin {
        Origin::Modbus(register) if register.bits.is_none() => {
            Some(format!("{} {}", register.format, register.order))
        }
        _ => None,
    }
}

fn describe_raw(origin: &Origin, raw: &Raw) -> Map<String, Json> {
    let mut object = Map::new();
    let number = raw.value.number();
    let value = match origin {
        Origin::Dnp3(id) => json::value(id.kind, &raw.value),
        Origin::Health | Origin::Indication(_) => (number != 0.0).into(),
        Origin::Modbus(_) | Origin::Column(_) => number.into(),
    };
    object.insert("value".into(), value);
    if let Some(hex) = hex(origin, &raw.value) {
        object.insert("hex".into(), hex.into());
    }
    // Only DNP3 sends flags with a value.
    if let Origin::Dnp3(id) = origin {
        object.insert("flags".into(), raw.flags.names(id.kind).into());
    }
    if let Some(stamp) = raw.stamp {
        object.insert("time".into(), stamp.time.to_string().into());
    }
    object
}

/// An integer in two's complement, as wide as the device has it.
fn hex(origin: &Origin, value: &Value) -> Option<String> {
    let &Value::Number(number) = value else {
        return None;
    };
    let bits = match origin {
        Origin::Modbus(register) => {
            let is_float = matches!(register.format, Format::F32 | Format::F64);
            let is_integer = register.bits.is_none() && !is_float;
            is_integer.then(|| 16 * u32::from(register.width()))?
        }
        Origin::Dnp3(id) if id.kind.is_analog() || id.kind.is_counter() => {
            let fits = (i32::MIN.into()..=u32::MAX.into()).contains(&number);
            fits.then_some(u32::BITS)?
        }
        _ => return None,
    };
    if number.fract() != 0.0 || number.abs() > EXACT_IN_DOUBLE {
        return None;
    }
    let pattern = number as i64 as u64 & u64::MAX >> (u64::BITS - bits);
    let digits = bits as usize / 4;
    Some(format!("0x{pattern:0digits$X}"))
}
