//! A column compared with an operand that is the same for every row: `at >= $1`, or `country IN ('US', 'DE')`.

use pgrx::pg_sys::{self, Oid};

use super::interface::{Evaluate, Readiness, Want, Window};
use super::members::{Strings, Words};
use crate::pg::datum::time::{self, DAY, ORDINARY_TIMES};
use crate::pg::datum::{Array, LONG_IMAGE, Layout, Values};
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{Value, ValueType, catalog};

/// The outcomes of a comparison that an operator accepts.
#[derive(Clone, Copy, PartialEq)]
struct Accepts {
    less: bool,
    equal: bool,
    greater: bool,
}

/// How a family of operators compares.
#[derive(Clone, Copy, PartialEq)]
enum Domain {
    /// As signed integers of any widths. That serves for the equality of any word.
    Integer,
    /// NaN is above all numbers and equal to itself, and −0 is 0.
    Float,
    /// As integers, once the operand has the column's type of time.
    Time { column: Oid, operand: Oid },
    /// By the bytes of a varlena, or of a value of fixed size.
    Bytes,
    /// By the bytes before any trailing spaces.
    Padded,
}

/// The rows to find, now that the operand is known. Only `Always` finds a NULL.
enum Matcher {
    Always(bool),
    /// From `lowest` to `highest`, or else outside of those.
    Range {
        lowest: i64,
        highest: i64,
        is_inside: bool,
    },
    Numbers {
        members: Words,
        is_inside: bool,
    },
    /// Each string, and how those under eight bytes are stored.
    Strings {
        members: Strings,
        images: Words,
        is_inside: bool,
    },
}

pub struct Comparison<'q> {
    column: usize,
    operand: Expr<'q>,
    domain: Domain,
    accepts: Accepts,
    /// Whether the operand is an array, in which the value is to be or not to be.
    is_list: bool,
    /// `None` until it is prepared.
    matcher: Option<Matcher>,
    /// The rows of this scan so far, and how many pay for making a set of the list.
    rows_seen: usize,
    rows_needed: usize,
}

impl<'q> Comparison<'q> {
    /// For the rows in which `expr` has this truth.
    pub fn of(expr: Expr<'q>, truth: bool, subject: Option<Expr<'q>>, want: Want<'_, 'q>) -> Option<Self> {
        let (function, left, right, is_any) = match expr.syntax() {
            Syntax::Call(function, sides) if sides.len() == 2 => (function, sides[0], sides[1], None),
            Syntax::Quantified { function, is_any, left, array } => (function, left, array, Some(is_any)),
            _ => return None,
        };
        let name = catalog::function_name(function)?;
        let (family, mut accepts) = operator(&name)?;
        if is_any.is_some_and(|is_any| accepts.is_ordering() || is_any != accepts.equal) {
            return None;
        }
        let left = if let Syntax::Subject = left.syntax() { subject? } else { left };
        let (column, operand) = match (left.syntax(), right.syntax()) {
            (Syntax::Column(_), _) => (left, right),
            (_, Syntax::Column(_)) if is_any.is_none() => {
                (accepts.less, accepts.greater) = (accepts.greater, accepts.less);
                (right, left)
            }
            _ => return None,
        };
        if !truth {
            accepts = Accepts { less: !accepts.less, equal: !accepts.equal, greater: !accepts.greater };
        }
        let has_subject =
            subject.is_some() && operand.nodes().iter().any(|part| matches!(part.syntax(), Syntax::Subject));
        let operand_type = if is_any.is_some() { operand.value_type().element() } else { operand.value_type() };
        let column_type = ValueType { collation: expr.input_collation(), ..column.value_type().base() };
        let domain = Domain::of(family, accepts, column_type, operand_type.base().oid)?;
        (operand.variables().is_empty() && !has_subject).then(|| Self {
            column: want(column),
            operand,
            domain,
            accepts,
            is_list: is_any.is_some(),
            matcher: None,
            rows_seen: 0,
            rows_needed: 0,
        })
    }

