//! Numbers with a decimal point or a decimal comma. A file shows which it uses; where it does not,
//! nothing is guessed.

/// What may stand between groups of digits, whatever the decimal mark: spaces and apostrophes.
const GROUP_GAPS: [char; 5] = [' ', '\u{A0}', '\u{202F}', '\'', '’'];
const GROUP_DIGITS: usize = 3;
/// The decimals that a spreadsheet keeps when it shortens a long number unasked.
const SHORTENED_DECIMALS: usize = 5;
/// The ends of the number formats, which devices use to say that they have no value.
const LIMITS: [f64; 6] = [
    i32::MAX as f64,
    u32::MAX as f64,
    i64::MAX as f64,
    u64::MAX as f64,
    f32::MAX as f64,
    f64::MAX,
];

#[derive(Clone, Copy)]
pub struct Numbers {
    /// The decimal mark, if the file shows it.
    mark: Option<char>,
    delimiter: u8,
}

/// Without spaces and apostrophes between groups of digits, and with a plain minus sign.
fn compact(cell: &str) -> String {
    let groups: Vec<_> = cell.split(GROUP_GAPS).collect();
    let grouped = groups[1..]
        .iter()
        .all(|group| group.bytes().take_while(u8::is_ascii_digit).count() == GROUP_DIGITS);
    let joined = if grouped {
        groups.concat()
    } else {
        cell.into()
    };
    joined.replace('−', "-")
}

/// Whether `mark` could be separating thousands in this whole number.
fn is_grouped(whole: &str, mark: char) -> bool {
    let groups: Vec<_> = whole.trim_start_matches(['-', '+']).split(mark).collect();
    let digits = |group: &&str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.len() > 1
        && groups.iter().all(digits)
        && (1..=GROUP_DIGITS).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == GROUP_DIGITS)
}

/// The number, spelled plainly, if the cell reads as one with this decimal mark.
fn reading(cell: &str, mark: char) -> Option<String> {
    let group = if mark == '.' { ',' } else { '.' };
    let (whole, fraction) = cell
        .split_once(mark)
        .map_or((cell, None), |(whole, fraction)| (whole, Some(fraction)));
    let whole = if is_grouped(whole, group) {
        whole.replace(group, "")
    } else {
        whole.into()
    };
    let plain = fraction.map_or(whole.clone(), |fraction| format!("{whole}.{fraction}"));
    let number = plain
        .parse::<f64>()
        .ok()
        .filter(|number| number.is_finite() && !whole.contains(group))?;
    Some(number.to_string())
}

/// Whether this is what a spreadsheet makes of a longer number, such as `-2.14748E+09`.
pub fn looks_rounded(cell: &str) -> bool {
    let cell = cell.trim_start_matches(['-', '−']).replace(',', ".");
    let Some((mantissa, exponent)) = cell.split_once("E+") else {
        return false;
    };
    let Some((_, fraction)) = mantissa.split_once('.') else {
        return false;
    };
    let decimals = fraction.len();
    if decimals >= SHORTENED_DECIMALS {
        return decimals == SHORTENED_DECIMALS;
    }
    let spelt = format!("{mantissa}e{}", exponent.trim_start_matches('0'));
    LIMITS
        .iter()
        .any(|limit| format!("{limit:.decimals$e}") == spelt)
}

impl Numbers {
    /// Learns the decimal mark from the cells that can be read only one way.
    pub fn learn<'a>(cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Self {
        let mut shows_point = false;
        let mut shows_comma = false;
        for cell in cells.filter(|cell| cell.contains(['.', ','])).map(compact) {
            match (reading(&cell, '.'), reading(&cell, ',')) {
                (Some(_), None) => shows_point = true,
                (None, Some(_)) => shows_comma = true,
                _ => {}
            }
        }
        let mark = match (shows_point, shows_comma) {
            (true, false) => Some('.'),
            (false, true) => Some(','),
            _ => None,
        };
        Self { mark, delimiter }
    }

    /// The cell spelled plainly if it is a number, and unchanged if it is not.
    pub fn plain(self, cell: &str) -> Result<String, String> {
        let compact = compact(cell);
        match (reading(&compact, '.'), reading(&compact, ',')) {
            (None, None) => Ok(cell.into()),
            (Some(point), Some(comma)) if point != comma => match self.mark {
                Some('.') => Ok(point),
                Some(_) => Ok(comma),
                // Where commas separate the cells, a lone point is a decimal point.
                None if self.delimiter == b',' && !cell.contains(',') => Ok(point),
                None => Err(format!(
                    "{cell} could mean {point} or {comma}; \
                     write it without a thousands mark, or with a fourth decimal"
                )),
            },
            (Some(only), _) | (_, Some(only)) => Ok(only),
        }
    }
}
