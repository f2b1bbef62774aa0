//! Stretches, against evaluating each of their inputs.

use sketch::bucket::{Clock, Piece, Ratio, Rounding, Spacing, Step, stretch};
use sketch::hash::xxh3;

/// It is 30 ahead in every other hundred.
#[derive(Clone, PartialEq, Debug)]
struct Summer;

impl Clock for Summer {
    fn reach(&self) -> i64 {
        1000
    }

    fn piece_at(&self, input: i64) -> Option<Piece> {
        let hundreds = input.div_euclid(100);
        Some(Piece { shift: Some(30 * (hundreds & 1)), end: 100 * (hundreds + 1) })
    }
}

fn evaluate(chain: &[Step<Summer>], input: i64) -> i64 {
    let whole = |ratio: &Ratio| ratio.numerator as i64;
    // A division is always followed by its rounding.
    let (mut value, mut divisor) = (input, 1);
    for step in chain {
        value = match step {
            Step::Add(term) => value + whole(term),
            Step::Multiply(factor) => value * whole(factor),
            Step::Remainder(modulus) => value.rem_euclid(whole(modulus)),
            Step::Shift(clock) => value + clock.piece_at(value).unwrap().shift.unwrap(),
            Step::Divide(by) => {
                divisor = whole(by);
                value
            }
            Step::ToInteger(Rounding::Down) => value.div_euclid(divisor),
            Step::ToInteger(Rounding::Up) => -(-value).div_euclid(divisor),
            Step::ToInteger(Rounding::TowardZero) => value / divisor,
            Step::ToInteger(_) => (value as f64 / divisor as f64).round_ties_even() as i64,
            Step::Inexact { .. } | Step::Within(_) | Step::Month => unreachable!("no chain here has it"),
        };
    }
    value
}

fn divided(by: i64, rounding: Rounding) -> Vec<Step<Summer>> {
    vec![Step::Divide(Ratio::whole(by)), Step::ToInteger(rounding)]
}

#[test]
fn a_chain_gives_one_result_throughout_a_stretch() {
    let mut draws = (0_u64..).map(|number| xxh3(&number.to_le_bytes()));
    let mut draw = |bound: u64| (draws.next().unwrap() % bound) as i64;
    let mut long = 0;
    for _ in 0..20_000 {
        let mut chain = Vec::new();
        for steps_left in (0..=draw(4)).rev() {
            let rounding = [Rounding::Down, Rounding::Up, Rounding::TowardZero, Rounding::Nearest][draw(4) as usize];
            match if steps_left == 0 { 4 } else { draw(5) } {
                0 => chain.push(Step::Add(Ratio::whole(draw(200) - 100))),
                1 => chain.push(Step::Multiply(Ratio::whole(1 + draw(5)))),
                2 => chain.push(Step::Remainder(Ratio::whole(1 + draw(300)))),
                3 => chain.push(Step::Shift(Summer)),
                _ => chain.extend(divided(1 + draw(12), rounding)),
            }
        }
        let input = draw(1000) - 500;
        let inputs = stretch(&chain, input);
        assert!(inputs.contains(&input));
        long += usize::from(inputs.start() < inputs.end());
        inputs.for_each(|other| assert_eq!(evaluate(&chain, other), evaluate(&chain, input), "{chain:?} at {input}"));
    }
    assert!(long > 14_000, "{long}");
}

#[test]
fn a_stretch_is_as_long_as_it_can_be() {
    assert_eq!(stretch(&divided(60, Rounding::Down), -1), -60..=-1);
    assert_eq!(stretch(&[divided(60, Rounding::Down), divided(60, Rounding::Down)].concat(), 3600), 3600..=7199);
    // The clock goes forward at 100 and back at 200.
    let local = [vec![Step::Shift(Summer)], divided(80, Rounding::Down)].concat();
    assert_eq!([99, 100, 130].map(|input| stretch(&local, input)), [80..=99, 100..=129, 130..=199]);
}

#[test]
fn inexact_arithmetic_keeps_a_whole_edge_and_gives_up_the_other() {
    const HOUR: i64 = 3_600_000_000;
    let chain: [Step<Summer>; 3] =
        [Step::Divide(Ratio::whole(HOUR)), Step::Inexact { bits: 53 }, Step::ToInteger(Rounding::Down)];
    let inputs = stretch(&chain, 490_000 * HOUR + 5);
    assert_eq!(*inputs.start(), 490_000 * HOUR);
    assert!((2..100).contains(&(490_001 * HOUR - inputs.end())));
}

#[test]
fn an_input_stands_alone_where_arithmetic_would_overflow() {
    let huge = Step::Multiply(Ratio::whole(i64::MAX));
    assert_eq!(
        stretch(&[vec![huge.clone(), huge], divided(9, Rounding::Down)].concat(), i64::MIN),
        i64::MIN..=i64::MIN
    );
    let narrow = [vec![Step::Within(0..=15)], divided(10, Rounding::Down)].concat();
    assert_eq!([12, 17].map(|input| stretch(&narrow, input)), [10..=15, 17..=17]);
}

#[test]
fn the_spacing_is_that_of_the_last_step_that_widens() {
    let hour_of_day = [divided(3600, Rounding::Down), vec![Step::Remainder(Ratio::whole(24))]].concat();
    let Spacing { steps, width, cycle, .. } = Spacing::of(&hour_of_day);
    assert_eq!((steps, width, cycle), (2, 3600.0, 86_400.0));
}

#[test]
fn months_follow_the_calendar_through_four_centuries_each_way() {
    let mut first = -146_097;
    for year in 1600..2400 {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        for days in [31, 28 + i64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] {
            let month = first..=first + days - 1;
            month.clone().for_each(|day| assert_eq!(stretch::<Summer>(&[Step::Month], day), month));
            first += days;
        }
    }
}
