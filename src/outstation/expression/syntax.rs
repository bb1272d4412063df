//! Checks an expression, and rewrites it as a form that the library reads as the user meant it.
//!
//! The library must not see the user's text: it takes the start of `min_voltage` for an operator,
//! misreads calls within calls, and panics on some mistakes.

use std::iter::Peekable;
use std::vec;

use super::tokens::{self, MAX_NESTING, SyntaxError, Token};

/// What stands in the place of one of a form's variables.
pub(super) enum Operand {
    Name(String),
    Number(f64),
}

/// The form, and an operand for each of its variables.
pub(super) fn read(text: &str) -> Result<(String, Vec<Operand>), SyntaxError> {
    let mut rewriter = Rewriter {
        tokens: tokens::split(text)?.into_iter().peekable(),
        operands: Vec::new(),
    };
    let form = rewriter.series(0)?;
    match rewriter.take() {
        Token::End => Ok((form, rewriter.operands)),
        other => Err(SyntaxError::NoOperator(other)),
    }
}

struct Rewriter {
    tokens: Peekable<vec::IntoIter<Token>>,
    operands: Vec<Operand>,
}

impl Rewriter {
    fn take(&mut self) -> Token {
        self.tokens.next().unwrap_or(Token::End)
    }

    /// Takes the next token if it is one of these symbols.
    fn take_any(&mut self, symbols: &[&'static str]) -> Option<&'static str> {
        let &Token::Symbol(symbol) = self.tokens.peek()? else {
            return None;
        };
        if !symbols.contains(&symbol) {
            return None;
        }
        self.tokens.next();
        Some(symbol)
    }

    /// Factors with binary operators between them, whose precedence the library knows.
    fn series(&mut self, depth: usize) -> Result<String, SyntaxError> {
        let mut form = self.factor(depth)?;
        let mut is_comparing = false;
        loop {
            let operator = if let Some(logic) = self.take_any(&["&&", "||"]) {
                is_comparing = false;
                logic
            } else if let Some(comparison) = self.take_any(&["==", "!=", "<", "<=", ">", ">="]) {
                // `0 < x < 10` would be true for any x.
                if is_comparing {
                    return Err(SyntaxError::ChainedComparison);
                }
                is_comparing = true;
                comparison
            } else if let Some(arithmetic) = self.take_any(&["+", "-", "*", "/", "%"]) {
                arithmetic
            } else {
                return Ok(form);
            };
            let factor = self.factor(depth)?;
            form += &format!(" {operator} {factor}");
        }
    }

    /// As in mathematics, and unlike in the library, `-a ^ 2` is `-(a ^ 2)` and `a ^ b ^ c` is
    /// `a ^ (b ^ c)`.
    fn factor(&mut self, depth: usize) -> Result<String, SyntaxError> {
        if depth > MAX_NESTING {
            return Err(SyntaxError::TooDeep);
        }
        match self.take_any(&["+", "-", "!"]) {
            Some("+") => return self.factor(depth + 1),
            Some(sign) => return Ok(format!("({sign}({}))", self.factor(depth + 1)?)),
            None => {}
        }
        let base = self.primary(depth)?;
        match self.take_any(&["^"]) {
            Some(_) => Ok(format!("({base} ^ {})", self.factor(depth + 1)?)),
            None => Ok(base),
        }
    }

    fn primary(&mut self, depth: usize) -> Result<String, SyntaxError> {
        match self.take() {
            Token::Number(number) => Ok(self.variable(Operand::Number(number))),
            Token::Name(name) => match self.take_any(&["("]) {
                Some(_) => self.call(name, depth + 1),
                None => Ok(self.variable(Operand::Name(name))),
            },
            Token::Symbol("(") => {
                let inner = self.series(depth + 1)?;
                self.close()?;
                Ok(format!("({inner})"))
            }
            other => Err(SyntaxError::NoOperand(other)),
        }
    }

    /// `min` and `max` become operators between their arguments.
    fn call(&mut self, function: String, depth: usize) -> Result<String, SyntaxError> {
        let mut arguments = vec![self.series(depth)?];
        while self.take_any(&[","]).is_some() {
            arguments.push(self.series(depth)?);
        }
        self.close()?;
        let wanted = match (function.as_str(), arguments.as_slice()) {
            ("abs" | "sqrt", [argument]) => return Ok(format!("({function}({argument}))")),
            ("min" | "max", [_, _, ..]) => {
                let joined = arguments.join(&format!(") {function} ("));
                return Ok(format!("(({joined}))"));
            }
            ("abs" | "sqrt", _) => "one argument",
            ("min" | "max", _) => "two arguments or more",
            _ => return Err(SyntaxError::UnknownFunction(function)),
        };
        Err(SyntaxError::Arguments { function, wanted })
    }

    fn close(&mut self) -> Result<(), SyntaxError> {
        match self.take() {
            Token::Symbol(")") => Ok(()),
            Token::End => Err(SyntaxError::OpenParenthesis),
            other => Err(SyntaxError::NoOperator(other)),
        }
    }

    /// The library orders variables alphabetically, so their numbers all have one width.
    fn variable(&mut self, operand: Operand) -> String {
        self.operands.push(operand);
        format!("{{v{:04}}}", self.operands.len())
    }
}
