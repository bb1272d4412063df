//! Arithmetic, comparisons and logic over an outstation's points.
//!
//! `syntax` checks what the user wrote and takes out its names and numbers. What is left is a
//! *form*, which the `exmex` library compiles and evaluates with the operators in `operators`.

mod operators;
mod quality;
mod syntax;
#[cfg(test)]
mod tests;
mod tokens;

use std::collections::HashMap;
use std::sync::Arc;

use exmex::{Express, FlatEx};
use smallvec::SmallVec;

use self::operators::Operators;
use self::quality::Quality;
use self::syntax::Operand;
use self::tokens::SyntaxError;
use super::values::Sample;
use crate::protocol::point::{Kind, PointId, Value};

/// The different forms in one configuration. Each takes some tens of kilobytes.
const MAX_FORMS: usize = 10_000;
/// The names and numbers in all the expressions of one configuration.
const MAX_TERMS: usize = 5_000_000;
/// An expression with no more terms is evaluated without an allocation.
const INLINE_TERMS: usize = 16;

type Form = FlatEx<f64, Operators>;

#[derive(Debug, thiserror::Error)]
pub enum ExpressionError {
    #[error(transparent)]
    Syntax(#[from] SyntaxError),
    #[error("no point is named {0:?}")]
    UnknownName(String),
    #[error("{0:?} is an octet string, which has no number; name another point")]
    NotANumber(String),
    #[error(
        "this makes more than the limit of {MAX_FORMS} expressions that differ in more than their \
         names and numbers; use fewer"
    )]
    TooManyForms,
    #[error(
        "this makes more than the limit of {MAX_TERMS} names and numbers in expressions; use fewer"
    )]
    TooManyTerms,
    #[error("this cannot be evaluated ({0}); write it another way")]
    Refused(#[from] exmex::ExError),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Term {
    Point(PointId),
    Number(f64),
}

#[derive(Clone, Debug)]
pub struct Expression {
    text: Box<str>,
    form: Arc<Form>,
    /// One for each variable of the form, in order.
    terms: Box<[Term]>,
}

/// Spacing is no part of what an expression means.
impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.terms == other.terms && self.form.unparse() == other.form.unparse()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Evaluation {
    /// `None` if any step had no finite result.
    pub number: Option<f64>,
    pub quality: Quality,
}

impl Evaluation {
    /// It is true, and every input is plainly online.
    pub fn is_surely_true(self) -> bool {
        self.quality.is_good() && self.number.is_some_and(|number| number != 0.0)
    }
}

impl Expression {
    /// As it was written, on one line.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// A point that is named twice comes twice.
    pub fn inputs(&self) -> impl Iterator<Item = PointId> {
        self.terms.iter().filter_map(|term| match term {
            Term::Point(id) => Some(*id),
            Term::Number(_) => None,
        })
    }

    /// Every input counts towards the quality, even one that could not change the result.
    pub(super) fn evaluate(&self, sample_of: impl Fn(PointId) -> Sample) -> Evaluation {
        let mut quality = Quality::GOOD;
        let mut numbers = SmallVec::<[f64; INLINE_TERMS]>::new();
        for term in &self.terms {
            match *term {
                Term::Number(number) => numbers.push(number),
                Term::Point(id) => {
                    let sample = sample_of(id);
                    quality = quality.with_input(id.kind, sample.flags);
                    numbers.push(number_of(id.kind, sample.value));
                }
            }
        }
        let result = self.form.eval(&numbers).ok();
        Evaluation {
            number: result.filter(|number| number.is_finite()),
            quality,
        }
    }
}

/// A double-bit input that is neither on nor off has no number, so neither `x` nor `!x` is true.
fn number_of(kind: Kind, value: f64) -> f64 {
    match kind {
        Kind::DoubleBitInput if value == Value::state(kind, true) => 1.0,
        Kind::DoubleBitInput if value == Value::state(kind, false) => 0.0,
        Kind::DoubleBitInput => f64::NAN,
        _ => value,
    }
}

/// Makes the expressions of one configuration. Those with the same form share it.
#[derive(Default)]
pub struct Compiler {
    forms: HashMap<String, Arc<Form>>,
    terms: usize,
}

impl Compiler {
    pub fn compile(
        &mut self,
        text: &str,
        named: impl Fn(&str) -> Option<PointId>,
    ) -> Result<Expression, ExpressionError> {
        let text = text.trim().replace(char::is_control, " ");
        let (form, operands) = syntax::read(&text)?;
        self.terms += operands.len();
        if self.terms > MAX_TERMS {
            return Err(ExpressionError::TooManyTerms);
        }
        let resolve = |operand| match operand {
            Operand::Number(number) => Ok(Term::Number(number)),
            Operand::Name(name) => match named(&name) {
                None => Err(ExpressionError::UnknownName(name)),
                Some(id) if id.kind == Kind::OctetString => Err(ExpressionError::NotANumber(name)),
                Some(id) => Ok(Term::Point(id)),
            },
        };
        let terms = operands.into_iter().map(resolve);
        Ok(Expression {
            terms: terms.collect::<Result<_, _>>()?,
            form: self.shared_form(form)?,
            text: text.into(),
        })
    }

    fn shared_form(&mut self, text: String) -> Result<Arc<Form>, ExpressionError> {
        if let Some(form) = self.forms.get(&text) {
            return Ok(form.clone());
        }
        if self.forms.len() == MAX_FORMS {
            return Err(ExpressionError::TooManyForms);
        }
        let form = Arc::new(Form::parse(&text)?);
        self.forms.insert(text, form.clone());
        Ok(form)
    }
}
