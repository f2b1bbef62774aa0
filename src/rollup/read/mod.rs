//! The functions that a rollup's view calls for what its parts do not hold.
//!
//! They run as the rollup's owner, and anybody may call them. So each takes the token in the parts' control row,
//! which the view can read and its readers cannot.

pub mod listing;
pub mod unite;

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::call::rows::RowSet;
use crate::pg::catalog::names;
use crate::pg::datum::{Array, ColumnType, Layout, Tid};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::{Prepared, Statement, Tuplestore, role, transaction, versions};
use crate::pg::{Any, Arguments, Call, CallSite, Value, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history;
use crate::rollup::coverage::outdated;
use crate::rollup::coverage::restored;
use crate::rollup::not_ready;
use crate::rollup::parts::view;
use crate::rollup::parts::{self, Kind, Note};
use crate::rollup::source::facts;
use crate::rollup::source::recount::Marked;
use crate::rollup::source::tables::{self, Leaf};
use crate::rollup::upkeep;
use crate::rollup::upkeep::worker;

/// How the tables of a rollup stand under the active snapshot.
pub struct Standing {
    /// Each table, with its origin if the parts of that hold its rows. The others have to be read.
    pub tables: Vec<(Oid, Option<i64>)>,
    /// Whether a merge would spare the next reader some work.
    pub wants_merge: bool,
}

pub const KINDS: [Kind; 3] = [Kind::Control, Kind::Unfilled, Kind::Complete];

/// The inner error is why the rollup cannot be read. It runs as the owner.
pub fn standing(rollup: &Rollup, notes: &[Note]) -> Result<Result<Standing>> {
    let name = || rollup.name();
    if notes.iter().any(|note| note.kind == Kind::Unfilled) {
        let hint = format!("Call hll_refresh_rollup({}).", names::literal(&name()));
        return Ok(Err(not_ready(format!("rollup {} has not been populated", name()), hint)));
    }
    if let Some(problem) = outdated::problem(rollup)? {
        return Ok(Err(problem));
    }
    let leaves = match tables::leaves(rollup) {
        Ok(leaves) => leaves,
        Err(problem) => return Ok(Err(problem)),
    };
    let is_behind = upkeep::is_behind(rollup, &leaves)?;
    if !rollup.keeps_history {
        let can_merge = |leaf: &Leaf| leaf.origin.is_some() && !leaf.is_new && leaf.complete(notes).is_none();
        let mut tables = Vec::new();
        for leaf in &leaves {
            let origin = match leaf.complete(notes) {
                None if transaction::is_read_committed() => match before_rewrite(rollup, leaf, notes, is_behind)? {
                    Ok(origin) => origin,
                    Err(problem) => return Ok(Err(problem)),
                },
                origin => origin.filter(|_| !is_behind),
            };
            tables.push((leaf.oid, origin));
        }
        return Ok(Ok(Standing { tables, wants_merge: leaves.iter().any(can_merge) }));
    }
    if is_behind {
        return Ok(Err(upkeep::in_use(rollup)));
    }
    if let Some(problem) = notes.is_empty().then(|| too_new(rollup)).flatten() {
        return Ok(Err(problem));
    }
    if let Some(leaf) = leaves.iter().find(|leaf| leaf.origin.is_none()) {
        return Ok(Err(history::unwatched(rollup, leaf)));
    }
    let examined = history::examine(rollup, &leaves, notes)?;
    Ok(match examined.iter().find(|(_, is_complete)| !is_complete) {
        Some((leaf, _)) => Err(history::unseen_rows(rollup, leaf)),
        None => {
            let wants_merge = !examined.is_empty() && !restored::may_be_under_way(rollup, &leaves, notes);
            Ok(Standing { tables: Vec::new(), wants_merge })
        }
    })
}

/// A partition may have been rewritten while this statement waited for it, and the new file has no rows that its
/// snapshot sees. Then this is the origin of the parts that the snapshot does see, unless a group has a mark:
/// that is read from every partition.
fn before_rewrite(rollup: &Rollup, leaf: &Leaf, notes: &[Note], is_behind: bool) -> Result<Result<Option<i64>>> {
    let Some(former) = tables::former_origin(rollup, leaf.oid) else { return Ok(Ok(None)) };
    if let Some(origin) = (Leaf { origin: former, ..*leaf }).complete(notes).filter(|_| !is_behind) {
        let sql = format!("SELECT FROM ONLY {} WHERE kind IN ('m', 'M') LIMIT 1", rollup.parts.name());
        if scoped(|memory| Statement::parse(memory, &sql).rows(|_| ()))?.is_empty() {
            return Ok(Ok(Some(origin)));
        }
    }
    Ok(Err(too_late(format!("a table of rollup {} was truncated or rewritten after the snapshot", rollup.name()))))
}

fn too_new(rollup: &Rollup) -> Option<SqlError> {
    let message = || format!("rollup {} was created after this transaction's snapshot", rollup.name());
    versions::relfilenode_in_snapshot(rollup.parts.oid()).is_none().then(|| too_late(message()))
}

fn too_late(message: String) -> SqlError {
    SqlError::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message).hint("Run the transaction again.")
}

