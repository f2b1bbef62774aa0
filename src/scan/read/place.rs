//! Where the reader keeps a column that is wanted.

#[derive(Clone, Copy)]
pub enum Place {
    /// It is this one of the columns that are taken from the tuples.
    Stored(usize),
    /// It is the result of this step of the interpreter.
    Computed(usize),
}