    pub fn cannot_fail(&self) -> bool {
        matches!(self.operand.syntax(), Syntax::Constant(_) | Syntax::Parameter)
    }

    /// The work for one row, in comparisons of two numbers.
    pub fn size(&self) -> usize {
        let searching = if self.is_list { 4 } else { 1 };
        if let Domain::Bytes | Domain::Padded = self.domain { searching + 2 } else { searching }
    }

    /// Evaluates the operand, before so many more rows.
    pub fn prepare(&mut self, rows: usize, evaluate: Evaluate<'_, 'q>) -> Readiness {
        if self.matcher.is_some() {
            return Readiness::Ready;
        }
        self.rows_seen += rows;
        if self.rows_seen < self.rows_needed {
            return Readiness::Unprepared;
        }
        let evaluated;
        let operand = match self.operand.syntax() {
            Syntax::Constant(operand) => operand,
            _ => {
                evaluated = evaluate(self.operand);
                evaluated.values().get(0)
            }
        };
        if let Some(list) = operand.filter(|_| self.is_list) {
            self.rows_needed = ROWS_PER_MEMBER * Array::with(list, |list| list.count());
            if self.rows_seen < self.rows_needed {
                return Readiness::Unprepared;
            }
        }
        self.matcher = self.matcher_for(operand);
        if self.matcher.is_some() { Readiness::Ready } else { Readiness::Unfit }
    }

    /// A single constant serves every scan, unless it is another type of time, which depends on the session's zone.
    pub fn forget(&mut self) {
        let is_constant = matches!(self.operand.syntax(), Syntax::Constant(_));
        if !is_constant || self.is_list || matches!(self.domain, Domain::Time { .. }) {
            (self.matcher, self.rows_seen, self.rows_needed) = (None, 0, 0);
        }
    }

    /// Whether it finds one row. `None` where the value is TOASTed.
    #[inline(always)]
    pub fn holds(&self, rows: Window<'_>, row: usize) -> Option<bool> {
        let number = |value: Value<'_>| self.domain.number(value.word(), value.layout().fixed_len().unwrap_or(8));
        Some(match (self.matcher.as_ref()?, rows.value(self.column, row)) {
            (&Matcher::Always(outcome), _) => outcome,
            (_, None) => false,
            (&Matcher::Range { lowest, highest, is_inside }, Some(value)) => {
                is_between(number(value), lowest, highest) == is_inside
            }
            (Matcher::Numbers { members, is_inside }, Some(value)) => {
                members.contains(number(value) as u64) == *is_inside
            }
            (Matcher::Strings { members, is_inside, .. }, Some(value)) => {
                members.contains(self.domain.string(value)?) == *is_inside
            }
        })
    }

    /// Clears the flag of each row that it does not find. `None` where a value is TOASTed.
    pub fn narrow(&self, rows: Window<'_>, flags: &mut [bool]) -> Option<()> {
        let (values, domain) = (rows.column(self.column), self.domain);
        let matcher = self.matcher.as_ref()?;
        if !matches!(matcher, Matcher::Always(_)) {
            flags.iter_mut().zip(values.nulls()).for_each(|(flag, &is_null)| *flag &= !is_null);
        }
        match *matcher {
            Matcher::Always(true) => {}
            Matcher::Always(false) => flags.fill(false),
            Matcher::Range { lowest, highest, is_inside } => {
                domain.narrow(values, flags, |flag, number| flag & (is_between(number, lowest, highest) == is_inside))
            }
            Matcher::Numbers { ref members, is_inside } => {
                domain.narrow(values, flags, |flag, number| flag && members.contains(number as u64) == is_inside)
            }
            Matcher::Strings { ref images, is_inside, .. } => self.narrow_strings(rows, images, is_inside, flags)?,
        }
        Some(())
    }