/// The rollup and its notes, for a caller who has its token.
fn admit(parts: Oid, token: Option<i64>) -> Result<(Rollup, Vec<Note>)> {
    let rollup = Rollup::expect(parts, LockMode::AccessShare)?;
    let notes = rollup.act(|_| parts::notes(&rollup.parts, &KINDS))?;
    let mut tokens = notes.iter().filter(|note| note.kind == Kind::Control).map(|note| note.number).peekable();
    let may_select = |relation| relation::may_select(role::current(), relation);
    if tokens.peek().is_none() && may_select(rollup.view) {
        // There is none after a restore of the schema alone. The view's calls then cannot be told from a user's, so
        // only those pass who could learn nothing from them.
        if may_select(rollup.source) || may_select(parts) {
            return Ok((rollup, notes));
        }
        worker::call_for(parts);
        return Err(too_new(&rollup).unwrap_or_else(|| {
            let message = format!("rollup {} has not been merged since it was restored", rollup.name());
            not_ready(message, "Try again in a moment, or have its owner call hll_vacuum_rollup().")
        }));
    }
    if tokens.any(|known| Some(known) == token) {
        return Ok((rollup, notes));
    }
    Err(SqlError::new(
        SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("permission denied for rollup {}", rollup.name()),
    ))
}

/// A table that the view has listed. It may have been detached since, if that was done concurrently.
fn listed(rollup: &Rollup, table: Option<i64>) -> Result<Oid> {
    let table = relation::Relation::open(Oid::from(table.unwrap_or(0) as u32), LockMode::AccessShare);
    let table = table.filter(|table| table.oid() == rollup.source || table.ancestors().contains(&rollup.source));
    table.map(|table| table.oid()).ok_or_else(|| too_late("that table is not in the rollup".into()))
}

/// The table whose row type the first argument has.
fn parts_of(arguments: Arguments<'_>) -> Result<Oid> {
    Ok(relation::of_row_type(arguments.value_type(0)?.oid))
}

/// The marked groups that one place in a query has had computed.
enum Recounted {
    None,
    One,
    /// In the order of their first marks, which is the order in which the view asks for them.
    All {
        groups: Rc<Tuplestore>,
        shape: parts::Shape,
        reached: Option<Tid>,
    },
}

/// One column of the select list, for a row of `input`.
struct Formula {
    given: (Oid, Option<i64>, Option<i32>),
    rollup_owner: Oid,
    settings: role::Settings,
    input: Vec<ColumnType>,
    plan: Prepared,
}

impl Formula {
    fn new(given: (Oid, Option<i64>, Option<i32>), arguments: Arguments<'_>) -> Result<Self> {
        let (rollup, _) = admit(given.0, given.1)?;
        let (input, plan) = rollup.act(|memory| {
            let definition = rollup.definition(memory)?;
            let position = given.2.and_then(|number| usize::try_from(number).ok()?.checked_sub(1));
            let result = position.and_then(|position| definition.results_over(&rollup.parts).get(position).copied());
            let (input, query) =
                view::formula(&definition, result.ok_or_else(|| SqlError::parameter("the rollup has no such column"))?);
            Ok((input, rollup.customs.users.apply(|| query.prepare())))
        })?;
        let fits = |(position, wanted): (usize, &ColumnType)| {
            arguments.value_type(4 + position).is_ok_and(|given| given.oid == wanted.oid)
        };
        if arguments.arity() < 4 + input.len() || !input.iter().enumerate().all(fits) {
            return Err(SqlError::new(
                SqlState::ERRCODE_DATATYPE_MISMATCH,
                "that column is computed from other values",
            ));
        }
        Ok(Self { given, rollup_owner: rollup.parts.owner(), settings: rollup.customs.users.clone(), input, plan })
    }
}

