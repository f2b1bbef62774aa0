//! PostgreSQL's functions of numbers, as steps.

use pgrx::pg_sys::{FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
use sketch::bucket::{Ratio, Rounding, Step};

use super::operation::{INEXACT, Operation, base_type};
use crate::pg::datum::output::OutputFunction;
use crate::pg::ffi::string;
use crate::pg::tree::Expr;

/// The types whose arithmetic we know.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer,
    Numeric,
    Float,
}

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    Plus,
    Minus,
    Times,
    Over,
    Modulo,
}

pub fn operation<'q>(function: &str, arguments: &[Expr<'q>]) -> Option<Operation<'q>> {
    let kind = kind_of(*arguments.first()?)?;
    match (function, arguments) {
        (_, &[operand]) => of_one(function, operand, kind),
        ("round" | "trunc", &[operand, digits]) => {
            let digits = i32::try_from(digits.integer()?).ok()?;
            let power = Ratio::whole(10_i64.checked_pow(digits.unsigned_abs())?);
            let (there, back) = (Step::Multiply(power), Step::Divide(power));
            let (there, back) = if digits >= 0 { (there, back) } else { (back, there) };
            Some(Operation::giving(operand, [there, Step::ToInteger(rounding_of(function)?), back]))
        }
        ("div", &[operand, divisor]) => {
            Some(Operation::giving(operand, [Step::Divide(positive(divisor)?), Step::ToInteger(Rounding::TowardZero)]))
        }
        (_, &[left, right]) if kind_of(right) == Some(kind) => of_two(operator_of(function)?, left, right, kind),
        _ => None,
    }
}

/// A rounding or a cast.
fn of_one<'q>(function: &str, operand: Expr<'q>, kind: Kind) -> Option<Operation<'q>> {
    /// A float becomes a `numeric` of 15 digits.
    const FIFTEEN_DIGITS: u32 = 49;
    let step = match (function, kind) {
        ("int2" | "int4" | "int8" | "numeric", Kind::Integer) => None,
        ("int2" | "int4" | "int8", _) => Some(Step::ToInteger(Rounding::Nearest)),
        ("numeric", Kind::Float) => Some(Step::Inexact { bits: FIFTEEN_DIGITS }),
        ("float8", _) => Some(INEXACT),
        _ => Some(Step::ToInteger(rounding_of(function)?)),
    };
    Some(Operation::giving(operand, step))
}

fn of_two<'q>(operator: Operator, left: Expr<'q>, right: Expr<'q>, kind: Kind) -> Option<Operation<'q>> {
    if let Some(modulus) = remainder_of(left, right).filter(|_| (operator, kind) == (Operator::Minus, Kind::Integer)) {
        let steps = [Step::Divide(modulus), Step::ToInteger(Rounding::TowardZero), Step::Multiply(modulus)];
        return Some(Operation::giving(left, steps));
    }
    let is_swapped = left.constant().is_some() && matches!(operator, Operator::Plus | Operator::Times);
    let (operand, constant) = if is_swapped { (right, left) } else { (left, right) };
    let mut steps = match operator {
        Operator::Plus => vec![Step::Add(number(constant)?)],
        Operator::Minus => vec![Step::Add(number(constant)?.negated())],
        Operator::Times => vec![Step::Multiply(positive(constant)?)],
        Operator::Over => vec![Step::Divide(positive(constant)?)],
        // The remainder of a negative number is negative.
        Operator::Modulo => vec![Step::Within(0..=i64::MAX), Step::Remainder(positive(constant)?)],
    };
    match (kind, operator) {
        (Kind::Integer, Operator::Over) => steps.push(Step::ToInteger(Rounding::TowardZero)),
        (Kind::Numeric, Operator::Over) | (Kind::Float, _) => steps.push(INEXACT),
        _ => {}
    }
    Some(Operation::giving(operand, steps))
}

/// The `m` of `remainder`, if that is `value % m`.
fn remainder_of(value: Expr<'_>, remainder: Expr<'_>) -> Option<Ratio> {
    let (function, arguments) = remainder.built_in_call()?;
    let &[dividend, modulus] = arguments.as_slice() else { return None };
    (operator_of(&function)? == Operator::Modulo && dividend == value).then(|| positive(modulus))?
}

fn kind_of(expr: Expr<'_>) -> Option<Kind> {
    match base_type(expr) {
        INT2OID | INT4OID | INT8OID => Some(Kind::Integer),
        NUMERICOID => Some(Kind::Numeric),
        FLOAT8OID => Some(Kind::Float),
        _ => None,
    }
}

/// The function of an operator is named for its types, as `int84div` and `numeric_add` are.
fn operator_of(function: &str) -> Option<Operator> {
    let verb = ["int", "float8", "numeric_"].iter().find_map(|types| function.strip_prefix(types));
    match verb.map_or(function, |verb| verb.trim_start_matches(['2', '4', '8'])) {
        "pl" | "add" => Some(Operator::Plus),
        "mi" | "sub" => Some(Operator::Minus),
        "mul" => Some(Operator::Times),
        "div" => Some(Operator::Over),
        "mod" => Some(Operator::Modulo),
        _ => None,
    }
}

fn rounding_of(function: &str) -> Option<Rounding> {
    match function {
        "floor" => Some(Rounding::Down),
        "ceil" | "ceiling" => Some(Rounding::Up),
        "trunc" => Some(Rounding::TowardZero),
        "round" => Some(Rounding::Nearest),
        _ => None,
    }
}

/// The exact value of a constant. A float has to be a whole number.
fn number(expr: Expr<'_>) -> Option<Ratio> {
    let value = expr.constant()?;
    match kind_of(expr)? {
        Kind::Integer => expr.integer().map(Ratio::whole),
        Kind::Numeric => Ratio::parse(&OutputFunction::of(expr.value_type()).with_text(value, string::decode)),
        Kind::Float => {
            let float = f64::from_bits(value.word());
            (float.fract() == 0.0 && float.abs() < i64::MAX as f64).then(|| Ratio::whole(float as i64))
        }
    }
}

fn positive(expr: Expr<'_>) -> Option<Ratio> {
    number(expr).filter(|number| number.numerator > 0)
}
