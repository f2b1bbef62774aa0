//! The ranges of time that must be read from a table, so that each part lies wholly within them or wholly outside.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// Beyond so many stretches, neighbours are joined.
const MOST: usize = 16_384;

/// Whether a part may stand for its rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Whole,
    /// They have to be read.
    None,
}

/// The unions of the spans that overlap.
#[derive(Default)]
pub struct Stretches {
    /// The last time of each by its first, and the worst use of its parts.
    by_first: BTreeMap<i64, (i64, Use)>,
}

impl Stretches {
    pub fn add(&mut self, span: RangeInclusive<i64>, mut worst: Use) {
        let (first, mut last) = span.into_inner();
        while let Some((&its_first, (its_last, its_use))) = self.by_first.range_mut(..=last).next_back()
            && *its_last >= first
        {
            (last, worst) = (last.max(*its_last), worst.max(*its_use));
            if its_first <= first {
                (*its_last, *its_use) = (last, worst);
                return;
            }
            self.by_first.remove(&its_first);
        }
        self.by_first.insert(first, (last, worst));
        if self.by_first.len() > MOST {
            self.halve();
        }
    }

    fn halve(&mut self) {
        let mut all = std::mem::take(&mut self.by_first).into_iter();
        while let Some((first, own)) = all.next() {
            let (last, its_use) = all.next().map_or(own, |(_, next)| next);
            self.by_first.insert(first, (last, own.1.max(its_use)));
        }
    }

    /// In order.
    pub fn all(&self) -> Vec<RangeInclusive<i64>> {
        self.by_first.iter().map(|(&first, &(last, _))| first..=last).collect()
    }

    /// In order. Two with no usable part between them are one.
    pub fn to_read(&self) -> Vec<RangeInclusive<i64>> {
        let (mut ranges, mut follows_one) = (Vec::<RangeInclusive<i64>>::new(), false);
        for (&first, &(last, worst)) in &self.by_first {
            match ranges.last_mut() {
                _ if worst == Use::Whole => {}
                Some(range) if follows_one => *range = *range.start()..=last,
                _ => ranges.push(first..=last),
            }
            follows_one = worst == Use::None;
        }
        ranges
    }
}

/// Whether a time lies in one of some ranges that are in order.
pub fn is_within(ranges: &[RangeInclusive<i64>], time: i64) -> bool {
    ranges.get(ranges.partition_point(|range| *range.end() < time)).is_some_and(|range| range.contains(&time))
}
