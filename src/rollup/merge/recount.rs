//! Replacing the parts and marks of each marked group by one part, computed from the table.

use super::pass::MergePass;
use crate::error::Result;
use crate::pg::datum::Tuple;
use crate::pg::ffi::guard;
use crate::pg::ffi::memory::scoped;
use crate::rollup::parts::{Kind, Marks};
use crate::rollup::source::Recount;
use crate::rollup::source::scan::Tables;

pub fn recount_marked_groups(pass: &mut MergePass<'_, '_>) -> Result<()> {
    for origin in Marks::origins(pass.group_rows())? {
        let Some(leaf) = pass.leaves.iter().find(|leaf| leaf.complete_origin(&pass.notes) == Some(origin)) else {
            continue;
        };
        let origins = &[origin];
        let recount = Recount { origins, tables: Tables::One(leaf.oid), are_all_covered: true, only: None };
        let groups = recount.run(pass.rollup, pass.definition)?;

        pass.writer.delete_all(Marks { rows: pass.group_rows(), origins }.all_rows_of_groups())?;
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
