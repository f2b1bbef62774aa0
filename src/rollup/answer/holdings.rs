//! What a table's rollups hold, in the words that the planner has a query in. A backend works that out once.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::misfit::Misfit;
use crate::error::Result;
use crate::grouped::{Aggregate, AggregateKind};
use crate::pg::MemoryContext;
use crate::pg::catalog::cache::Cache;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::role;
use crate::pg::tree::{Expr, KeptExprs};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::parts::Format;
use crate::rollup::query::dependence::{self, Dependence};
use crate::rollup::query::pinned::PinnedSettings;
use crate::rollup::read::scan::profile::Profile;

thread_local! {
    /// The parts that a table feeds, by its OID.
    static FED: Cache<Vec<Oid>> = const { Cache::new() };
    /// By the OID of the parts.
    static HOLDINGS: Cache<Holdings> = const { Cache::new() };
}

/// The parts of each rollup that a locked table has a trigger for.
pub fn rollups_of(table: Oid) -> Rc<Vec<Oid>> {
    let find = || {
        Ok((
            Relation::open(table, LockMode::NoLock).map_or(Vec::new(), |table| triggers::fed_parts(&table)),
            vec![table],
        ))
    };
    FED.with(|fed| fed.get(table, find)).unwrap_or_default()
}

pub struct Holdings {
    pub profile: Rc<Profile>,
    pub query_view: Oid,
    pub settings: PinnedSettings,
    owner: Oid,
    /// The keys, the terms and then the conditions.
    exprs: KeptExprs,
    dependences: Vec<Dependence>,
    pub span: Option<SpanColumn>,
}

/// The column that the parts have the least and the greatest value of.
#[derive(Clone, Copy)]
pub struct SpanColumn {
    pub number: i16,
    /// The position of a key that is NULL whenever the column is.
    pub strict_key: Option<usize>,
}

/// One of a rollup's expressions, on table 1.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    pub expr: Expr<'a>,
    pub dependence: Dependence,
}

pub struct HeldQuery<'a> {
    pub keys: Vec<Held<'a>>,
    pub terms: Vec<Held<'a>>,
    pub conditions: Vec<Held<'a>>,
}

impl Holdings {
    /// It waits for no command on the parts: the table can answer meanwhile.
    pub fn of(parts: Oid) -> Result<Rc<Self>, Misfit<'static>> {
        if !Rollup::try_lock(parts) {
            return Err(Misfit::Because("another transaction has locked it"));
        }
        let find = || {
            let rollup = Rollup::expect(parts, LockMode::AccessShare)?;
            let relations = vec![parts, rollup.query.oid(), rollup.view];
            Ok((Self::new(rollup)?, relations))
        };
        Ok(HOLDINGS.with(|holdings| holdings.get(parts, find))?)
    }

    fn new(rollup: Rollup) -> Result<Self> {
        let (exprs, dependences, span) = rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            let (mut exprs, mut dependences) = (Vec::new(), Vec::new());
            let terms = definition.terms.all.iter().map(|term| term.expr);
            let values = definition.query.keys.iter().copied().chain(terms).map(|expr| (expr, false));
            for (expr, is_condition) in values.chain(definition.query.conditions.iter().map(|&expr| (expr, true))) {
                let planned = rollup.settings.for_query.apply(|| expr.on_first_table(memory).simplified(memory));
                exprs.extend(if is_condition { planned.conjuncts(memory) } else { vec![planned] });
                dependences.resize(exprs.len(), dependence::of_expression(expr).unwrap_or(Dependence::Session));
            }
            let span = definition.span.and_then(|span| {
                Some(SpanColumn { number: span.column.column_number()?, strict_key: span.strict_key })
            });
            Ok((KeptExprs::new(&exprs), dependences, span))
        })?;
        Ok(Self {
            profile: Profile::of(rollup.parts.oid())?,
            query_view: rollup.query.oid(),
            owner: rollup.parts.owner(),
            settings: rollup.settings,
            exprs,
            dependences,
            span,
        })
    }

    /// Refuses one that never stands for this table.
    pub fn admit(&self, table: &Relation) -> Result<(), Misfit<'static>> {
        let reason = match () {
            () if self.profile.source != table.oid() => "it is a rollup of the table that this one is a partition of",
            () if self.profile.has_history => "it keeps history, which may differ from the table",
            () if self.profile.shape.format == Format::First => "it has not been upgraded by hll_vacuum_rollup()",
            () if self.owner != table.owner() && !role::is_superuser(self.owner) => {
                "its owner is neither the table's nor a superuser"
            }
            () => return Ok(()),
        };
        Err(Misfit::Because(reason))
    }

    pub fn query<'a>(&self, memory: MemoryContext<'a>) -> HeldQuery<'a> {
        let mut all = self
            .exprs
            .copy_to(memory)
            .into_iter()
            .zip(&self.dependences)
            .map(|(expr, &dependence)| Held { expr, dependence });
        let keys = all.by_ref().take(self.profile.shape.keys.len()).collect();
        let terms = all.by_ref().take(self.profile.shape.terms.len()).collect();
        HeldQuery { keys, terms, conditions: all.collect() }
    }

    /// Refuses an expression that may give the session other values than it gave the rollup.
    pub fn check_settings<'a>(&self, held: Held<'a>) -> Result<(), Misfit<'a>> {
        let reads_defaults =
            Aggregate::of(held.expr).is_some_and(|aggregate| aggregate.kind.is_some_and(AggregateKind::adds_hashes));
        let of_defaults = || reads_defaults.then(|| self.settings.first_other_default()).flatten();
        let difference = self.settings.first_difference(held.dependence).or_else(of_defaults);
        difference.map_or(Ok(()), |name| Err(Misfit::Setting(name, held.expr)))
    }
}
