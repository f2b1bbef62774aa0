//! The steps that add the same amount to a time for a while: a change of zone, and the addition of months.

use sketch::bucket::{self, Piece};

use crate::pg::datum::time::{self, DAY, HOUR, Zone};

#[derive(Clone, Copy, PartialEq)]
pub enum ZoneName {
    /// Whichever the session has when the query runs.
    Session,
    Named(Zone),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Clock {
    /// From a `timestamptz` to the `timestamp` that the zone's clocks show.
    ToLocal(ZoneName),
    /// The same, but for times as near to a change of the clocks as that is large.
    ToLocalAwayFromChanges(ZoneName),
    FromLocal(ZoneName),
    /// Of a `timestamp`. The last days of a month may become the same day of a shorter one.
    AddMonths(i32),
}

impl bucket::Clock for Clock {
    fn reach(&self) -> i64 {
        if let Self::AddMonths(_) = self { DAY } else { 400 * DAY }
    }

    fn piece_at(&self, time: i64) -> Option<Piece> {
        match *self {
            Self::ToLocal(zone) => zone.offset_at(time).map(|(offset, end)| Piece { shift: Some(offset), end }),
            Self::ToLocalAwayFromChanges(zone) => to_local_away_from_changes(zone, time),
            Self::FromLocal(zone) => from_local(zone, time),
            Self::AddMonths(months) => {
                let next_midnight = time - time.rem_euclid(DAY) + DAY;
                Some(Piece { shift: Some(time::months_later(time, months)? - time), end: next_midnight })
            }
        }
    }
}

impl ZoneName {
    /// Its offset from UTC, and when its rules next change.
    pub fn offset_at(self, time: i64) -> Option<(i64, i64)> {
        match self {
            Self::Session => Zone::of_session().offset_at(time),
            Self::Named(zone) => zone.offset_at(time).filter(|&(offset, _)| zone.is_meant_by_its_name(time, offset)),
        }
    }
}

/// As `DetermineTimeZoneOffset` does, this goes by the first change that comes less than a day before the local time.
/// A time that the change leaves out gets the offset from before it, and one that it repeats gets that from after.
fn from_local(zone: ZoneName, local: i64) -> Option<Piece> {
    let (before, change) = zone.offset_at(local - DAY)?;
    if change == i64::MAX {
        return Some(Piece { shift: Some(-before), end: change });
    }
    let after = zone.offset_at(change)?.0;
    let last = change + DAY;
    Some(match change + after {
        switch if local < switch => Piece { shift: Some(-before), end: switch.min(last) },
        _ => Piece { shift: Some(-after), end: last },
    })
}

fn to_local_away_from_changes(zone: ZoneName, time: i64) -> Option<Piece> {
    /// A zone that crosses the date line moves its clocks by a day.
    const LARGEST_CHANGE: i64 = DAY + HOUR;
    let (offset, next_change) = zone.offset_at(time)?;
    let (earlier_offset, last_change) = zone.offset_at(time - LARGEST_CHANGE)?;
    let calm_from = last_change.saturating_add((offset - earlier_offset).abs());
    if last_change <= time && time < calm_from {
        return Some(Piece { shift: None, end: calm_from });
    }
    let next_size = if next_change == i64::MAX { 0 } else { (zone.offset_at(next_change)?.0 - offset).abs() };
    Some(match next_change - next_size {
        calm_until if time < calm_until => Piece { shift: Some(offset), end: calm_until },
        _ => Piece { shift: None, end: next_change },
    })
}