sql_function! {
    /// `hll_rollup_tables(parts, token)`: the rows of [`Standing::tables`], or the error that stops the read.
    fn hll_rollup_tables<'a>(call: Call<'a>, parts: Option<Oid>, token: Option<i64>) -> Result<RowSet<'a>> {
        let (rollup, notes) = admit(parts.unwrap_or_default(), token)?;
        let standing = rollup.act(|_| standing(&rollup, &notes)?)?;
        if standing.wants_merge {
            worker::call_for(rollup.parts.oid());
        }
        let mut rows = RowSet::begin(call)?;
        for (table, origin) in standing.tables {
            rows.push(&[Some(i64::from(table.to_u32()).into()), origin.map(Value::from)]);
        }
        Ok(rows)
    }

    /// `hll_rollup_scan(NULL::parts, token, table)`: what the parts of one table would be.
    fn hll_rollup_scan<'a>(site: CallSite<'a, ()>, _row: Option<Any>, token: Option<i64>, table: Option<i64>) -> Result<RowSet<'a>> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let (rollup, _) = admit(parts_of(arguments)?, token)?;
        let table = listed(&rollup, table)?;
        let mut rows = RowSet::begin(arguments.call())?;
        rollup.act(|memory| {
            let definition = rollup.definition(memory)?;
            facts::compute(&rollup, &definition, &[table], None, |fact| rows.push(&definition.shape.spread(fact)))
        })?;
        Ok(rows)
    }

    /// `hll_rollup_recount(NULL::parts, token, relations, origins, mark)`: the group with this first mark, if it still has rows.
    ///
    /// The first call computes only that group, and the second all that have a mark.
    fn hll_rollup_recount<'a>(
        site: CallSite<'a, Recounted>,
        _row: Option<Any>,
        token: Option<i64>,
        relations: Option<Array<'a>>,
        origins: Option<Array<'a>>,
        mark: Option<Tid>,
    ) -> Result<RowSet<'a>> {
        let (known, arguments) = site.open(|_| Ok(Recounted::None))?;
        let mut rows = RowSet::begin(arguments.call())?;
        let (Some(relations), Some(origins), Some(mark)) = (relations, origins, mark) else { return Ok(rows) };
        if !matches!(known, Recounted::All { .. }) {
            let (rollup, _) = admit(parts_of(arguments)?, token)?;
            let numbers = |array: Array<'a>| array.elements(Layout::of(pg_sys::INT8OID)).map(|number| Some(number?.signed(0)));
            let leaves = numbers(relations).map(|table| listed(&rollup, table)).collect::<Result<Vec<_>>>()?;
            let origins: Vec<_> = numbers(origins).flatten().collect();
            let only = matches!(known, Recounted::None).then_some(mark);
            let marked = Marked { origins: &origins, leaves: &leaves, covers_all: origins.len() == leaves.len(), only };
            let (groups, shape) = rollup.act(|memory| {
                let definition = rollup.definition(memory)?;
                Ok((marked.recount(&rollup, &definition)?, definition.shape))
            })?;
            if only.is_some() {
                groups.next(|group| rows.push(&shape.spread(&group.values()[1..])));
                groups.close();
                worker::call_for(rollup.parts.oid());
                *known = Recounted::One;
                return Ok(rows);
            }
            *known = Recounted::All { groups: groups.close_after(arguments.call())?, shape, reached: None };
        }
        let Recounted::All { groups, shape, reached } = known else { unreachable!() };
        if reached.replace(mark).is_some_and(|reached| reached >= mark) {
            groups.rewind();
        }
        groups.seek(|group| group.tid(0) >= mark, |group| {
            if group.tid(0) == mark {
                rows.push(&shape.spread(&group.values()[1..]));
            }
        });
        Ok(rows)
    }

    /// `hll_rollup_column(NULL::type, parts, token, number, values…)`: a column that depends on settings.
    fn hll_rollup_column<'a>(
        site: CallSite<'a, Option<Formula>>,
        _result: Option<Any>,
        parts: Option<Oid>,
        token: Option<i64>,
        number: Option<i32>,
        _values: Option<Any>,
    ) -> Result<Option<Value<'a>>> {
        let (known, arguments) = site.open(|_| Ok(None))?;
        let (given, memory) = ((parts.unwrap_or_default(), token, number), arguments.call().memory());
        if known.as_ref().is_none_or(|formula| formula.given != given) {
            *known = Some(Formula::new(given, arguments)?);
        }
        let Some(Formula { rollup_owner, settings, input, plan, .. }) = known else { unreachable!() };
        let (mut row, mut result) = (Tuplestore::in_memory(input), None);
        scoped(|_| row.push((0..input.len()).map(|position| arguments.value(4 + position))));
        role::act_as(*rollup_owner, settings, || {
            plan.run(Some(&row), |computed| {
                result = computed.get(0).map(|value| value.copy_to(memory));
                Ok(())
            })
        })?;
        Ok(result)
    }
}