    /// Short strings are compared as numbers, by the images that they are stored as.
    fn narrow_strings(&self, rows: Window<'_>, members: &Words, is_inside: bool, flags: &mut [bool]) -> Option<()> {
        let (values, mut images) = (rows.column(self.column), Vec::new());
        let has_images = self.domain == Domain::Bytes && values.layout().is_varlena();
        let has_long = !has_images || values.short_images(&mut images);
        if !has_long {
            members.narrow(is_inside, flags, images.into_iter());
            return Some(());
        }
        for (row, flag) in flags.iter_mut().enumerate().filter(|(_, flag)| **flag) {
            *flag = match images.get(row) {
                None | Some(&LONG_IMAGE) => self.holds(rows, row)?,
                Some(&image) => members.contains(image) == is_inside,
            };
        }
        Some(())
    }

    fn matcher_for(&self, operand: Option<Value<'_>>) -> Option<Matcher> {
        let Some(operand) = operand else { return Some(Matcher::Always(false)) };
        if self.is_list {
            Array::with(operand, |list| self.matcher_for_list(list))
        } else {
            self.matcher_of(vec![operand])
        }
    }

    fn matcher_for_list(&self, list: Array<'_>) -> Option<Matcher> {
        if list.count() > MOST_MEMBERS {
            return None;
        }
        let is_not_in = !self.accepts.equal;
        let members: Vec<_> = list.elements(Layout::of(list.element_type())).flatten().collect();
        // Nothing is in an empty list, not even NULL.
        if list.count() == 0 {
            return Some(Matcher::Always(is_not_in));
        }
        // And nothing is sure not to be in a list with a NULL.
        if is_not_in && members.len() < list.count() {
            return Some(Matcher::Always(false));
        }
        self.matcher_of(members)
    }

    fn matcher_of(&self, members: Vec<Value<'_>>) -> Option<Matcher> {
        let Accepts { less, equal, greater } = self.accepts;
        if let Domain::Bytes | Domain::Padded = self.domain {
            let strings: Vec<Vec<u8>> =
                members.into_iter().map(|each| Some(self.domain.string(each)?.to_vec())).collect::<Option<_>>()?;
            let image = |string: &Vec<u8>| {
                string.iter().rev().fold(0, |image, &byte| image << 8 | u64::from(byte)) << 8
                    | (2 * string.len() as u64 + 3)
            };
            let images = Words::new(strings.iter().filter(|string| string.len() < 8).map(image).collect());
            return Some(Matcher::Strings { members: Strings::new(strings), images, is_inside: equal });
        }
        let numbers: Vec<i64> =
            members.into_iter().map(|each| self.domain.operand_number(each)).collect::<Option<_>>()?;
        Some(match numbers[..] {
            // Where it does not accept what is equal, it accepts the outside of the opposite range.
            [only] => {
                let (lowest, highest) =
                    (if less == equal { i64::MIN } else { only }, if greater == equal { i64::MAX } else { only });
                Matcher::Range { lowest, highest, is_inside: equal }
            }
            _ => {
                let members = Words::new(numbers.into_iter().map(|number| number as u64).collect());
                Matcher::Numbers { members, is_inside: equal }
            }
        })
    }
}

/// Putting a member into a set takes as long as the node saves on so many rows. A scan may be short, and may be
/// repeated, so it leaves a list to the interpreter until it has had that many.
const ROWS_PER_MEMBER: usize = 8;

/// A longer list is left to the interpreter, which needs no copy of it.
const MOST_MEMBERS: usize = 1 << 14;

#[inline(always)]
fn is_between(number: i64, lowest: i64, highest: i64) -> bool {
    number.wrapping_sub(lowest) as u64 <= highest.wrapping_sub(lowest) as u64
}

impl Accepts {
    fn is_ordering(self) -> bool {
        self.less != self.greater
    }
}

