//! Reads a whole request, before any of it acts.

use std::time::Duration;

use super::action::{Part, Pick, Selection, Write};
use super::fetch::{Selector, Wanted};
use super::settings::Settings;
use super::support::qualifiers;
use super::table::PointTable;
use crate::protocol::app::{
    Control, Fragment, Function, Header, Iin, Object, ParseError, Qualifier, Range, Role,
    Variation, attribute,
};
use crate::protocol::point::{Classes, Kind, PointId};
use crate::protocol::time::Timestamp;

/// Indices of the internal indications, as g80 numbers them.
const NEED_TIME_BIT: u16 = 4;
const RESTART_BIT: u16 = 7;
const LAST_BIT: u16 = 15;

#[derive(Debug, Default)]
pub struct Read {
    pub events: Vec<Selector>,
    pub parts: Vec<Part>,
    pub class_0: bool,
    pub time: bool,
    /// The first and last indication asked for.
    pub indications: Option<(u16, u16)>,
}

#[derive(Debug, Default)]
pub struct WriteRequest {
    pub clear_restart: bool,
    pub clear_need_time: bool,
    pub time: Option<WrittenTime>,
    pub points: Vec<Write>,
}

/// What a master says the time was, and at which moment.
#[derive(Clone, Copy, Debug)]
pub enum WrittenTime {
    /// When this request arrived (g50v1).
    OnArrival(Timestamp),
    /// At the last "record current time" (g50v3).
    WhenRecorded(Timestamp),
}

#[derive(Debug)]
pub enum Request {
    Read(Read),
    Write(WriteRequest),
    /// Each control, with where its status octet is in the body of the request.
    Controls(Vec<(Control, usize)>),
    Freeze {
        counters: Vec<Pick>,
        at: Option<(Timestamp, Duration)>,
    },
    Unsolicited(Classes),
    AssignClass(Vec<(Kind, Pick, Classes)>),
    /// A function that takes no objects.
    Bare,
}

/// The request and the errors that do not stop it, or the error that does.
pub fn parse(
    fragment: &Fragment<'_>,
    settings: &Settings,
    table: &PointTable,
) -> Result<(Request, Iin), Iin> {
    if !settings.has_function(fragment.function) {
        return Err(Iin::NO_FUNCTION);
    }
    let mut reader = RequestReader {
        fragment,
        settings,
        table,
        errors: Iin::NONE,
    };
    let request = match fragment.function {
        Function::READ => reader.read()?,
        Function::WRITE => reader.write()?,
        Function::ASSIGN_CLASS => reader.assign_class()?,
        Function::ENABLE_UNSOLICITED | Function::DISABLE_UNSOLICITED => reader.unsolicited()?,
        control if control.is_control() => reader.controls()?,
        freeze if freeze.is_freeze() => reader.freeze()?,
        _ if fragment.objects.is_empty() => Request::Bare,
        _ => return Err(Iin::PARAMETER_ERROR),
    };
    Ok((request, reader.errors))
}

struct RequestReader<'a> {
    fragment: &'a Fragment<'a>,
    settings: &'a Settings,
    table: &'a PointTable,
    /// The errors that do not stop the request.
    errors: Iin,
}

fn indication(error: ParseError) -> Iin {
    if matches!(error, ParseError::UnknownObject(..)) {
        Iin::OBJECT_UNKNOWN
    } else {
        Iin::PARAMETER_ERROR
    }
}

impl<'a> RequestReader<'a> {
    /// What a header is about, if this outstation takes it with this function and qualifier.
    fn role(&self, header: &Header<'_>) -> Result<Role, Iin> {
        let is_enabled = |&variation: &Variation| self.settings.has_variation(variation);
        // Variation 0 stands for any of its group.
        let is_any = header.number == 0;
        let known = if is_any {
            Variation::of_group(header.group).find(is_enabled)
        } else {
            header.variation.filter(is_enabled)
        };
        let role = known.ok_or(Iin::OBJECT_UNKNOWN)?.role;
        let function = self.fragment.function;
        let is_left = self
            .settings
            .has_qualifier(function, role, header.qualifier);
        match qualifiers(function, role, is_any) {
            [] => Err(Iin::OBJECT_UNKNOWN),
            allowed if is_left && allowed.contains(&header.qualifier) => Ok(role),
            _ => Err(Iin::PARAMETER_ERROR),
        }
    }

