//! Choices that users make by name.

/// The choice of this name, in any letter case.
pub fn find<T>(mut choices: impl Iterator<Item = (&'static str, T)>, name: &[u8]) -> Option<T> {
    choices.find_map(|(known, choice)| name.eq_ignore_ascii_case(known.as_bytes()).then_some(choice))
}

/// The names as a sentence lists them: "a, b or c".
pub fn list<T>(choices: impl Iterator<Item = (&'static str, T)>) -> String {
    let mut names: Vec<_> = choices.map(|(name, _)| name).collect();
    let last = names.pop().unwrap_or_default();
    format!("{} or {last}", names.join(", "))
}

/// As much of an unknown name as an error shows.
pub fn shown(name: &[u8]) -> String {
    name[..name.len().min(64)].escape_ascii().to_string()
}
