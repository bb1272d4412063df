use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::tokens::{MAX_LENGTH, MAX_NESTING};
use super::*;
use crate::protocol::point::Flags;
use crate::protocol::time::Stamp;

/// Analog inputs, by index.
const POINTS: [(&str, f64); 9] = [
    ("a", 3.0),
    ("zero", 0.0),
    ("min_voltage", -2.5),
    ("max", 7.0),
    ("napięcie", 230.0),
    ("bay1.closed", 1.0),
    ("52a trip-coil", 5.0),
    ("it`s", 6.0),
    ("true", 8.0),
];
/// Those that need no backticks.
const BARE_NAMES: usize = 6;

fn compile(text: &str) -> Result<Expression, ExpressionError> {
    Compiler::default().compile(text, named)
}

fn named(name: &str) -> Option<PointId> {
    let index = POINTS.iter().position(|(own, _)| *own == name)?;
    Some(PointId::new(Kind::AnalogInput, index as u16))
}

fn number(text: &str) -> Option<f64> {
    let expression = compile(text).unwrap_or_else(|error| panic!("{text}: {error}"));
    let evaluation = expression.evaluate(|id| Sample {
        value: POINTS[usize::from(id.index)].1,
        stamp: Stamp::default(),
        flags: Flags::ONLINE,
    });
    evaluation.number
}

#[test]
fn operators_functions_and_names_mean_what_the_manual_says() {
    for (text, expected) in [
        ("a", 3.0),
        ("a * 2 + 1", 7.0),
        ("10 - a - 2", 5.0),
        ("12 / a / 2", 2.0),
        ("-7 % a", -1.0),
        ("-a ^ 2", -9.0),
        ("2 ^ a ^ 2", 512.0),
        ("2 ^ -1", 0.5),
        ("a--a*+2", 9.0),
        ("1e3 + 2.5E-1 + .5", 1000.75),
        ("a && !zero", 1.0),
        ("true || false && false", 1.0),
        ("a == 3 && a != 4 && a <= 3 && a >= 3 && !(a < 3)", 1.0),
        ("max(min(a, 2), min(max, 1), abs(min_voltage))", 2.5),
        ("sqrt(a ^ 2 + 4 ^ 2)", 5.0),
        ("napięcie * bay1.closed", 230.0),
        ("`52a trip-coil` + `it``s` + `true` + TRUE", 20.0),
        ("a\n  + 1\n", 4.0),
    ] {
        assert_eq!(number(text), Some(expected), "{text}");
    }
}

#[test]
fn no_operator_hides_a_step_that_had_no_finite_result() {
    for text in [
        "a / zero",
        "a / zero > 1",
        "!(zero / zero)",
        "true || a % zero",
        "min(a / zero, 1)",
        "1 / (a / zero)",
        "sqrt(-1) ^ 0",
        "1e308 * 10 != 0",
    ] {
        assert_eq!(number(text), None, "{text}");
    }
}

