//! How a merge keeps history's notes on its tables: it adds up the tallies, and checks the tables that need it.

use std::collections::BTreeSet;

use sketch::rollup::tally::Tally;

use crate::error::Result;
use crate::pg::server::transaction;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history::{Status, Symptom, differs_only_in_live_groups, had_other_bounds, status};
use crate::rollup::coverage::tallies::{Account, Subject, Tallies};
use crate::rollup::coverage::{lost, restore};
use crate::rollup::merge::{MergePass, schedule};
use crate::rollup::parts::{Kind, Note, Notes};
use crate::rollup::source::{Leaf, origin, tally};

/// The tallies of so many partitions that have gone are kept, so that one which is attached again is known.
const MOST_DEPARTED: usize = 256;

/// A note for each file that has gone before it was checked.
pub fn lost_files(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> Vec<Note> {
    lost::files(rollup, leaves, notes).into_iter().map(|file| Note::new(Kind::Lost, file)).collect()
}

/// Notes the files that are lost, and makes the tallies that came from elsewhere say what they mean here.
pub fn take_over(pass: &MergePass<'_, '_>) {
    let (rollup, writer) = (pass.rollup, pass.writer);
    writer.replace_notes(pass.notes.of_kind(Kind::Lost), lost_files(rollup, pass.leaves, &pass.notes));
    let subjects = pass.leaves.iter().map(|leaf| Subject::of(rollup, leaf));
    if pass.notes.of_kind(Kind::Control).iter().any(restore::is_of_first_format) {
        // Those have no digests, and leave out the rows of a table that was complete.
        let tallies = Notes::read(&rollup.parts, Notes::TALLIES);
        writer.replace_notes(tallies.all(), subjects.map(|subject| subject.note(Kind::Untraceable)));
    } else if restore::is_restored(rollup, &pass.notes) {
        let own: BTreeSet<_> = subjects.map(|subject| subject.contents).collect();
        let tallies = Notes::read(&rollup.parts, &[Kind::Tally, Kind::Balance]);
        for stored in tallies.all().iter().filter(|stored| !own.contains(&stored.note.origin)) {
            writer.delete(stored.tid);
            writer.append_note(Note { kind: Kind::Awaited, ..stored.note });
        }
    }
}

/// Notes that each row of a table is counted, whatever its tallies say. [`balance`] then makes its tally anew.
pub fn declare_counted(pass: &MergePass<'_, '_>, leaf: &Leaf) {
    let subject = Subject::of(pass.rollup, leaf);
    pass.writer.append_note(subject.note(Kind::Untraceable));
    if let Some(origin) = leaf.origin.filter(|_| leaf.fires_always) {
        pass.writer.append_note(Note::new(Kind::Complete, origin));
    }
}

/// Leaves each table its tallies added up, and a note of whether it is complete.
pub fn balance(pass: &mut MergePass<'_, '_>) -> Result<()> {
    // Under `REPEATABLE READ`, the snapshot may be older than a table's file or its trigger.
    balance_with(pass, transaction::is_read_committed())
}

/// The same, for a caller who knows whether the snapshot sees all rows that no trigger saw.
pub fn balance_with(pass: &mut MergePass<'_, '_>, sees_all_rows: bool) -> Result<()> {
    let stored = Notes::read(&pass.rollup.parts, Notes::TALLIES);
    let tallies = Tallies::new(&stored);
    let subjects: Vec<_> = pass.leaves.iter().map(|leaf| Subject::of(pass.rollup, leaf)).collect();
    let of_no_table = tallies.of_no_table(&subjects);
    let meaning = pass.rollup.meaning()?;
    let (mut notes, mut held_files) = (Vec::new(), BTreeSet::new());
    for (leaf, &subject) in pass.leaves.iter().zip(&subjects) {
        let mut account = tallies.account(subject);
        let mut status = status(pass.rollup, &meaning, leaf, &pass.notes);
        let is_due = matches!(status, Status::Untallied | Status::Unchecked) && pass.notes.is_populated();
        if is_due && leaf.origin.is_some() && leaf.fires_always {
            if sees_all_rows {
                status = check(pass, &of_no_table, leaf, status, &mut account, &mut held_files)?;
            } else {
                schedule::ensure_worker_at_commit(pass.rollup.parts.oid());
            }
        }
        notes.extend(finding(&pass.notes, leaf, subject, status, meaning.column_types));
        notes.extend(account_notes(subject, account));
    }
    let departed = of_no_table.into_iter().filter(|note| note.kind != Kind::Untraceable);
    let departed = departed.take(MOST_DEPARTED).map(|note| Note { kind: Kind::Vanished, ..note });
    notes.extend(departed);

    pass.delete_notes(Kind::Lost, |note| held_files.contains(&note.origin));
    let findings = [Kind::Complete, Kind::Uncounted].map(|kind| pass.notes.of_kind(kind));
    pass.writer.replace_notes(&[findings.concat().as_slice(), stored.all()].concat(), notes);
    pass.see_own_writes();
    Ok(())
}

/// Reads a table. If all its rows are counted, they become its own tally, and the earlier files that had them are
/// added to `held_files`.
fn check(
    pass: &MergePass<'_, '_>,
    of_no_table: &[Note],
    leaf: &Leaf,
    status: Status,
    account: &mut Account,
    held_files: &mut BTreeSet<i64>,
) -> Result<Status> {
    let actual = tally::of_table(pass.rollup, pass.definition, leaf.oid)?;
    let held = match account.explain(actual) {
        Some(held) => held,
        None if status == Status::Untallied => account.adding_up_to(actual).unwrap_or_default(),
        None if had_other_bounds(of_no_table, actual - account.own) => Vec::new(),
        None if differs_only_in_live_groups(pass.rollup, pass.definition, leaf, actual - account.own)? => Vec::new(),
        None => return Ok(Status::Uncounted(Symptom::of(&account.surpluses(Subject::of(pass.rollup, leaf), actual)))),
    };
    held_files.extend(held.iter().map(|&position| account.earlier[position].origin));
    let earlier = account.earlier.iter().enumerate().filter(|(position, _)| !held.contains(position));
    let mut absent: Vec<_> = earlier.map(|(_, &note)| note).collect();
    // A restore that has brought the table's rows brings no others, and only the last rows to vanish may come back.
    let (is_restored, has_lost_rows) = (!held.is_empty(), absent.iter().any(|note| note.kind == Kind::Tally));
    absent.retain(|note| match note.kind {
        Kind::Awaited => !is_restored,
        Kind::Vanished => !has_lost_rows,
        _ => true,
    });
    for note in absent.iter_mut().filter(|note| note.kind == Kind::Tally) {
        note.kind = Kind::Vanished;
    }
    *account = Account { own: actual, earlier: absent, is_untraceable: false };
    // This transaction could still empty a file that it has made.
    Ok(if leaf.is_new { Status::Untallied } else { Status::Complete })
}

/// The note of a table's status. `earlier` are the notes that the merge has found.
fn finding(earlier: &Notes, leaf: &Leaf, subject: Subject, status: Status, column_types: i64) -> Option<Note> {
    let (kind, tallied, stamp) = match status {
        Status::Complete => (Kind::Complete, subject.contents, column_types),
        Status::Untallied => (Kind::Complete, 0, 0),
        Status::Uncounted(symptom) => (Kind::Uncounted, subject.contents, symptom as i64),
        // The last one no longer holds, and so shows that the file has had a gap.
        Status::Unchecked => {
            let all = [Kind::Uncounted, Kind::Complete].into_iter().flat_map(|kind| earlier.of_kind(kind));
            let last =
                all.map(|stored| stored.note).find(|note| origin::are_of_one_table(note.digest, subject.contents));
            return last.map(|note| Note { digest: subject.contents, ..note });
        }
    };
    Some(Note { number: tallied, stamp, digest: subject.contents, ..Note::new(kind, leaf.origin?) })
}

fn account_notes(subject: Subject, Account { own, mut earlier, is_untraceable }: Account) -> Vec<Note> {
    // A table that has gained as many rows as were awaited is no longer being restored.
    earlier.retain(|note| note.kind != Kind::Awaited || own.rows < note.tally().rows || own == Tally::NONE);
    earlier.extend((own != Tally::NONE).then(|| subject.note(Kind::Tally).with_tally(own)));
    earlier.extend(is_untraceable.then(|| subject.note(Kind::Untraceable)));
    for note in earlier.iter_mut().filter(|note| note.kind == Kind::Tally) {
        note.kind = Kind::Balance;
    }
    earlier
}
