//! Telling a row that an `UPDATE` has moved to another partition from one that was inserted. History counts only that.
//!
//! A move fires as a `DELETE` and then an `INSERT`. The deleted row shows that it was moved, but the inserted one shows
//! nothing. And it may never come, as when a trigger skips it, so that the next event is a true insert of the same
//! command. The executor writes both halves of a move in one step, though, and evaluates the trigger's `WHEN` for each.
//! So that notes which events share their step with the one before.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;

use pgrx::pg_sys::Oid;

use super::feed::Feed;
use super::pending;
use crate::error::Result;
use crate::pg::Call;
use crate::pg::call::lease::Lease;
use crate::pg::catalog::cache::Cache;
use crate::pg::server::partition;
use crate::pg::server::relation::LockMode;
use crate::pg::server::trigger_data::RowVersion;
use crate::rollup::catalog::Rollup;
use crate::rollup::retention::{self, RowChange};

/// The events of one statement for one rollup, numbered in the order in which they are written and then fire.
struct Events {
    statement: usize,
    parts: Oid,
    statement_lease: Lease,
    last_row: Lease,
    written: u64,
    fired: u64,
    /// Those that share their step with the one before, as far as they have not fired.
    joined: VecDeque<Range<u64>>,
}

thread_local! {
    /// By the OID of the parts, whether that rollup keeps history of a partitioned table.
    static MINDS_MOVES: Cache<bool> = const { Cache::new() };
    static EVENTS: RefCell<Vec<Events>> = const { RefCell::new(Vec::new()) };
}

/// The trigger's `WHEN` is being evaluated.
pub fn note_written(call: Call<'_>, parts: Oid) -> Result<()> {
    let look_up = || {
        let rollup = Rollup::open(parts, LockMode::AccessShare).ok().flatten();
        let minds =
            |rollup: Rollup| retention::of(&rollup).has_history() && partition::is_partitioned(rollup.source.oid);
        Ok((rollup.is_some_and(minds), vec![parts]))
    };
    if !*MINDS_MOVES.with(|cache| cache.get(parts, look_up))? {
        return Ok(());
    }
    let statement = call.statement_id();
    EVENTS.with_borrow_mut(|all| {
        all.retain(|events| events.statement_lease.lasts());
        let position = all.iter().position(|events| (events.statement, events.parts) == (statement, parts));
        let position = position.unwrap_or_else(|| {
            let (statement_lease, last_row) = (Lease::of_statement(call), Lease::default());
            all.push(Events {
                statement,
                parts,
                statement_lease,
                last_row,
                written: 0,
                fired: 0,
                joined: VecDeque::new(),
            });
            all.len() - 1
        });
        all[position].write(call);
    });
    Ok(())
}

impl Events {
    fn write(&mut self, call: Call<'_>) {
        let number = self.written;
        self.written += 1;
        if !self.last_row.lasts() {
            self.last_row = Lease::of_row(call);
            return;
        }
        match self.joined.back_mut() {
            Some(last) if last.end == number => last.end += 1,
            _ => self.joined.push_back(number..number + 1),
        }
    }

    fn is_next_joined(&mut self) -> bool {
        while self.joined.front().is_some_and(|first| first.end <= self.fired) {
            self.joined.pop_front();
        }
        self.joined.front().is_some_and(|first| first.contains(&self.fired))
    }

    /// Takes the next event, and tells whether it is the arrival that it looks like.
    fn fire(&mut self, looks_like_an_arrival: bool) -> bool {
        let has_own_step = self.fired < self.written && !self.is_next_joined();
        let is_arrival = looks_like_an_arrival && !has_own_step;
        self.fired += 1;
        // From PostgreSQL 15, a move ends with a `WHEN` for the partitioned table, whose trigger does not fire.
        if is_arrival && cfg!(not(any(feature = "pg13", feature = "pg14"))) && self.is_next_joined() {
            self.fired += 1;
        }
        is_arrival
    }
}

/// What the event that is firing has done. Each must pass through here.
///
/// Those of a foreign key's action fire after their own executor has ended. They come from a bare `UPDATE` or `DELETE`.
pub fn classify(
    call: Call<'_>,
    feed: &Feed,
    rows: (Option<RowVersion<'_>>, Option<RowVersion<'_>>),
    command: u32,
) -> RowChange {
    let is_its = |events: &&mut Events| {
        (events.statement, events.parts) == (call.statement_id(), feed.parts) && events.statement_lease.lasts()
    };
    let follows_a_departure = feed.is_partition && pending::take_departure(feed.parts, command);
    let looks_like_an_arrival = follows_a_departure && rows.0.is_none();
    let is_arrival = EVENTS.with_borrow_mut(|all| match all.iter_mut().find(is_its) {
        Some(events) => events.fire(looks_like_an_arrival),
        None => looks_like_an_arrival,
    });
    match rows {
        (Some(_), Some(_)) => RowChange::Update,
        (Some(old), None) if feed.is_partition && old.has_moved() => {
            pending::note_departure(feed.parts, command);
            RowChange::Departure
        }
        (_, None) => RowChange::Delete,
        (None, Some(_)) if is_arrival => RowChange::Arrival,
        (None, Some(_)) => RowChange::Insert,
    }
}