#[test]
fn each_mistake_is_refused_with_its_cause() {
    for (text, cause) in [
        ("", "found the end"),
        ("a +", "found the end"),
        ("a * * 2", "found `*`"),
        ("a and zero", "logic is written `&&`"),
        ("a)", "found `)`"),
        ("(a", "is not closed"),
        ("`a", "backtick is not closed"),
        ("a = 1", "use `==`"),
        ("a & a", "use `&&`"),
        ("{a", "'{' has no meaning"),
        ("52a", "put it in backticks"),
        ("1e999", "not a finite number"),
        ("0 < a + 1 < 10", "cannot be chained"),
        ("sin(a)", "no function is named \"sin\""),
        ("abs(a, a)", "takes one argument"),
        ("min(a)", "takes two arguments or more"),
        ("b", "no point is named \"b\""),
        (&"(".repeat(MAX_LENGTH), "nested more than"),
        (&"-".repeat(MAX_LENGTH), "nested more than"),
        (&"a^".repeat(MAX_LENGTH / 2), "nested more than"),
        (&"1".repeat(MAX_LENGTH + 1), "longer than"),
    ] {
        let error = compile(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn the_longest_and_the_deepest_expressions_are_evaluated() {
    let terms = MAX_LENGTH / 4;
    let longest = vec!["a*2"; terms].join("+");
    assert_eq!(number(&longest), Some(6.0 * terms as f64));
    let deepest = format!("{}a{}", "abs(".repeat(MAX_NESTING), ")".repeat(MAX_NESTING));
    assert_eq!(number(&deepest), Some(3.0));
}

#[test]
fn expressions_that_differ_only_in_names_and_numbers_share_a_form() {
    let mut compiler = Compiler::default();
    let first = compiler.compile("a * 2", named).unwrap();
    let second = compiler.compile("max*10", named).unwrap();
    assert!(Arc::ptr_eq(&first.form, &second.form));
    assert_ne!(first, second);
    assert_eq!(first, compile("a*2.0").unwrap());
}

/// A reference for the grammar: written with only the parentheses that it needs, and evaluated
/// without the library.
#[derive(Clone, Debug)]
enum Tree {
    Number(u8),
    Point(usize),
    Sign(&'static str, Box<Tree>),
    Binary(Box<Tree>, &'static str, Box<Tree>),
    Call(&'static str, Vec<Tree>),
}

const BINARY: [&str; 14] = [
    "||", "&&", "==", "!=", "<", "<=", ">", ">=", "+", "-", "*", "/", "%", "^",
];
const COMPARISON: u8 = 3;
const SIGN: u8 = 6;
const POWER: u8 = 7;

impl Tree {
    fn level(&self) -> u8 {
        match self {
            Self::Binary(_, "||", _) => 1,
            Self::Binary(_, "&&", _) => 2,
            Self::Binary(_, "+" | "-", _) => 4,
            Self::Binary(_, "*" | "/" | "%", _) => 5,
            Self::Binary(_, "^", _) => POWER,
            Self::Binary(..) => COMPARISON,
            Self::Sign(..) => SIGN,
            _ => POWER + 1,
        }
    }

    /// In parentheses if it binds more loosely than `least`.
    fn text(&self, least: u8) -> String {
        let level = self.level();
        let text = match self {
            Self::Number(number) => number.to_string(),
            Self::Point(index) => POINTS[*index].0.into(),
            Self::Sign(sign, operand) => format!("{sign}{}", operand.text(SIGN)),
            Self::Binary(left, operator, right) => {
                let (on_left, on_right) = match level {
                    POWER => (POWER + 1, SIGN),
                    COMPARISON => (level + 1, level + 1),
                    _ => (level, level + 1),
                };
                format!("{}{operator}{}", left.text(on_left), right.text(on_right))
            }
            Self::Call(function, arguments) => {
                let texts: Vec<_> = arguments.iter().map(|tree| tree.text(0)).collect();
                format!("{function}({})", texts.join(","))
            }
        };
        if level < least {
            format!("({text})")
        } else {
            text
        }
    }

    fn number(&self) -> Option<f64> {
        let number = match self {
            Self::Number(number) => f64::from(*number),
            Self::Point(index) => POINTS[*index].1,
            Self::Sign("-", operand) => -operand.number()?,
            Self::Sign(_, operand) => f64::from(operand.number()? == 0.0),
            Self::Binary(left, operator, right) => apply(left.number()?, operator, right.number()?),
            Self::Call(function, arguments) => {
                let numbers: Option<Vec<_>> = arguments.iter().map(Self::number).collect();
                let mut numbers = numbers?.into_iter();
                match *function {
                    "abs" => numbers.next()?.abs(),
                    "sqrt" => numbers.next()?.sqrt(),
                    "min" => numbers.reduce(f64::min)?,
                    _ => numbers.reduce(f64::max)?,
                }
            }
        };
        number.is_finite().then_some(number)
    }
}

fn apply(a: f64, operator: &str, b: f64) -> f64 {
    match operator {
        "||" => f64::from(a != 0.0 || b != 0.0),
        "&&" => f64::from(a != 0.0 && b != 0.0),
        "==" => f64::from(a == b),
        "!=" => f64::from(a != b),
        "<" => f64::from(a < b),
        "<=" => f64::from(a <= b),
        ">" => f64::from(a > b),
        ">=" => f64::from(a >= b),
        "+" => a + b,
        "-" => a - b,
        "*" => a * b,
        "/" => a / b,
        "%" => a % b,
        _ => a.powf(b),
    }
}

fn trees() -> impl Strategy<Value = Tree> {
    use prop::sample::select;
    let leaves = prop_oneof![
        (0..6u8).prop_map(Tree::Number),
        (0..BARE_NAMES).prop_map(Tree::Point),
    ];
    leaves.prop_recursive(6, 96, 2, |inner| {
        let boxed = || inner.clone().prop_map(Box::new);
        let several = prop::collection::vec(inner.clone(), 2..4);
        prop_oneof![
            6 => (boxed(), select(&BINARY[..]), boxed())
                .prop_map(|(left, operator, right)| Tree::Binary(left, operator, right)),
            2 => (select(&["-", "!"][..]), boxed()).prop_map(|(sign, tree)| Tree::Sign(sign, tree)),
            1 => (select(&["abs", "sqrt"][..]), inner.clone())
                .prop_map(|(function, tree)| Tree::Call(function, vec![tree])),
            1 => (select(&["min", "max"][..]), several)
                .prop_map(|(function, trees)| Tree::Call(function, trees)),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1815),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn precedence_and_associativity_are_those_of_the_reference(tree in trees()) {
        let text = tree.text(0);
        prop_assert_eq!(number(&text), tree.number(), "{}", text);
    }

    #[test]
    fn the_library_takes_whatever_passes_the_syntax_check(
        text in "(a|1|e|ę|min|abs|[-+*^!<=&|(),.`{} ]){0,9}",
    ) {
        prop_assert!(!matches!(compile(&text), Err(ExpressionError::Refused(_))), "{}", text);
    }
}
