//! Splits the body of a fragment into object headers, checking every length.

use super::fragment::Function;
use super::table::{Encoding, Role, Variation, foreign_size};
use crate::protocol::little_endian;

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

    fn has_objects(&self, variation: Option<Variation>) -> bool {
        match self.function {
            Function::READ
            | Function::ASSIGN_CLASS
            | Function::ENABLE_UNSOLICITED
            | Function::DISABLE_UNSOLICITED => false,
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
        let unknown = ParseError::UnknownObject(group, number);
        let Some(&qualifier) = Qualifier::EVERY.iter().find(|&&known| known as u8 == code) else {
            let group_known = Variation::of_group(group).next().is_some();
            return Err(if group_known {
                ParseError::Qualifier(code)
            } else {
                unknown
            });
        };
        let width = qualifier.width();
        let range = match qualifier {
            Qualifier::All => Range::All,
            Qualifier::Range8 | Qualifier::Range16 => {
                match (self.number(width)?, self.number(width)?) {
                    (start, stop) if start > stop => {
                        return Err(ParseError::Backwards(start, stop));
                    }
                    (start, stop) => Range::Span(start, stop),
                }
            }
            _ => Range::Count(self.number(width)?),
        };
        let (offset, has_objects) = (self.position, self.has_objects(variation));
        let (count, prefix) = (range.count(), qualifier.prefix());
        let length = match variation.map(|known| (known.encoding, known.size)) {
            _ if !has_objects || range == Range::All => count * prefix,
            Some((Encoding::Packed(_), _)) if prefix > 0 => {
                return Err(ParseError::Qualifier(code));
            }
            Some((Encoding::Packed(bits), _)) => (count * usize::from(bits)).div_ceil(8),
            Some((Encoding::Tagged, _)) if count != 1 => return Err(ParseError::Qualifier(code)),
            Some((Encoding::Tagged, _)) => {
                prefix
                    + 2
                    + usize::from(
                        *self
                            .body
                            .get(offset + prefix + 1)
                            .ok_or(ParseError::Truncated)?,
                    )
            }
            Some((Encoding::Octets, _)) if number > 0 => count * (prefix + usize::from(number)),
            Some((_, size)) if size > 0 => count * (prefix + size),
            Some(_) => return Err(unknown),
            None => count * (prefix + foreign_size(group, number).ok_or(unknown)?),
        };
        Ok(Header {
            group,
            number,
            variation,
            qualifier,
            range,
            has_objects,
            data: self.take(length)?,
            offset,
        })
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = Result<Header<'a>, ParseError>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.position < self.body.len()).then(|| {
            self.header()
                .inspect_err(|_| self.position = self.body.len())
        })
    }
}
