//! Splits the body of a fragment into object headers, checking every length.

use super::function::Function;
use super::table::{Encoding, Role, Variation, counter_for_delta, foreign_size};
use crate::protocol::octets::little_endian;

/// The octets before the value of an attribute.
const TAG_AND_LENGTH: usize = 2;

/// A qualifier that the host understands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qualifier {
    Range8 = 0x00,
    Range16 = 0x01,
    All = 0x06,
    Count8 = 0x07,
    Count16 = 0x08,
    Index8 = 0x17,
    Index16 = 0x28,
    // The rest are only ever read, and only in responses.
    Range32 = 0x02,
    Address8 = 0x03,
    Address16 = 0x04,
    Address32 = 0x05,
    Count32 = 0x09,
    Index8Count16 = 0x18,
    Index8Count32 = 0x19,
    Index16Count8 = 0x27,
    Index16Count32 = 0x29,
    Index32Count8 = 0x37,
    Index32Count16 = 0x38,
    Index32 = 0x39,
    Size8 = 0x4B,
    Size16 = 0x5B,
    Size32 = 0x6B,
}

impl Qualifier {
    /// Those that a request may have.
    pub const EVERY: &[Self] = &[
        Self::Range8,
        Self::Range16,
        Self::All,
        Self::Count8,
        Self::Count16,
        Self::Index8,
        Self::Index16,
    ];

    const IN_RESPONSES: &[Self] = &[
        Self::Range32,
        Self::Address8,
        Self::Address16,
        Self::Address32,
        Self::Count32,
        Self::Index8Count16,
        Self::Index8Count32,
        Self::Index16Count8,
        Self::Index16Count32,
        Self::Index32Count8,
        Self::Index32Count16,
        Self::Index32,
        Self::Size8,
        Self::Size16,
        Self::Size32,
    ];

    fn from_code(code: u8, function: Function) -> Option<Self> {
        let more = if function.is_response() {
            Self::IN_RESPONSES
        } else {
            &[]
        };
        let mut known = Self::EVERY.iter().chain(more).copied();
        known.find(|&known| known as u8 == code)
    }

    /// The octets in each of its numbers, which the low half of the code gives.
    pub fn width(self) -> usize {
        match self as u8 & 0x0F {
            0x0 | 0x3 | 0x7 | 0xB => 1,
            0x1 | 0x4 | 0x8 => 2,
            0x2 | 0x5 | 0x9 => 4,
            _ => 0,
        }
    }

    /// The octets of index before each object, which the high half of the code gives.
    pub fn prefix(self) -> usize {
        match self as u8 >> 4 {
            1 => 1,
            2 => 2,
            3 => 4,
            _ => 0,
        }
    }

