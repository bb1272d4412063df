//! The operators that an expression may use. True is 1, and any number but 0 counts as true.
//!
//! An operand that is not finite makes every operator's result NaN. So no comparison, `min` or
//! `||` can hide a division by zero.

use exmex::{BinOp, MakeOperators, Operator};

/// How tightly each binary operator binds, from the loosest.
enum Precedence {
    Or,
    And,
    Comparison,
    Sum,
    Product,
    /// `^`, `min` and `max`, which a form always has in parentheses of their own.
    Enclosed,
}

macro_rules! binary {
    ($precedence:ident, |$a:ident, $b:ident| $result:expr) => {
        BinOp {
            apply: |$a: f64, $b: f64| {
                if $a.is_finite() && $b.is_finite() {
                    f64::from($result)
                } else {
                    f64::NAN
                }
            },
            prio: Precedence::$precedence as i64,
            // The library may reorder commutative operators, which would change the rounding.
            is_commutative: false,
        }
    };
}

fn not(operand: f64) -> f64 {
    if operand.is_finite() {
        f64::from(operand == 0.0)
    } else {
        f64::NAN
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Operators;

impl MakeOperators<f64> for Operators {
    fn make<'a>() -> Vec<Operator<'a, f64>> {
        vec![
            Operator::make_bin("||", binary!(Or, |a, b| a != 0.0 || b != 0.0)),
            Operator::make_bin("&&", binary!(And, |a, b| a != 0.0 && b != 0.0)),
            Operator::make_bin("==", binary!(Comparison, |a, b| a == b)),
            Operator::make_bin("!=", binary!(Comparison, |a, b| a != b)),
            Operator::make_bin("<", binary!(Comparison, |a, b| a < b)),
            Operator::make_bin("<=", binary!(Comparison, |a, b| a <= b)),
            Operator::make_bin(">", binary!(Comparison, |a, b| a > b)),
            Operator::make_bin(">=", binary!(Comparison, |a, b| a >= b)),
            Operator::make_bin("+", binary!(Sum, |a, b| a + b)),
            Operator::make_bin_unary("-", binary!(Sum, |a, b| a - b), |a| -a),
            Operator::make_bin("*", binary!(Product, |a, b| a * b)),
            Operator::make_bin("/", binary!(Product, |a, b| a / b)),
            Operator::make_bin("%", binary!(Product, |a, b| a % b)),
            Operator::make_bin("^", binary!(Enclosed, |a, b| a.powf(b))),
            Operator::make_bin("min", binary!(Enclosed, |a, b| a.min(b))),
            Operator::make_bin("max", binary!(Enclosed, |a, b| a.max(b))),
            Operator::make_unary("!", not),
            Operator::make_unary("abs", f64::abs),
            Operator::make_unary("sqrt", f64::sqrt),
        ]
    }
}