/// Splits the name of an operator's function, such as `int48lt` or `timestamptz_ge_date`, into its family and
/// what it accepts.
fn operator(name: &str) -> Option<(&str, Accepts)> {
    let name =
        ["_date", "_timestamp", "_timestamptz"].iter().find_map(|other| name.strip_suffix(other)).unwrap_or(name);
    let (family, ending) = name.split_at_checked(name.len().checked_sub(2)?)?;
    let (less, equal, greater) = match ending {
        "eq" => (false, true, false),
        "ne" => (true, false, true),
        "lt" => (true, false, false),
        "le" => (true, true, false),
        "gt" => (false, false, true),
        "ge" => (false, true, true),
        _ => return None,
    };
    Some((family, Accepts { less, equal, greater }))
}

impl Domain {
    fn of(family: &str, accepts: Accepts, column: ValueType, operand: Oid) -> Option<Self> {
        Some(match family {
            "int2" | "int4" | "int8" | "int24" | "int28" | "int42" | "int48" | "int82" | "int84" => Self::Integer,
            "bool" | "time_" | "cash_" => Self::Integer,
            "float4" | "float8" | "float48" | "float84" => Self::Float,
            "date_" | "timestamp_" | "timestamptz_" => match (column.oid, operand) {
                (one, other) if one == other => Self::Integer,
                (pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID, pg_sys::DATEOID | pg_sys::TIMESTAMPOID) => {
                    Self::Time { column: column.oid, operand }
                }
                _ => return None,
            },
            _ if accepts.is_ordering() => return None,
            "oid" | "char" | "enum_" => Self::Integer,
            "bytea" | "uuid_" => Self::Bytes,
            "text" if column.is_deterministic()? => Self::Bytes,
            "bpchar" if column.is_deterministic()? => Self::Padded,
            _ => return None,
        })
    }

    /// A word of this many bytes as a number that orders as its value does.
    #[inline(always)]
    fn number(self, word: u64, len: usize) -> i64 {
        if self != Self::Float {
            return (word << (64 - 8 * len)) as i64 >> (64 - 8 * len);
        }
        let float = if len == 4 { f32::from_bits(word as u32).into() } else { f64::from_bits(word) };
        let magnitude = float.abs().to_bits() as i64;
        match () {
            () if float.is_nan() => i64::MAX,
            () if float < 0.0 => -magnitude,
            () => magnitude,
        }
    }

    fn operand_number(self, value: Value<'_>) -> Option<i64> {
        let number = self.number(value.word(), value.layout().fixed_len()?);
        let Self::Time { column, operand } = self else { return Some(number) };
        let timestamp = if operand == pg_sys::DATEOID { number.checked_mul(DAY)? } else { number };
        match column {
            pg_sys::TIMESTAMPOID => ORDINARY_TIMES.contains(&timestamp).then_some(timestamp),
            _ => time::in_session_zone(timestamp),
        }
    }

    /// Replaces each row's flag with what `test` makes of it and the row's number.
    #[inline(always)]
    fn narrow(self, values: Values<'_>, flags: &mut [bool], test: impl Fn(bool, i64) -> bool) {
        let (rows, len) = (flags.iter_mut().zip(values.words()), values.layout().fixed_len().unwrap_or(8));
        match self {
            Self::Float => rows.for_each(|(flag, word)| *flag = test(*flag, Self::Float.number(word, len))),
            _ => rows.for_each(|(flag, word)| *flag = test(*flag, Self::Integer.number(word, len))),
        }
    }

    /// The bytes that count, unless the value is TOASTed.
    #[inline(always)]
    fn string(self, value: Value<'_>) -> Option<&[u8]> {
        if !value.layout().is_varlena() {
            return Some(value.image());
        }
        let bytes = value.bytes_in_place()?;
        let padding =
            if self == Self::Padded { bytes.iter().rev().take_while(|&&byte| byte == b' ').count() } else { 0 };
        Some(&bytes[..bytes.len() - padding])
    }
}
