//! Splits the body of a fragment into object headers, checking every length.

use super::function::Function;
use super::table::{Encoding, Role, Variation, foreign_size};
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
}

impl Qualifier {
    pub const EVERY: &[Self] = &[
        Self::Range8,
        Self::Range16,
        Self::All,
        Self::Count8,
        Self::Count16,
        Self::Index8,
        Self::Index16,
    ];

    fn from_code(code: u8) -> Option<Self> {
        Self::EVERY
            .iter()
            .copied()
            .find(|&known| known as u8 == code)
    }

    /// The octets in each of its numbers.
    pub fn width(self) -> usize {
        match self {
            Self::All => 0,
            Self::Range8 | Self::Count8 | Self::Index8 => 1,
            Self::Range16 | Self::Count16 | Self::Index16 => 2,
        }
    }

    /// The octets of index before each object.
    pub fn prefix(self) -> usize {
        if matches!(self, Self::Index8 | Self::Index16) {
            self.width()
        } else {
            0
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
    Backwards(u16, u16),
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

    fn number(&mut self, width: usize) -> Result<u16, ParseError> {
        Ok(little_endian(self.take(width)?) as u16)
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
        let variation = Variation::find(group, number);
        let Some(qualifier) = Qualifier::from_code(code) else {
            // An unknown group is the graver fault, whatever its qualifier.
            return Err(match Variation::of_group(group).next() {
                Some(_) => ParseError::Qualifier(code),
                None => ParseError::UnknownObject(group, number),
            });
        };
        let range = self.range(qualifier)?;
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
        Ok(header)
    }

    fn range(&mut self, qualifier: Qualifier) -> Result<Range, ParseError> {
        let width = qualifier.width();
        match qualifier {
            Qualifier::All => Ok(Range::All),
            Qualifier::Range8 | Qualifier::Range16 => {
                let start = self.number(width)?;
                let stop = self.number(width)?;
                if start > stop {
                    return Err(ParseError::Backwards(start, stop));
                }
                Ok(Range::Span(start, stop))
            }
            _ => self.number(width).map(Range::Count),
        }
    }

    /// The octets of indices and objects that follow the header. The wire does not give this, so
    /// nothing after an object of unknown size can be read.
    fn data_length(&self, header: &Header<'_>) -> Result<usize, ParseError> {
        let count = header.range.count();
        let prefix = header.qualifier.prefix();
        if !header.has_objects || header.range == Range::All {
            return Ok(count * prefix);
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
