//! The stretch of inputs over which a chain of rising functions gives one result.
//!
//! A time bucket is such a chain: `floor(seconds / 3600)` scales a number and then rounds it down. To find the stretch
//! around an input, the chain is followed up to the result, and then back down. On the way back each [`Step`] is given a
//! range of results, and names inputs that are sure to give one of those. Only that has to be right. The way up just
//! chooses the stretch, and if it chooses one that lacks the input, the input stands alone.
//!
//! A range stands for all real numbers from its start up to its end, and is only ever rounded inward.

use std::ops::{Range, RangeInclusive};

/// A number in billionths.
type Fixed = i128;

const ONE: Fixed = 1_000_000_000;

/// A fraction whose denominator is positive.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct Ratio {
    pub numerator: i128,
    pub denominator: i128,
}

impl Ratio {
    pub fn whole(number: impl Into<i128>) -> Self {
        Self { numerator: number.into(), denominator: 1 }
    }

    /// From digits with an optional sign and point.
    pub fn parse(decimal: &str) -> Option<Self> {
        let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
        let fraction = fraction.trim_end_matches('0');
        let numerator: i64 = format!("{whole}{fraction}").parse().ok()?;
        Some(Self { numerator: numerator.into(), denominator: 10_i64.checked_pow(fraction.len() as u32)?.into() })
    }

    pub fn negated(self) -> Self {
        Self { numerator: -self.numerator, ..self }
    }

    /// `None` unless it is a whole number of billionths.
    fn fixed(self) -> Option<Fixed> {
        (ONE % self.denominator == 0).then(|| self.numerator.checked_mul(ONE / self.denominator))?
    }

    fn approximate(self) -> f64 {
        self.numerator as f64 / self.denominator as f64
    }
}

/// What a [`Clock`] adds to each whole number from some one up to `end`.
#[derive(Clone, Copy)]
pub struct Piece {
    /// `None` where nothing is known of the result.
    pub shift: Option<i64>,
    pub end: i64,
}

/// A function that adds the same amount to its input for a while, as a time zone does.
pub trait Clock {
    /// The start of a piece is looked for no further back than this.
    fn reach(&self) -> i64;

