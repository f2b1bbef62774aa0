//! The groups that have a mark, computed from the table as a scan comes to them.
//!
//! A reader may want only one. So the first is computed alone, and with the second come all that have a mark.

use super::profile::Profile;
use super::stream::{Current, Selection, Stream};
use crate::error::Result;
use crate::pg::datum::{Column, Tid};
use crate::pg::server::Tuplestore;
use crate::pg::server::relation::LockMode;
use crate::rollup::catalog::Rollup;
use crate::rollup::merge::schedule;
use crate::rollup::parts::Lacking;
use crate::rollup::read::covered::Covered;
use crate::rollup::read::recount;

#[derive(Default)]
pub struct MarkedGroups {
    computed: Option<Stream>,
    /// The first mark of the one group that is computed, or `None` if all are.
    only: Option<Tid>,
}

impl MarkedGroups {
    /// The group with these keys and this first mark, if it still has rows. Groups are asked for in the order of the scan.
    pub fn find(
        &mut self,
        (profile, selection): (&Profile, &Selection),
        covered: &Covered,
        keys: &[Column],
        mark: Tid,
    ) -> Result<Option<Current<'_>>> {
        if self.computed.is_none() || self.only.is_some_and(|only| only != mark) {
            self.only = self.computed.is_none().then_some(mark);
            let groups = compute(profile, selection, covered, self.only)?;
            self.computed.replace(groups).into_iter().for_each(Stream::close);
            self.rewind(selection);
        }
        let groups = self.computed.as_mut().expect("they were just computed");
        let ordering = |row: Current<'_>| selection.compare(|key| row.get(key), |key| keys[key].values().get(0));
        groups.skip_while(|row| ordering(row).is_lt());
        Ok(groups.current().filter(|&row| ordering(row).is_eq()))
    }

    pub fn rewind(&mut self, selection: &Selection) {
        if let Some(groups) = &mut self.computed {
            groups.rewind();
            groups.advance(selection);
        }
    }

    pub fn close(self) {
        self.computed.into_iter().for_each(Stream::close);
    }
}

fn compute(profile: &Profile, selection: &Selection, covered: &Covered, only: Option<Tid>) -> Result<Stream> {
    let rollup = Rollup::expect(profile.parts, LockMode::AccessShare)?;
    let (groups, _) = recount::compute(&rollup, &covered.tables, only)?;
    covered.check_marked_groups(&rollup)?;
    let mut rows = Tuplestore::spilling(&selection.types);
    // A group's first column is its mark.
    while groups.next(|group| selection.push_partial(&mut rows, &group.values()[1..], Lacking::NOTHING)).is_some() {}
    groups.close();
    schedule::ensure_worker(profile.parts);
    selection.sorted(rows)
}
