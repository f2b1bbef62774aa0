//! The query of the view of a rollup in the first format. Its catalog has no `hll_rollup_groups`, so it merges in SQL.
//!
//! A reader's condition on a key passes into each branch of it, and there meets the index of the parts.

use super::kind::{KeyColumns, Kind, is_kind, is_kind_with};
use super::shape::Shape;
use super::terms::merged_terms;
use crate::pg::catalog::names;
use crate::pg::server::relation::Relation;
use crate::rollup::sql::{group_by, list};

/// What the view passes to our functions, to show that it may read the parts.
pub(super) const TOKEN: &str = "(SELECT number FROM token)";

pub(super) struct FirstView<'v> {
    pub shape: &'v Shape,
    pub parts: &'v Relation,
    /// The condition that ties it to its query.
    pub anchor: String,
    pub select_list: &'v [String],
}

impl FirstView<'_> {
    /// A view of all the parts, whatever became of their rows.
    pub fn of_history(&self) -> String {
        let parts = self.stored("kind", &Kind::OF_GROUPS, &self.shape.term_names(), None);
        let groups = format!("SELECT {} FROM ({parts}) AS parts {}", self.merged(), self.by_group());
        self.around(&groups, None)
    }

    /// A view of the rows that the table has now.
    pub fn of_live_groups(&self, locks_source: String) -> String {
        self.around(&self.following_groups(), Some(locks_source))
    }

    fn following_groups(&self) -> String {
        // Only the parts of a table that is complete count. Under `IS TRUE`, this stays a hashed test and is no join.
        let counts = "(origin IN (SELECT origin FROM tables)) IS TRUE";
        format!("{} UNION ALL {}", self.unmarked_groups(counts), self.marked_groups(counts))
    }

    /// The groups that have no mark: their parts, merged with the partial rows of any table that has to be read.
    fn unmarked_groups(&self, counts: &str) -> String {
        let (schema, table) = (&self.shape.schema, self.parts.name());
        let (keys, terms) = (self.shape.key_names(), self.shape.term_names());
        let stored = self.stored("kind", &Kind::OF_GROUPS, &terms, Some(counts));
        let scanned = format!(
            "SELECT {} FROM tables, {schema}.hll_rollup_scan(NULL::{table}, {TOKEN}, tables.relation) AS scanned
             WHERE tables.origin IS NULL",
            list(["scanned.kind".into()].iter().chain(&keys).chain(&terms)),
        );
        format!(
            "SELECT {merged} FROM ({stored} UNION ALL {scanned}) AS parts {by_group} HAVING bool_or({is_mark}) IS NOT TRUE",
            merged = self.merged(),
            by_group = self.by_group(),
            is_mark = is_kind(&[Kind::Mark]),
        )
    }

    /// The groups that have a mark, each computed from the table.
    fn marked_groups(&self, counts: &str) -> String {
        let (schema, table, keys) = (&self.shape.schema, self.parts.name(), self.shape.key_names());
        // A group goes by the `ctid` of its first mark, and `hll_rollup_recount` is asked for them in that order.
        // The `HAVING` is for a rollup with no keys, where no marks would make a row too.
        let marked = format!(
            "SELECT {columns} FROM ({marks}) AS marks {by_group} HAVING count(*) > 0 ORDER BY 1",
            columns = list(["min(address) AS address".into()].iter().chain(&keys)),
            marks = self.stored("ctid AS address", &[Kind::Mark], &[], Some(counts)),
            by_group = self.by_group(),
        );
        // The keys come from the marks, so that a reader's condition on them spares the call.
        let keys = keys.iter().map(|key| format!("marked.{key}"));
        let terms = self.shape.term_names().into_iter().map(|term| format!("recounted.{term}"));
        format!(
            "SELECT {} FROM ({marked}) AS marked,
                 {schema}.hll_rollup_recount(NULL::{table}, {TOKEN}, ARRAY(SELECT relation FROM tables),
                     ARRAY(SELECT origin FROM tables), marked.address) AS recounted",
            list(keys.chain(terms)),
        )
    }

    /// The whole query, around one of the keys and merged terms of each group.
    fn around(&self, groups: &str, locks_source: Option<String>) -> String {
        let (schema, table) = (&self.shape.schema, self.parts.name());
        // The view reads this with its owner's rights, which its readers need not have.
        let token = format!("SELECT number FROM {table} WHERE kind = '{}' LIMIT 1", char::from(Kind::Control as u8));
        // Each table of the source, with its origin if the parts hold its rows.
        let tables = format!("SELECT * FROM {schema}.hll_rollup_tables({}, {TOKEN})", names::literal(&table));

        // This is always true. It has `hll_rollup_tables` run before any row is returned, even if there are no parts,
        // so that it can raise its error for a rollup that must not be read.
        let mut conditions = vec!["(SELECT count(*) FROM tables) >= 0".to_string()];
        conditions.extend(locks_source);
        conditions.push(self.anchor.clone());
        format!(
            "WITH token AS MATERIALIZED ({token}), tables AS MATERIALIZED ({tables})
             SELECT {} FROM ({groups}) AS groups WHERE {}",
            list(self.select_list),
            conditions.join(" AND "),
        )
    }

    /// The stored rows of some kinds that meet a condition: a first column, the keys, and then `rest`.
    ///
    /// Rows with long keys have a branch of their own, so that in the first the keys are plain columns of the index.
    fn stored(&self, first: &str, kinds: &[Kind], rest: &[String], condition: Option<&str>) -> String {
        let and_condition = condition.map_or(String::new(), |condition| format!("AND {condition}"));
        let branch = |keys: Vec<String>, key_columns: KeyColumns| {
            let columns = list([first.to_string()].iter().chain(&keys).chain(rest));
            let is_wanted = is_kind_with(kinds, key_columns);
            format!("SELECT {columns} FROM {} WHERE {is_wanted} {and_condition}", self.parts.name())
        };
        let indexed = branch(self.shape.key_names(), KeyColumns::Indexed);
        if self.shape.long_keys().is_empty() {
            return indexed;
        }
        format!("{indexed} UNION ALL {}", branch(self.shape.whole_keys(), KeyColumns::Long))
    }

    fn merged(&self) -> String {
        list(self.shape.key_names().into_iter().chain(merged_terms(self.shape)))
    }

    fn by_group(&self) -> String {
        group_by(&self.shape.key_names())
    }
}
