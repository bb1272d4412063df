//! Splits an expression into names, numbers and symbols.

use std::fmt;

/// In characters.
pub(super) const MAX_LENGTH: usize = 4000;
/// Of parentheses, functions, signs and powers within each other.
pub(super) const MAX_NESTING: usize = 32;

/// Each comes before any that is the start of it.
const SYMBOLS: [&str; 18] = [
    "&&", "||", "==", "!=", "<=", ">=", "<", ">", "+", "-", "*", "/", "%", "^", "!", "(", ")", ",",
];
/// Encloses a name that has other characters than a bare one may. Doubled, it stands for itself.
const QUOTE: char = '`';

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SyntaxError {
    #[error("the expression is longer than {MAX_LENGTH} characters; calculate it in parts")]
    TooLong,
    #[error("the expression is nested more than {MAX_NESTING} deep; calculate it in parts")]
    TooDeep,
    #[error("`{0}` is not an operator; use `{0}{0}`")]
    HalfOperator(char),
    #[error("{0:?} has no meaning here; if it is part of a name, put the name in backticks")]
    StrayCharacter(char),
    #[error("a name's backtick is not closed; add one after it")]
    OpenQuote,
    #[error("{0:?} is not a finite number; if it is a name, put it in backticks")]
    BadNumber(String),
    #[error("expected a name, a number or `(`, but found {0}; correct the expression")]
    NoOperand(Token),
    #[error(
        "expected an operator, but found {0}; logic is written `&&`, `||` and `!`, and a name \
         with spaces goes in backticks"
    )]
    NoOperator(Token),
    #[error("a `(` is not closed; add its `)`")]
    OpenParenthesis,
    #[error("comparisons cannot be chained; join them with `&&`, or use parentheses")]
    ChainedComparison,
    #[error("no function is named {0:?}; use one of abs, max, min, sqrt")]
    UnknownFunction(String),
    #[error("`{function}` takes {wanted}; correct the call")]
    Arguments {
        function: String,
        wanted: &'static str,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    Name(String),
    Number(f64),
    Symbol(&'static str),
    End,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(f, "{name:?}"),
            Self::Number(number) => write!(f, "{number}"),
            Self::Symbol(symbol) => write!(f, "`{symbol}`"),
            Self::End => f.write_str("the end"),
        }
    }
}

pub(super) fn split(text: &str) -> Result<Vec<Token>, SyntaxError> {
    if text.chars().count() > MAX_LENGTH {
        return Err(SyntaxError::TooLong);
    }
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let (token, after) = match first {
            QUOTE => quoted_name(rest)?,
            '0'..='9' | '.' => number(rest)?,
            _ if is_in_word(first) => word(rest),
            _ => symbol(rest, first)?,
        };
        tokens.push(token);
        rest = after.trim_start();
    }
    Ok(tokens)
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '.')
}

fn word_length(text: &str) -> usize {
    text.find(|character| !is_in_word(character))
        .unwrap_or(text.len())
}

fn word(text: &str) -> (Token, &str) {
    let (word, rest) = text.split_at(word_length(text));
    let token = match word {
        // A spreadsheet turns a cell that says `true` into `TRUE`.
        _ if word.eq_ignore_ascii_case("true") => Token::Number(1.0),
        _ if word.eq_ignore_ascii_case("false") => Token::Number(0.0),
        _ => Token::Name(word.into()),
    };
    (token, rest)
}

/// Takes the whole word, so that `52a` is refused and not read as 52 and `a`.
fn number(text: &str) -> Result<(Token, &str), SyntaxError> {
    let mut length = word_length(text);
    if text[..length].ends_with(['e', 'E'])
        && let Some(exponent) = text[length..].strip_prefix(['+', '-'])
    {
        length += 1 + word_length(exponent);
    }
    let (digits, rest) = text.split_at(length);
    match digits.parse::<f64>() {
        Ok(number) if number.is_finite() => Ok((Token::Number(number), rest)),
        _ => Err(SyntaxError::BadNumber(digits.into())),
    }
}

fn quoted_name(text: &str) -> Result<(Token, &str), SyntaxError> {
    let mut parts = Vec::new();
    let mut rest = text;
    while let Some(opened) = rest.strip_prefix(QUOTE) {
        let (part, after) = opened.split_once(QUOTE).ok_or(SyntaxError::OpenQuote)?;
        parts.push(part);
        rest = after;
    }
    Ok((Token::Name(parts.join(&QUOTE.to_string())), rest))
}

fn symbol(text: &str, first: char) -> Result<(Token, &str), SyntaxError> {
    match SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)) {
        Some(symbol) => Ok((Token::Symbol(symbol), &text[symbol.len()..])),
        None if matches!(first, '&' | '|' | '=') => Err(SyntaxError::HalfOperator(first)),
        None => Err(SyntaxError::StrayCharacter(first)),
    }
}
