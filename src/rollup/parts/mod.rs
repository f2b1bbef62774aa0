//! The table of parts, and all SQL on it. docs/storage.md specifies its columns and the kinds of row.
//!
//! No other module knows a column's name or a kind's letter. Queries here run under the active snapshot, and the
//! caller has made itself the rollup's owner.

mod comparison;
mod first_view;
mod groups;
mod history;
mod kind;
mod lacking;
mod loads;
mod marks;
mod neighbours;
mod notes;
mod places;
mod shape;
mod share;
mod stages;
mod stretches;
mod terms;
mod view;
mod writer;

pub use self::comparison::{Comparison, Counted, Side};
pub use self::groups::{Among, GroupRows, Origins, SizedPart, backlog};
pub use self::history::Unit;
pub use self::kind::Kind;
pub use self::lacking::Lacking;
pub use self::loads::Loads;
pub use self::marks::{Bounded, Bounds, Dealing, Marks, has_marks};
pub use self::notes::{Note, Notes, StoredNote, earliest_cutoff_of_marks, has_columns_of_notes};
pub use self::places::{Letter, Places};
pub use self::shape::{Format, Shape, TermColumn};
pub use self::share::share;
pub use self::stages::{Cutoff, Revision, SEALED, Stage, Staged, StagedRow, Whereabouts};
pub use self::terms::finished_columns;
pub use self::view::{Anchor, View, call_for_result};
pub use self::writer::{PartWriter, as_row};