    /// The octets before each object that give its size, if objects have that.
    fn size_prefix(self) -> Option<usize> {
        match self {
            Self::Size8 => Some(1),
            Self::Size16 => Some(2),
            Self::Size32 => Some(4),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Range {
    All,
    /// Start and stop, both included.
    Span(u16, u16),
    Count(u16),
}

impl Range {
    pub fn count(self) -> usize {
        match self {
            Self::All => 0,
            Self::Span(start, stop) => usize::from(stop - start) + 1,
            Self::Count(count) => usize::from(count),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the fragment ends inside an object header or its objects")]
    Truncated,
    #[error("unsupported object g{0}v{1}")]
    UnknownObject(u8, u8),
    #[error("qualifier 0x{0:02X} is not supported here")]
    Qualifier(u8),
    #[error("the range starts at {0}, after its end at {1}")]
    Backwards(u32, u32),
}

/// One object header with all of its objects.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    pub group: u8,
    pub number: u8,
    /// `None` for variation 0, and for objects that are only stepped over.
    pub variation: Option<Variation>,
    pub qualifier: Qualifier,
    pub range: Range,
    /// Whether `data` holds objects, rather than indices alone.
    pub has_objects: bool,
    pub data: &'a [u8],
    /// Where `data` starts in the body of the fragment.
    pub offset: usize,
}

/// Yields each header, and stops after the first error.
pub struct Headers<'a> {
    function: Function,
    body: &'a [u8],
    position: usize,
}

impl<'a> Headers<'a> {
    pub(super) fn new(function: Function, body: &'a [u8]) -> Self {
        Self {
            function,
            body,
            position: 0,
        }
    }

    /// Where the next header starts in the body of the fragment.
    pub fn position(&self) -> usize {
        self.position
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], ParseError> {
        let bytes = self
            .body
            .get(self.position..self.position + length)
            .ok_or(ParseError::Truncated)?;
        self.position += length;
        Ok(bytes)
    }

    fn number(&mut self, width: usize) -> Result<u32, ParseError> {
        Ok(little_endian(self.take(width)?) as u32)
    }

    /// Some requests only name points, so no objects follow their headers.
    fn has_objects(&self, variation: Option<Variation>) -> bool {
        match self.function {
            Function::READ
            | Function::ASSIGN_CLASS
            | Function::ENABLE_UNSOLICITED
            | Function::DISABLE_UNSOLICITED => false,
            // A freeze names its counters, but carries its time.
            freeze if freeze.is_freeze() => {
                variation.is_some_and(|known| known.role == Role::TimeAndInterval)
            }
            _ => true,
        }
    }

    fn header(&mut self) -> Result<Header<'a>, ParseError> {
        let &[group, number, code] = self.take(3)? else {
            return Err(ParseError::Truncated);
        };
        let mut variation = Variation::find(group, number);
        if variation.is_none() && self.function.is_response() {
            variation = counter_for_delta(group, number);
        }
        let Some(qualifier) = Qualifier::from_code(code, self.function) else {
            // An unknown group is the graver fault, whatever its qualifier.
            return Err(match Variation::of_group(group).next() {
                Some(_) => ParseError::Qualifier(code),
                None => ParseError::UnknownObject(group, number),
            });
        };
        let (range, is_of_points) = self.range(qualifier)?;
        let mut header = Header {
            group,
            number,
            variation,
            qualifier,
            range,
            has_objects: self.has_objects(variation),
            data: &[],
            offset: self.position,
        };
        let length = self.data_length(&header)?;
        header.data = self.take(length)?;
        if !is_of_points {
            header.variation = None;
        }
        Ok(header)
    }

    /// Also says whether its objects can be points. Any others are only counted, to be stepped over.
    fn range(&mut self, qualifier: Qualifier) -> Result<(Range, bool), ParseError> {
        use Qualifier::{Address8, Address16, Address32, Range8, Range16, Range32};
        let width = qualifier.width();
        // No fragment has room for more objects than a count can hold.
        let count = |count: u32| u16::try_from(count).map_err(|_| ParseError::Truncated);
        match qualifier {
            Qualifier::All => Ok((Range::All, true)),
            Range8 | Range16 | Range32 | Address8 | Address16 | Address32 => {
                let start = self.number(width)?;
                let stop = self.number(width)?;
                if start > stop {
                    return Err(ParseError::Backwards(start, stop));
                }
                let has_indices = matches!(qualifier, Range8 | Range16 | Range32);
                match u16::try_from(stop) {
                    Ok(stop) if has_indices => Ok((Range::Span(start as u16, stop), true)),
                    _ => Ok((
                        Range::Count(count((stop - start).saturating_add(1))?),
                        false,
                    )),
                }
            }
            _ => {
                let range = Range::Count(count(self.number(width)?)?);
                Ok((range, qualifier.size_prefix().is_none()))
            }
        }
    }

    /// The octets in objects that each start with their own size.
    fn sized_length(&self, header: &Header<'_>, prefix: usize) -> Result<usize, ParseError> {
        let mut length: usize = 0;
        for _ in 0..header.range.count() {
            let rest = self
                .body
                .get(header.offset..)
                .and_then(|data| data.get(length..));
            let size = rest.and_then(|rest| rest.get(..prefix));
            let size = little_endian(size.ok_or(ParseError::Truncated)?);
            length += prefix + size.min(self.body.len() as u64) as usize;
        }
        Ok(length)
    }

    /// The octets of indices and objects that follow the header. The wire does not give this, so
    /// nothing after an object of unknown size can be read.
    fn data_length(&self, header: &Header<'_>) -> Result<usize, ParseError> {
        let count = header.range.count();
        let prefix = header.qualifier.prefix();
        if !header.has_objects || header.range == Range::All {
            return Ok(count * prefix);
        }
        if let Some(size_prefix) = header.qualifier.size_prefix() {
            return self.sized_length(header, size_prefix);
        }
        // With no objects, their size does not matter.
        if count == 0 && self.function.is_response() {
            return Ok(0);
        }
        let unknown = ParseError::UnknownObject(header.group, header.number);
        let wrong_qualifier = ParseError::Qualifier(header.qualifier as u8);
        let Some(variation) = header.variation else {
            let size = foreign_size(header.group, header.number).ok_or(unknown)?;
            return Ok(count * (prefix + size));
        };
        match variation.encoding {
            // Packed bits leave no room for an index before each.
            Encoding::Packed(_) if prefix > 0 => Err(wrong_qualifier),
            Encoding::Packed(bits) => Ok((count * usize::from(bits)).div_ceil(8)),
            Encoding::Tagged if count != 1 => Err(wrong_qualifier),
            Encoding::Tagged => {
                let object = self.body.get(header.offset + prefix..);
                let Some(&[_tag, length, ..]) = object else {
                    return Err(ParseError::Truncated);
                };
                Ok(prefix + TAG_AND_LENGTH + usize::from(length))
            }
            // A string's variation number is its length.
            Encoding::Octets if header.number > 0 => {
                Ok(count * (prefix + usize::from(header.number)))
            }
            _ if variation.size > 0 => Ok(count * (prefix + variation.size)),
            _ => Err(unknown),
        }
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = Result<Header<'a>, ParseError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.position >= self.body.len() {
            return None;
        }
        let header = self.header();
        if header.is_err() {
            self.position = self.body.len();
        }
        Some(header)
    }
}
