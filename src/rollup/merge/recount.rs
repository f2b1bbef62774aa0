//! Replacing the parts and marks of each marked group by one part, computed from the table.

use super::pass::MergePass;
use crate::error::Result;
use crate::pg::datum::Tuple;
use crate::pg::ffi::guard;
use crate::pg::ffi::memory::scoped;
use crate::rollup::parts::{Among, Kind, Marks, Notes};
use crate::rollup::source::scan::Tables;
use crate::rollup::source::{Leaf, Recount};

/// No query lists more rows than these. A scan of the parts finds them again.
const MOST_LISTED: usize = 50_000;

/// `origin_of` gives the origin of a table whose parts hold its rows. The marks of any other stay.
pub fn recount_marked_groups(
    pass: &mut MergePass<'_, '_>,
    origin_of: impl Fn(&Leaf, &Notes) -> Option<i64>,
) -> Result<()> {
    let mut marked = Marks::by_origin(pass.group_rows())?;
    for leaf in pass.leaves {
        let Some(origin) = origin_of(leaf, &pass.notes) else { continue };
        let Some(tids) = marked.remove(&origin) else { continue };
        let among = if tids.len() <= MOST_LISTED { Among::These(tids.clone()) } else { Among::All };
        let recount = Recount {
            among: &among,
            origins: &[origin],
            tables: Tables::One(leaf.oid),
            are_all_covered: true,
            only: None,
        };
        // What is parsed for one table is freed before the next.
        let groups = scoped(|memory| recount.run(pass.rollup, &pass.rollup.definition(memory)?))?;

        for tid in tids {
            guard::check_interrupts();
            pass.writer.delete(tid);
        }
        // The first column is the group's mark.
        let append = |group: Tuple<'_>| pass.writer.append(Kind::Merged, origin, &group.values()[1..]);
        while scoped(|_| groups.next(append)).is_some() {
            guard::check_interrupts();
        }
        groups.close();
    }
    pass.see_own_writes();
    Ok(())
}