    /// The piece that ends next after this input.
    fn piece_at(&self, input: i64) -> Option<Piece>;
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Rounding {
    Down,
    /// But a negative whole number may become the one before it.
    DownOrFurther,
    Up,
    TowardZero,
    /// A tie may go either way.
    Nearest,
}

/// One function of a chain. With a factor or a modulus that is not positive, each input stands alone.
#[derive(Clone, PartialEq, Debug)]
pub enum Step<C> {
    Add(Ratio),
    Multiply(Ratio),
    Divide(Ratio),
    /// What is left above the last multiple.
    Remainder(Ratio),
    ToInteger(Rounding),
    /// The error of arithmetic that keeps so many bits. It is at most eight in the last of those, and no number is moved
    /// past a whole one that fits them.
    Inexact {
        bits: u32,
    },
    /// It changes nothing, but may fail for a number beyond these.
    Within(RangeInclusive<i64>),
    /// Its input is a whole number.
    Shift(C),
    /// From days to whole months, both counted from the start of the year 2000.
    Month,
}

/// The inputs around this one for which the chain gives the same result. Its last step gives a whole number.
pub fn stretch<C: Clock>(chain: &[Step<C>], input: i64) -> RangeInclusive<i64> {
    let found = preimage(chain, Fixed::from(input) * ONE).and_then(|inputs| {
        let (first, last) = (ceiling(inputs.start)? / ONE, ceiling(inputs.end)? / ONE - 1);
        Some(first.max(i64::MIN.into()).try_into().ok()?..=last.min(i64::MAX.into()).try_into().ok()?)
    });
    found.filter(|inputs| inputs.contains(&input)).unwrap_or(input..=input)
}

/// `None` where a number is too large, or a clock cannot tell.
fn preimage<C: Clock>(chain: &[Step<C>], input: Fixed) -> Option<Range<Fixed>> {
    let Some((step, rest)) = chain.split_first() else { return Some(input..input.checked_add(1)?) };
    match *step {
        Step::Add(term) => shifted(rest, input, term.fixed()?),
        Step::Multiply(Ratio { numerator, denominator }) => scaled(rest, input, numerator, denominator),
        Step::Divide(Ratio { numerator, denominator }) => scaled(rest, input, denominator, numerator),
        Step::Remainder(modulus) => {
            let modulus = modulus.fixed().filter(|&modulus| modulus > 0)?;
            let multiple = input.checked_sub(input.rem_euclid(modulus))?;
            Some(common(shifted(rest, input, multiple.checked_neg()?)?, multiple..multiple.checked_add(modulus)?))
        }
        Step::ToInteger(rounding) => rounded(rest, input, rounding),
        Step::Inexact { bits } => {
            let Range { start, end } = preimage(rest, input)?;
            let margin = |bound: Fixed| Some((bound.checked_abs()? >> (bits - 3)) + 1);
            let whole = ceiling(start).filter(|whole| whole.unsigned_abs() < (ONE as u128) << bits);
            let safe_start = start.checked_add(margin(start)?)?;
            Some(whole.map_or(safe_start, |whole| whole.min(safe_start))..end.checked_sub(margin(end)?)?)
        }
        Step::Within(ref allowed) => {
            let allowed = Fixed::from(*allowed.start()) * ONE..Fixed::from(*allowed.end()) * ONE + 1;
            Some(common(allowed.contains(&input).then(|| preimage(rest, input))??, allowed))
        }
        Step::Shift(ref clock) => by_clock(rest, input, clock),
        Step::Month => by_month(rest, input),
    }
}

fn shifted<C: Clock>(rest: &[Step<C>], input: Fixed, term: Fixed) -> Option<Range<Fixed>> {
    let results = preimage(rest, input.checked_add(term)?)?;
    Some(results.start.checked_sub(term)?..results.end.checked_sub(term)?)
}

fn scaled<C: Clock>(rest: &[Step<C>], input: Fixed, times: i128, over: i128) -> Option<Range<Fixed>> {
    if times <= 0 || over <= 0 {
        return None;
    }
    let results = preimage(rest, input.checked_mul(times)?.div_euclid(over))?;
    let start = results.start.checked_mul(over)?.checked_add(times - 1)?.div_euclid(times);
    Some(start..results.end.checked_mul(over)?.div_euclid(times))
}

fn rounded<C: Clock>(rest: &[Step<C>], input: Fixed, rounding: Rounding) -> Option<Range<Fixed>> {
    // How far before a whole number the inputs begin that are rounded to it, and whether that very first one is sure to.
    let (lead, has_first) = match rounding {
        Rounding::Down => (0, true),
        Rounding::DownOrFurther => (0, input >= 0),
        Rounding::TowardZero if input >= 0 => (0, true),
        Rounding::Up | Rounding::TowardZero => (ONE, false),
        Rounding::Nearest => (ONE / 2, false),
    };
    let moved = input.checked_add(lead)?;
    let results = preimage(rest, moved.checked_sub(moved.rem_euclid(ONE))?)?;
    let start = ceiling(results.start)?.checked_sub(lead)? + Fixed::from(!has_first);
    let inputs = start..ceiling(results.end)?.checked_sub(lead)?;
    // The two sides of zero differ in their rules, and a float has a zero for each.
    let side = match rounding {
        Rounding::Down => Fixed::MIN..Fixed::MAX,
        _ if input >= 0 => 0..Fixed::MAX,
        _ => Fixed::MIN..0,
    };
    Some(common(inputs, side))
}

fn by_clock<C: Clock>(rest: &[Step<C>], input: Fixed, clock: &C) -> Option<Range<Fixed>> {
    let whole = i64::try_from(input.div_euclid(ONE)).ok()?;
    let piece = clock.piece_at(whole)?;
    let inputs = shifted(rest, input, Fixed::from(piece.shift?) * ONE)?;
    let earliest = Fixed::from(whole.checked_sub(clock.reach())?);
    let mut start = i64::try_from((ceiling(inputs.start)? / ONE).max(earliest)).ok()?;
    while let end = clock.piece_at(start)?.end
        && end <= whole
    {
        start = end;
    }
    Some(common(inputs, Fixed::from(start) * ONE..Fixed::from(piece.end) * ONE))
}

pub const DAYS_IN_A_MONTH: f64 = 146_097.0 / 4800.0;

fn by_month<C: Clock>(rest: &[Step<C>], input: Fixed) -> Option<Range<Fixed>> {
    let day = i32::try_from(input.div_euclid(ONE)).ok()?;
    let guess = (f64::from(day) / DAYS_IN_A_MONTH).floor() as i32;
    let month = (guess - 1..=guess + 1).rfind(|&month| first_day(month) <= day.into())?;
    let months = preimage(rest, Fixed::from(month) * ONE)?;
    let start_of = |bound: Fixed| Some(Fixed::from(first_day(i32::try_from(ceiling(bound)? / ONE).ok()?)) * ONE);
    Some(start_of(months.start)?..start_of(months.end)?)
}

/// In the Gregorian calendar, also before there was one.
fn first_day(month: i32) -> i64 {
    const BEFORE: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let (year, in_year) = (i64::from(month).div_euclid(12), month.rem_euclid(12) as usize);
    // The years whose February is over.
    let years = year + i64::from(in_year >= 2);
    let multiples_of = |every: i64| (years + every - 1).div_euclid(every);
    365 * year + BEFORE[in_year] + multiples_of(4) - multiples_of(100) + multiples_of(400)
}

fn ceiling(number: Fixed) -> Option<Fixed> {
    number.checked_add(number.checked_neg()?.rem_euclid(ONE))
}

fn common(one: Range<Fixed>, other: Range<Fixed>) -> Range<Fixed> {
    one.start.max(other.start)..one.end.min(other.end)
}

/// The usual sizes of what a chain gives, in inputs.
pub struct Spacing {
    /// So many of the first steps make the stretches. The later ones make them no wider.
    pub steps: usize,
    /// The length of a stretch.
    pub width: f64,
    /// How far the input moves while the result grows by one.
    pub unit: f64,
    /// After how long the results come again, which may be never.
    pub cycle: f64,
}

impl Spacing {
    pub fn of<C>(chain: &[Step<C>]) -> Self {
        /// More than the error of the arithmetic here.
        const WIDER: f64 = 1.001;
        let mut spacing = Self { steps: 0, width: 1.0, unit: 1.0, cycle: f64::INFINITY };
        for (position, step) in chain.iter().enumerate() {
            if let Step::Month = step {
                spacing.unit *= DAYS_IN_A_MONTH;
            }
            match step {
                Step::Multiply(factor) => spacing.unit /= factor.approximate(),
                Step::Divide(divisor) => spacing.unit *= divisor.approximate(),
                Step::Remainder(modulus) => spacing.cycle = spacing.cycle.min(modulus.approximate() * spacing.unit),
                Step::ToInteger(_) | Step::Month if spacing.unit > spacing.width * WIDER => {
                    (spacing.steps, spacing.width) = (position + 1, spacing.unit);
                }
                _ => {}
            }
        }
        spacing
    }
}
