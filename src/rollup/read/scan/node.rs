//! The `RollupScan` node, and the function whose place it takes.

use std::ffi::CStr;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::profile::Profile;
use super::reader::Reader;
use super::request::{NODE_NAME, Request};
use super::unmerged::Unmerged;
use crate::error::Result;
use crate::pg::call::rows::RowSet;
use crate::pg::ffi::memory::scoped;
use crate::pg::plan::custom_scan::{CustomScan, ScanSlot};
use crate::pg::plan::explain::Explain;
use crate::pg::plan::operands::Operands;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::server::cursor::{Direction, Search, Test};
use crate::pg::server::pin::Pin;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::{Any, CallSite, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::read::access;
use crate::rollup::read::covered::Covered;

pub struct RollupScan;

pub struct Scan<'q> {
    request: Request,
    columns: Vec<usize>,
    operands: Operands<'q>,
    /// `None` if the plan is not run.
    tables: Option<Tables>,
    /// `None` before the first row.
    source: Option<Source>,
    has_started: bool,
}

enum Source {
    Groups(Box<Reader>),
    Parts(Unmerged),
}

/// The rollup's tables as they were when the query started, which for a cursor may be long before its first row.
struct Tables {
    covered: Rc<Covered>,
    /// While the tables that have to be read are open, the session cannot drop or truncate them.
    pins: Vec<Pin>,
}

impl Tables {
    fn of(rollup: &Rollup) -> Result<Self> {
        let covered = Covered::of(rollup)?;
        let pins = covered.tables_to_pin(rollup).filter_map(Pin::open).collect();
        Ok(Self { covered, pins })
    }
}

impl Scan<'_> {
    #[cold]
    fn start(&mut self) -> Result<()> {
        let Request { call, direction, required_key, may_split_groups, ref searches } = self.request;
        if self.source.is_none() {
            let rollup = Rollup::expect(call.table, LockMode::AccessShare)?;
            let covered = || Rc::clone(&self.tables.as_ref().expect("the plan is run").covered);
            let parts = if may_split_groups { Unmerged::open(&rollup, covered(), &self.columns)? } else { None };
            self.source = Some(match parts {
                Some(parts) => Source::Parts(parts),
                None => Source::Groups(Box::new(Reader::open(&rollup, covered(), &self.columns, direction)?)),
            });
        }
        self.has_started = true;
        let reader = match self.source.as_mut().expect("it was just opened") {
            Source::Groups(reader) => reader,
            Source::Parts(parts) => {
                parts.start();
                return Ok(());
            }
        };
        let operands = self.operands.evaluate();
        let mut operands = operands.iter().map(|operand| operand.values().get(0));
        let mut searches: Vec<_> = (searches.iter().copied().chain(required_key.map(|key| (key, Test::IsNotNull))))
            .map(|(column, test)| {
                let compares = matches!(test, Test::Compared(_) | Test::ComparedToAny(_));
                Search { column, test, operand: compares.then(|| operands.next()).flatten().flatten() }
            })
            .collect();
        searches.sort_by_key(|search| search.column);
        reader.start(&searches)
    }
}

impl CustomScan for RollupScan {
    const NAME: &'static CStr = NODE_NAME;

    type State<'q> = Scan<'q>;

    fn begin(node: ScanState<'_>) -> Result<Scan<'_>> {
        let (request, columns) = Request::of(node);
        let find_tables = || scoped(|_| Tables::of(&access::open_as(request.call.table, request.call.role)?));
        let tables = node.is_run().then(find_tables).transpose()?;
        Ok(Scan { request, columns, operands: Operands::of(node), tables, source: None, has_started: false })
    }

    /// The plan's own conditions repeat the searches, and so drop any other group.
    fn next_row<'r>(scan: &'r mut Scan<'_>, slot: ScanSlot<'r>) -> Result<()> {
        slot.fill(|row| {
            if !scan.has_started {
                scan.start()?;
            }
            let reader = match scan.source.as_mut().expect("it has started") {
                Source::Groups(reader) => reader,
                Source::Parts(parts) => {
                    if !parts.advance() {
                        return Ok(false);
                    }
                    parts.values().enumerate().for_each(|(column, value)| row.set(column, value));
                    return Ok(true);
                }
            };
            loop {
                if !reader.advance()? {
                    return Ok(false);
                }
                if scan.request.required_key.is_none_or(|key| reader.key(key).is_some()) {
                    break;
                }
            }
            let reader = &*reader;
            (0..scan.columns.len()).for_each(|column| row.set(column, reader.value(column)));
            Ok(true)
        })
    }

    fn restart(scan: &mut Scan<'_>) {
        scan.has_started = false;
    }

    fn end(scan: &mut Scan<'_>) {
        scan.tables.take().into_iter().flat_map(|tables| tables.pins).for_each(Pin::close);
        match scan.source.take() {
            Some(Source::Groups(reader)) => reader.close(),
            Some(Source::Parts(parts)) => parts.close(),
            None => {}
        }
    }

    fn explain<'q>(_: &Scan<'_>, node: ScanState<'q>, output: &Explain<'q>) {
        let (Request { call, direction, may_split_groups, searches, .. }, _) = Request::of(node);
        let Ok(profile) = Profile::of(call.table) else { return };
        output.text(c"Rollup", &profile.name);
        if may_split_groups {
            output.text(c"Groups Merged", "by the aggregates");
        }
        if direction == Direction::Backward {
            output.text(c"Scan Direction", "Backward");
        }
        let name =
            |key: usize| profile.column_names[profile.places.keys[key]].clone().unwrap_or(format!("key {}", key + 1));
        let mut keys: Vec<_> = searches.iter().map(|&(key, _)| key).collect();
        keys.dedup();
        if let Some((key, _)) = profile.added_index_for(keys.iter().copied()) {
            output.text(c"Added Index", &name(key));
        } else if !keys.is_empty() {
            output.text(c"Search Keys", &keys.into_iter().map(name).collect::<Vec<_>>().join(", "));
        }
    }
}

sql_function! {
    /// `hll_rollup_groups(NULL::parts, token)`: each group, in the columns of the parts. It is called only for a query that
    /// needs whole rows of it, as one does that changes or locks another table's.
    fn hll_rollup_groups<'a>(site: CallSite<'a, ()>, _row: Option<Any>, token: Option<i64>) -> Result<RowSet<'a>> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let parts = relation::of_row_type(arguments.value_type(0)?.oid);
        // The planner has put the role in the token's place.
        let rollup = match arguments.value_type(1)?.oid {
            pg_sys::OIDOID => access::open_as(parts, Oid::from(token.unwrap_or(0) as u32))?,
            _ => access::open(parts, token)?,
        };
        let columns: Vec<_> = (0..=Profile::of(parts)?.places.lacking).collect();
        let mut rows = RowSet::begin(arguments.call())?;
        let mut reader = Reader::open(&rollup, Covered::of(&rollup)?, &columns, Direction::Forward)?;
        reader.start(&[])?;
        while scoped(|_| reader.advance())? {
            rows.push(&columns.iter().map(|&column| reader.value(column)).collect::<Vec<_>>());
        }
        reader.close();
        Ok(rows)
    }
}
