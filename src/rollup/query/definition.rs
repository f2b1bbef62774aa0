//! A rollup's query, taken apart into its condition, its keys and its terms.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::error::Result;
use crate::pg::MemoryContext;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;
use crate::pg::tree::{Expr, Select};
use crate::rollup::list;
use crate::rollup::parts::Shape;
use crate::rollup::query::admit::{self, Dependence};
use crate::rollup::query::terms::{self, Terms};
use crate::rollup::refusal;

/// The types of column that a key is likely to be a bucket of, and an index to be on.
const SPANNED: [Oid; 6] =
    [pg_sys::TIMESTAMPTZOID, pg_sys::TIMESTAMPOID, pg_sys::DATEOID, pg_sys::INT8OID, pg_sys::INT4OID, pg_sys::INT2OID];

pub struct Definition<'a> {
    pub memory: MemoryContext<'a>,
    pub condition: Option<Expr<'a>>,
    pub keys: Vec<Expr<'a>>,
    pub terms: Terms<'a>,
    pub results: Vec<(String, Expr<'a>)>,
    /// The table's columns that any of these reads.
    pub columns: Vec<Expr<'a>>,
    /// The first column that a key is computed from. A part keeps its lowest and highest value, so that an index on
    /// it finds the rows of a group again.
    pub span: Option<Expr<'a>>,
    /// The aggregates for those two.
    pub ends: Vec<Expr<'a>>,
    pub shape: Shape,
}

impl<'a> Definition<'a> {
    /// Reads a query that [`admit::source`] has passed. The extension is in this schema.
    pub fn new(memory: MemoryContext<'a>, query: &Select<'a>, schema: &str) -> Result<Self> {
        let (condition, keys, results) = (query.condition(), query.keys(), query.results());
        let mut terms = Terms::new(!keys.is_empty());
        let mut waiting: Vec<_> = results.iter().rev().map(|&(_, result)| result).collect();
        while let Some(expr) = waiting.pop() {
            if keys.contains(&expr) || terms.take(memory, expr, schema)? {
                continue;
            }
            if expr.tag() == NodeTag::T_Var {
                return Err(refusal("a column that is neither a key nor in an aggregate", "Add it to a GROUP BY."));
            }
            waiting.extend(expr.children().into_iter().rev());
        }
        if keys.is_empty() && terms.all.is_empty() {
            return Err(refusal("a query that has no GROUP BY and no aggregate", "Use a view for that."));
        }

        let stored = || keys.iter().copied().chain(terms.all.iter().map(|&(term, _)| term));
        let mut columns: Vec<_> = stored().chain(condition).flat_map(Expr::variables).collect();
        columns.sort_by_key(|column| column.column_number());
        columns.dedup_by_key(|column| column.column_number());
        if columns.first().is_some_and(|column| column.column_number() < Some(1)) {
            return Err(refusal("a whole row or a system column", "Name the table's own columns."));
        }
        if let Some(value) = stored().find(|value| value.column_type().is_pseudo()) {
            return Err(refusal(
                format!("a key or result of type {}", value.value_type().name()),
                "Use its fields one by one.",
            ));
        }
        if let Some(key) = keys.iter().find(|key| !key.value_type().is_ordered()) {
            return Err(refusal(
                format!("a key of type {}, which has no order", key.value_type().name()),
                "Cast it to text.",
            ));
        }

        let computed = keys.iter().filter(|key| key.tag() != NodeTag::T_Var);
        let span = computed.flat_map(|key| key.variables()).find(|column| SPANNED.contains(&column.value_type().oid));
        let mut ends = Vec::new();
        for (span, name) in span.into_iter().flat_map(|span| [(span, c"min"), (span, c"max")]) {
            ends.push(Expr::aggregate(memory, terms::built_in(name, span.value_type().oid)?, &[span], None));
        }
        let shape = Shape {
            keys: keys.iter().map(|key| key.column_type().base()).collect(),
            terms: terms.all.iter().map(|(term, merge)| (term.column_type().base(), merge.clone())).collect(),
            span: span.map(|span| span.value_type().oid),
            schema: schema.into(),
        };
        Ok(Self { memory, condition, keys, terms, results, columns, span, ends, shape })
    }

    /// What its expressions depend on, if that is no more than settings.
    pub fn dependence(&self) -> Result<Dependence> {
        let all = self.results.iter().map(|&(_, result)| result).chain(self.keys.iter().copied()).chain(self.condition);
        all.map(admit::expression).try_fold(Dependence::Nothing, |most, next| Ok(most.max(next?)))
    }

    /// The names of [`Self::columns`] in the table that the query is on.
    pub fn column_names(&self, source: &Relation) -> Vec<String> {
        self.columns
            .iter()
            .filter_map(|column| column.column_number())
            .map(|number| source.column_name(number))
            .collect()
    }

    /// One of its expressions, with these in place of [`Self::columns`].
    pub fn bind(&self, expr: Expr<'a>, columns: &[Expr<'a>]) -> Expr<'a> {
        expr.replace(self.memory, |part| {
            let number = part.column_number()?;
            Some(columns[self.columns.iter().position(|known| known.column_number() == Some(number))?])
        })
    }

    /// The select list, written in the key and term columns of the table of parts.
    pub fn results_over(&self, parts: &Relation) -> Vec<Expr<'a>> {
        let keys = self.keys.iter().zip(self.shape.key_names());
        let keys = keys.map(|(key, column)| (*key, format!("{column}::{}", key.column_type().name())));
        let (known, sql): (Vec<_>, Vec<_>) = keys.chain(self.terms.results.iter().cloned()).unzip();
        let from = self.shape.table(parts);
        let stored = Statement::parse(self.memory, &format!("SELECT {} FROM {from}", list(sql))).columns();
        let over_parts = |part: Expr<'a>| Some(stored[known.iter().position(|&expr| expr == part)?]);
        self.results.iter().map(|(_, result)| result.replace(self.memory, over_parts)).collect()
    }
}
