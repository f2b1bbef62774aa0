//! Pieces of SQL text.

/// The items, with commas between them.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// `GROUP BY` these, which may be none.
pub fn group_by(columns: &[String]) -> String {
    if columns.is_empty() { String::new() } else { format!("GROUP BY {}", list(columns)) }
}

/// `PARTITION BY` these, which may be none.
pub fn partition_by(columns: &[String]) -> String {
    if columns.is_empty() { String::new() } else { format!("PARTITION BY {}", list(columns)) }
}