    /// Every header; one that is not acceptable refuses them all.
    fn headers(&self) -> Result<Vec<(Header<'a>, Role)>, Iin> {
        let mut headers = Vec::new();
        for header in self.fragment.headers() {
            let header = header.map_err(indication)?;
            let role = self.role(&header)?;
            headers.push((header, role));
        }
        Ok(headers)
    }

    /// The points that a header names. Any that do not exist are a parameter error.
    fn pick(&mut self, header: &Header<'_>, kind: Kind) -> Pick {
        let pick = match header.range {
            Range::All => return Pick::Span(0..self.table.column(kind).len()),
            Range::Count(0) => {
                self.errors |= Iin::PARAMETER_ERROR;
                Pick::Span(0..0)
            }
            Range::Span(start, stop) => Pick::Span(self.table.positions(kind, start, stop)),
            // A count with no indices means the points from index 0 on.
            Range::Count(count) if header.qualifier.prefix() == 0 => {
                Pick::Span(self.table.positions(kind, 0, count - 1))
            }
            Range::Count(_) => {
                let found = header
                    .indices()
                    .filter_map(|index| self.table.find(PointId::new(kind, index)));
                Pick::List(found.map(|(position, _)| position).collect())
            }
        };
        self.errors |= Iin::PARAMETER_ERROR.when(pick.count() < header.range.count());
        pick
    }

    /// A read answers the headers that it can, and flags the rest.
    fn read(&mut self) -> Result<Request, Iin> {
        let mut read = Read::default();
        for header in self.fragment.headers() {
            let header = header.map_err(indication)?;
            match self.role(&header) {
                Ok(role) => self.read_header(&header, role, &mut read),
                Err(error) => self.errors |= error,
            }
        }
        Ok(Request::Read(read))
    }

    fn read_header(&mut self, header: &Header<'_>, role: Role, read: &mut Read) {
        let limit = match header.range {
            Range::Count(count) => usize::from(count),
            _ => usize::MAX,
        };
        match role {
            Role::Class(0) => self.read_class_0(header.qualifier, read),
            Role::Class(number) => read.events.push(Selector {
                wanted: Wanted::Classes(Classes::of(number)),
                variation: None,
                limit,
            }),
            Role::Event(kind) => read.events.push(Selector {
                wanted: Wanted::Kind(kind),
                variation: header.variation,
                limit,
            }),
            Role::Static(kind) => self.read_points(header, kind, header.variation, read),
            Role::Deadband => {
                // A point has no variation of its own for its deadband, and a float suits any.
                let variation = header.variation.or(Variation::find(header.group, 3));
                self.read_points(header, Kind::AnalogInput, variation, read);
            }
            // Index 0 is the standard set of attributes, and the only one here.
            Role::Attribute if matches!(header.range, Range::All | Range::Span(0, 0)) => {
                read.parts.push(Part::Attribute(header.number));
            }
            Role::Time if matches!(header.range, Range::All | Range::Count(1)) => read.time = true,
            Role::Indications => match header.range {
                Range::Span(start, stop) => {
                    self.errors |= Iin::PARAMETER_ERROR.when(stop > LAST_BIT);
                    read.indications = (start <= LAST_BIT).then_some((start, stop.min(LAST_BIT)));
                }
                _ => read.indications = Some((0, LAST_BIT)),
            },
            _ => self.errors |= Iin::PARAMETER_ERROR,
        }
    }

    fn read_class_0(&self, qualifier: Qualifier, read: &mut Read) {
        read.class_0 = true;
        for kind in Kind::points() {
            let count = self.table.column(kind).len();
            if count > 0 {
                read.parts.push(Part::Points(Selection {
                    kind,
                    pick: Pick::Span(0..count),
                    variation: None,
                    qualifier,
                    class_0: true,
                }));
            }
        }
    }

    fn read_points(
        &mut self,
        header: &Header<'_>,
        kind: Kind,
        variation: Option<Variation>,
        read: &mut Read,
    ) {
        let pick = self.pick(header, kind);
        read.parts.push(Part::Points(Selection {
            kind,
            pick,
            variation,
            qualifier: header.qualifier,
            class_0: false,
        }));
    }

