//! Uniting the parts of each group that [`Compaction`] chooses.

use sketch::rollup::compaction::{Compaction, Part};

use crate::error::Result;
use crate::pg::datum::Tid;
use crate::pg::server::snapshot;
use crate::rollup::parts::{Among, GroupRows, Origins, PartWriter, SizedPart};

/// About so many parts are united by one query. A group that has more is taken in pieces.
const BATCH: usize = 50_000;

/// How a walk over the parts ended.
#[derive(PartialEq)]
enum Walk {
    TookEachGroupWhole,
    /// The results for that group's pieces are still to be united.
    SplitAGroup,
}

pub fn compact(
    rows: GroupRows<'_, '_>,
    writer: &PartWriter<'_>,
    among: &Among,
    mut compaction: Compaction,
    origins: Origins,
) -> Result<()> {
    loop {
        let outcome = walk(rows, writer, among, &mut compaction, origins)?;
        snapshot::see_own_writes();
        if outcome == Walk::TookEachGroupWhole {
            return Ok(());
        }
    }
}

fn walk(
    rows: GroupRows<'_, '_>,
    writer: &PartWriter<'_>,
    among: &Among,
    compaction: &mut Compaction,
    origins: Origins,
) -> Result<Walk> {
    let mut choose = |group: &mut Vec<Part<Tid>>, chosen: &mut Vec<Tid>| {
        chosen.extend(compaction.choose(group).iter().map(|part| part.address));
        group.clear();
    };
    let (mut group, mut chosen) = (Vec::new(), Vec::new());
    let mut current_group = None;
    let mut outcome = Walk::TookEachGroupWhole;
    rows.for_each_by_group(among, origins, |part: SizedPart| {
        if current_group != Some(part.group) {
            current_group = Some(part.group);
            choose(&mut group, &mut chosen);
        } else if group.len() == BATCH {
            outcome = Walk::SplitAGroup;
            choose(&mut group, &mut chosen);
        }
        if chosen.len() >= BATCH {
            unite(rows, writer, origins, &std::mem::take(&mut chosen))?;
        }
        // Marks after a group's first cost nothing to fold.
        let is_further_mark = part.is_mark && !group.is_empty();
        group.push(Part { address: part.tid, bytes: part.bytes, is_fresh: part.is_fresh || is_further_mark });
        Ok(())
    })?;
    choose(&mut group, &mut chosen);
    unite(rows, writer, origins, &chosen)?;
    Ok(outcome)
}

/// Replaces these parts by one for each of their groups.
fn unite(rows: GroupRows<'_, '_>, writer: &PartWriter<'_>, origins: Origins, tids: &[Tid]) -> Result<()> {
    if tids.is_empty() {
        return Ok(());
    }
    rows.unite(origins, tids, |kind, origin, lacking, partial| writer.append_lacking(kind, origin, lacking, partial))?;
    for &tid in tids {
        writer.delete(tid);
    }
    Ok(())
}
