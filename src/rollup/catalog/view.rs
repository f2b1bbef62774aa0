//! The query of a rollup's view, as its mode wants it.

use super::triggers::Mode;
use crate::error::Result;
use crate::pg::server::relation::Relation;
use crate::rollup::parts::{Anchor, View};
use crate::rollup::query::Definition;
use crate::rollup::query::outline::Outline;
use crate::rollup::query::results::{self, Groups};

/// `query` is the name of the view of the query. It runs under the neutral settings.
pub fn of<'v>(
    definition: &'v Definition<'_>,
    mode: Mode,
    parts: &'v Relation,
    source: &'v Relation,
    query: &str,
) -> Result<View<'v>> {
    let (anchor, groups) = match mode.outlasts_its_query(definition.shape.format) {
        true => (Anchor::Outline(Outline::of(definition, source.oid(), parts)?.text()), Groups::MayLackTerms),
        false => (Anchor::Query(query.into()), Groups::Whole),
    };
    let select_list = results::select_list(definition, parts, groups)?;
    Ok(View { shape: &definition.shape, parts, source, anchor, select_list })
}