    fn write(&self) -> Result<Request, Iin> {
        let mut writes = WriteRequest::default();
        for (header, role) in self.headers()? {
            for object in header.objects() {
                self.write_object(&header, role, &object, &mut writes)?;
            }
        }
        Ok(Request::Write(writes))
    }

    fn write_object(
        &self,
        header: &Header<'_>,
        role: Role,
        object: &Object<'_>,
        writes: &mut WriteRequest,
    ) -> Result<(), Iin> {
        let index = object.index;
        let is_single = header.range == Range::Count(1);
        match role {
            // A master may only clear an indication, and only these two.
            Role::Indications if object.number() == 0.0 => match index {
                RESTART_BIT => writes.clear_restart = true,
                NEED_TIME_BIT => writes.clear_need_time = true,
                _ => return Err(Iin::PARAMETER_ERROR),
            },
            Role::Time if is_single => writes.time = object.time(None).map(WrittenTime::OnArrival),
            Role::RecordedTime if is_single => {
                writes.time = object.time(None).map(WrittenTime::WhenRecorded);
            }
            Role::Deadband => {
                let id = PointId::new(Kind::AnalogInput, index);
                let deadband = object.number();
                let found = self.table.find(id);
                let is_writable = found.is_some_and(|(_, point)| !point.spec.fixed_deadband);
                if !is_writable || !(0.0..f64::INFINITY).contains(&deadband) {
                    return Err(Iin::PARAMETER_ERROR);
                }
                writes.points.push(Write::Deadband(index, deadband));
            }
            Role::TerminalOutput if self.table.wiring.terminals.contains_key(&index) => {
                let bytes = object.bytes.to_vec();
                writes.points.push(Write::Terminal(index, bytes));
            }
            Role::Attribute if index == 0 => {
                let text = attribute::text(object.bytes).ok_or(Iin::PARAMETER_ERROR)?;
                let write = Write::Attribute(header.number, text.into());
                writes.points.push(write);
            }
            _ => return Err(Iin::PARAMETER_ERROR),
        }
        Ok(())
    }

    fn controls(&self) -> Result<Request, Iin> {
        let mut controls = Vec::new();
        for (header, _) in self.headers()? {
            for object in header.objects() {
                let Some((command, _)) = object.command() else {
                    continue;
                };
                let control = Control {
                    index: object.index,
                    command,
                    has_short_index: header.qualifier == Qualifier::Index8,
                };
                // The status is the last octet of every command object.
                controls.push((control, object.end - 1));
            }
        }
        if controls.is_empty() {
            return Err(Iin::PARAMETER_ERROR);
        }
        Ok(Request::Controls(controls))
    }

    fn freeze(&mut self) -> Result<Request, Iin> {
        let mut counters = Vec::new();
        let mut at = None;
        for (header, role) in self.headers()? {
            match (role, header.objects().next()) {
                (Role::Static(kind), _) => {
                    let pick = self.pick(&header, kind);
                    counters.push(pick);
                }
                // A timed freeze has one time and interval (g50v2).
                (_, Some(object)) if header.range == Range::Count(1) && at.is_none() => {
                    let interval = Duration::from_millis(object.number() as u64);
                    at = object.time(None).map(|time| (time, interval));
                }
                _ => return Err(Iin::PARAMETER_ERROR),
            }
        }
        if self.fragment.function.is_timed_freeze() && at.is_none() {
            return Err(Iin::PARAMETER_ERROR);
        }
        Ok(Request::Freeze { counters, at })
    }

    fn unsolicited(&self) -> Result<Request, Iin> {
        let mut classes = Classes::NONE;
        for (_, role) in self.headers()? {
            if let Role::Class(number) = role {
                classes = classes | Classes::of(number);
            }
        }
        Ok(Request::Unsolicited(classes))
    }

    /// Each class header applies to the point headers that follow it.
    fn assign_class(&mut self) -> Result<Request, Iin> {
        let mut assignments = Vec::new();
        let mut classes = None;
        for (header, role) in self.headers()? {
            match (role, classes) {
                (Role::Class(number), _) if header.qualifier == Qualifier::All => {
                    classes = Some(Classes::of(number));
                }
                (Role::Static(kind), Some(classes)) => {
                    let pick = self.pick(&header, kind);
                    assignments.push((kind, pick, classes));
                }
                _ => return Err(Iin::PARAMETER_ERROR),
            }
        }
        Ok(Request::AssignClass(assignments))
    }
}
