//! The functions and types of a user's own that an expression reaches.

use std::collections::BTreeMap;

use pgrx::pg_sys::{self, Oid};

use crate::pg::ValueType;
use crate::pg::catalog::{self, FunctionBody, is_built_in, names};
use crate::pg::tree::{Expr, Syntax};

#[derive(Default)]
pub(super) struct UserCode {
    /// By their OIDs, with those that they call.
    pub functions: BTreeMap<u32, FunctionBody>,
    /// The types whose values are hashed or are given to such a function, which may look at labels and fields.
    pub types: Vec<ValueType>,
}

impl UserCode {
    /// It runs under the search path that the functions do.
    pub fn of<'a>(exprs: impl IntoIterator<Item = Expr<'a>>) -> Self {
        let mut code = Self::default();
        let mut waiting = Vec::new();
        for node in exprs.into_iter().flat_map(Expr::nodes) {
            let called: Vec<_> = node.functions().into_iter().filter(|&function| !is_built_in(function)).collect();
            if !called.is_empty() {
                code.add_types_of_arguments(node);
            }
            waiting.extend(called);
        }
        while let Some(function) = waiting.pop() {
            let is_users = !is_built_in(function) && !catalog::is_ours(pg_sys::ProcedureRelationId, function);
            if is_users && !code.functions.contains_key(&function.to_u32()) {
                let body = FunctionBody::of(function);
                waiting.extend(callees(&body));
                code.functions.insert(function.to_u32(), body);
            }
        }
        code
    }

    fn add_types_of_arguments(&mut self, call: Expr<'_>) {
        let mut arguments = call.children();
        while let Some(argument) = arguments.pop() {
            // The type of `(a, b)` says nothing about its fields.
            if let Syntax::Row(fields) = argument.syntax() {
                arguments.extend(fields);
            }
            self.types.extend(argument.value_type().components().into_iter().filter(|each| !is_built_in(each.oid)));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.functions.is_empty()
            && self.types.iter().all(|each| each.enum_values().is_empty() && each.fields().is_empty())
    }

    /// Whether the source of some function has one of these, which are in lower case.
    pub fn mentions(&self, words: &[&str]) -> bool {
        let mut sources = self.functions.values().map(|body| body.source.to_lowercase());
        sources.any(|source| words.iter().any(|word| source.contains(word)))
    }
}

/// What a function may call. PostgreSQL records nothing for a body that is a string, so this goes by the names in it.
fn callees(body: &FunctionBody) -> Vec<Oid> {
    let oid_at_start = |text: &str| text.split(' ').next()?.parse::<u32>().ok();
    let in_tree = body.tree.split("funcid ").skip(1).filter_map(oid_at_start).filter(|&oid| oid != 0).map(Oid::from);

    let (path, text) = (names::search_path(), format!("{} {}", body.source, body.settings).to_lowercase());
    let may_be_meant = |&function: &Oid| {
        let schema = names::schema(catalog::read_function(function, |row| row.pronamespace));
        path.contains(&schema) || text.contains(schema.trim_matches('"').to_lowercase().as_str())
    };
    let before_parentheses = body.source.rsplit('(').skip(1);
    let named = before_parentheses.filter_map(last_name).flat_map(|name| catalog::functions_named(&name));
    in_tree.chain(named.filter(may_be_meant)).collect()
}

/// The identifier that a text ends with.
fn last_name(text: &str) -> Option<String> {
    let text = text.trim_end();
    let name = match text.strip_suffix('"') {
        Some(quoted) => quoted.rsplit('"').next()?.to_string(),
        None => {
            text.rsplit(|letter: char| !letter.is_alphanumeric() && !"_$".contains(letter)).next()?.to_ascii_lowercase()
        }
    };
    (1..pg_sys::NAMEDATALEN as usize).contains(&name.len()).then_some(name)
}
