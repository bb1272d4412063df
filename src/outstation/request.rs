//! Reads a whole request, before any of it acts.

use std::time::Duration;

use super::action::{Part, Pick, Selection, Write};
use super::fetch::{Selector, Wanted};
use super::settings::Settings;
use super::support::qualifiers;
use super::table::PointTable;
use crate::protocol::app::{
    Control, Fragment, Function, Header, Iin, ParseError, Qualifier, Range, Role, Variation,
    attribute,
};
use crate::protocol::point::{Classes, Kind, PointId};
use crate::protocol::time::Timestamp;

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
pub struct Writes {
    pub clear_restart: bool,
    pub clear_need_time: bool,
    /// A time, and whether it is that of the last "record current time".
    pub time: Option<(Timestamp, bool)>,
    pub points: Vec<Write>,
}

#[derive(Debug)]
pub enum Request {
    Read(Read),
    Write(Writes),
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
    let mut parser = Parser {
        fragment,
        settings,
        table,
        errors: Iin::NONE,
    };
    let request = match fragment.function {
        Function::READ => parser.read()?,
        Function::WRITE => parser.write()?,
        Function::ASSIGN_CLASS => parser.assign_class()?,
        Function::ENABLE_UNSOLICITED | Function::DISABLE_UNSOLICITED => parser.unsolicited()?,
        control if control.is_control() => parser.controls()?,
        freeze if freeze.is_freeze() => parser.freeze()?,
        _ if fragment.objects.is_empty() => Request::Bare,
        _ => return Err(Iin::PARAMETER_ERROR),
    };
    Ok((request, parser.errors))
}

struct Parser<'a> {
    fragment: &'a Fragment<'a>,
    settings: &'a Settings,
    table: &'a PointTable,
    errors: Iin,
}

fn indication(error: ParseError) -> Iin {
    if matches!(error, ParseError::UnknownObject(..)) {
        Iin::OBJECT_UNKNOWN
    } else {
        Iin::PARAMETER_ERROR
    }
}

impl<'a> Parser<'a> {
    /// What a header is about, if this outstation takes it with this function and qualifier.
    fn role(&self, header: &Header<'_>) -> Result<Role, Iin> {
        let known = match header.number {
            0 => Variation::of_group(header.group)
                .find(|&variation| self.settings.has_variation(variation)),
            _ => header
                .variation
                .filter(|&variation| self.settings.has_variation(variation)),
        };
        let role = known.ok_or(Iin::OBJECT_UNKNOWN)?.role;
        match qualifiers(self.fragment.function, role, header.number == 0) {
            [] => Err(Iin::OBJECT_UNKNOWN),
            allowed if allowed.contains(&header.qualifier) => Ok(role),
            _ => Err(Iin::PARAMETER_ERROR),
        }
    }

    /// Every header; one that is not acceptable refuses them all.
    fn headers(&self) -> Result<Vec<(Header<'a>, Role)>, Iin> {
        let checked = self.fragment.headers().map(|header| {
            let header = header.map_err(indication)?;
            Ok((header, self.role(&header)?))
        });
        checked.collect()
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
        let (variation, qualifier) = (header.variation, header.qualifier);
        let limit = if let Range::Count(count) = header.range {
            usize::from(count)
        } else {
            usize::MAX
        };
        match role {
            Role::Class(0) => {
                read.class_0 = true;
                let present = Kind::points()
                    .map(|kind| (kind, self.table.column(kind).len()))
                    .filter(|&(_, n)| n > 0);
                read.parts.extend(present.map(|(kind, count)| {
                    Part::Points(Selection {
                        kind,
                        pick: Pick::Span(0..count),
                        variation: None,
                        qualifier,
                        class_0: true,
                    })
                }));
            }
            Role::Class(number) => {
                read.events.push(Selector {
                    wanted: Wanted::Classes(Classes::of(number)),
                    variation: None,
                    limit,
                });
            }
            Role::Event(kind) => read.events.push(Selector {
                wanted: Wanted::Kind(kind),
                variation,
                limit,
            }),
            Role::Static(kind) => {
                let pick = self.pick(header, kind);
                read.parts.push(Part::Points(Selection {
                    kind,
                    pick,
                    variation,
                    qualifier,
                    class_0: false,
                }));
            }
            Role::Deadband => {
                let (kind, variation) = (
                    Kind::AnalogInput,
                    variation.or(Variation::find(header.group, 3)),
                );
                let pick = self.pick(header, kind);
                read.parts.push(Part::Points(Selection {
                    kind,
                    pick,
                    variation,
                    qualifier,
                    class_0: false,
                }));
            }
            Role::Attribute if matches!(header.range, Range::All | Range::Span(0, 0)) => {
                read.parts.push(Part::Attribute(header.number));
            }
            Role::Time if matches!(header.range, Range::All | Range::Count(1)) => read.time = true,
            Role::Indications => match header.range {
                Range::Span(start, stop) => {
                    self.errors |= Iin::PARAMETER_ERROR.when(stop > 15);
                    read.indications = (start <= 15).then_some((start, stop.min(15)));
                }
                _ => read.indications = Some((0, 15)),
            },
            _ => self.errors |= Iin::PARAMETER_ERROR,
        }
    }

    fn write(&mut self) -> Result<Request, Iin> {
        let mut writes = Writes::default();
        for (header, role) in self.headers()? {
            for object in header.objects() {
                let (index, exists) = (object.index, |id| self.table.find(id).is_some());
                match role {
                    Role::Indications if object.number() == 0.0 && index == 7 => {
                        writes.clear_restart = true
                    }
                    Role::Indications if object.number() == 0.0 && index == 4 => {
                        writes.clear_need_time = true
                    }
                    Role::Time | Role::RecordedTime if header.range == Range::Count(1) => {
                        writes.time = object.time(None).zip(Some(role == Role::RecordedTime));
                    }
                    Role::Deadband
                        if exists(PointId::new(Kind::AnalogInput, index))
                            && (0.0..f64::INFINITY).contains(&object.number()) =>
                    {
                        writes.points.push(Write::Deadband(index, object.number()));
                    }
                    Role::TerminalOutput if self.table.wiring.terminals.contains_key(&index) => {
                        writes
                            .points
                            .push(Write::Terminal(index, object.bytes.to_vec()));
                    }
                    Role::Attribute if index == 0 => {
                        let text = attribute::text(object.bytes).ok_or(Iin::PARAMETER_ERROR)?;
                        writes
                            .points
                            .push(Write::Attribute(header.number, text.into()));
                    }
                    _ => return Err(Iin::PARAMETER_ERROR),
                }
            }
        }
        Ok(Request::Write(writes))
    }

    fn controls(&mut self) -> Result<Request, Iin> {
        let objects = self
            .headers()?
            .into_iter()
            .flat_map(|(header, _)| header.objects());
        let controls: Vec<_> = objects
            .filter_map(|object| {
                Some((
                    Control {
                        index: object.index,
                        command: object.command()?.0,
                    },
                    object.end - 1,
                ))
            })
            .collect();
        if controls.is_empty() {
            Err(Iin::PARAMETER_ERROR)
        } else {
            Ok(Request::Controls(controls))
        }
    }

    fn freeze(&mut self) -> Result<Request, Iin> {
        let (mut counters, mut at) = (Vec::new(), None);
        for (header, role) in self.headers()? {
            match (role, header.objects().next()) {
                (Role::Static(kind), _) => counters.push(self.pick(&header, kind)),
                (_, Some(object)) if header.range == Range::Count(1) && at.is_none() => {
                    at = object
                        .time(None)
                        .zip(Some(Duration::from_millis(object.number() as u64)));
                }
                _ => return Err(Iin::PARAMETER_ERROR),
            }
        }
        if self.fragment.function.is_timed_freeze() && at.is_none() {
            return Err(Iin::PARAMETER_ERROR);
        }
        Ok(Request::Freeze { counters, at })
    }

    fn unsolicited(&mut self) -> Result<Request, Iin> {
        let class = |role| {
            if let Role::Class(number) = role {
                Classes::of(number)
            } else {
                Classes::NONE
            }
        };
        Ok(Request::Unsolicited(
            self.headers()?
                .into_iter()
                .fold(Classes::NONE, |all, (_, role)| all | class(role)),
        ))
    }

    /// Each class header applies to the point headers that follow it.
    fn assign_class(&mut self) -> Result<Request, Iin> {
        let (mut assignments, mut classes) = (Vec::new(), None);
        for (header, role) in self.headers()? {
            match (role, classes) {
                (Role::Class(number), _) if header.qualifier == Qualifier::All => {
                    classes = Some(Classes::of(number))
                }
                (Role::Static(kind), Some(classes)) => {
                    assignments.push((kind, self.pick(&header, kind), classes))
                }
                _ => return Err(Iin::PARAMETER_ERROR),
            }
        }
        Ok(Request::AssignClass(assignments))
    }
}
