//! The functions and types of a user's own that an expression reaches.
//!
//! PostgreSQL records nothing for a body that is a string. So this goes by the names in it, and may find too many.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{self, Oid};

use super::pinned;
use crate::pg::ValueType;
use crate::pg::catalog::{self, FunctionBody, is_built_in, names};
use crate::pg::tree::{Expr, Syntax};

const OPERATOR_CHARACTERS: &str = "+-*/<>=~!@#%^&|`?";

pub(super) struct Function {
    pub body: FunctionBody,
    /// The OIDs of those that it may call, but for any that can take no call from one of PostgreSQL's that has its name.
    pub own_callees: BTreeSet<u32>,
}

impl Function {
    /// What it does, in words that a dump and a later PostgreSQL keep.
    pub fn portable_text(&self) -> String {
        let Self { body, own_callees } = self;
        let landmarks = landmarks(&body.printed).into_iter().collect::<Vec<_>>().join(" ");
        format!("{} {} {} {landmarks} {}", body.is_strict, body.settings, body.source, own_callees.len())
    }
}

#[derive(Default)]
pub(super) struct UserCode {
    /// By their OIDs, with those that they call.
    pub functions: BTreeMap<u32, Function>,
    /// The types whose values are hashed, or that such a function is given or names. It may look at labels and fields.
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
                waiting.extend(code.add_function(function));
            }
        }
        code
    }

    /// Gives those that it may call.
    fn add_function(&mut self, function: Oid) -> Vec<Oid> {
        let body = pinned::canonical().apply(|| FunctionBody::of(function));
        let reach = Reach::of(&body);
        let may_be_given = |&oid: &Oid| {
            let of_type = ValueType { oid, collation: pg_sys::InvalidOid };
            is_built_in(oid) || self.types.iter().any(|each| each.oid == of_type.base().oid) || reach.names(of_type)
        };
        let fits_the_values = |callee: Oid| catalog::argument_types(callee).iter().all(may_be_given);
        let callees = callees(&body, &reach, fits_the_values);
        let may_take_a_call = |&callee: &Oid| {
            let namesakes = catalog::functions_named(&names::function(callee));
            let arity = |function| catalog::read_function(function, |row| row.pronargs);
            let has_a_rival = namesakes.iter().any(|&other| !is_own(other) && arity(other) == arity(callee));
            namesakes.iter().copied().all(is_own) || is_own(callee) && has_a_rival && fits_the_values(callee)
        };
        let own_callees = callees.iter().copied().filter(may_take_a_call).map(Oid::to_u32).collect();

        let code = without_strings_and_comments(&format!("{}\n{}", body.source, body.printed));
        // A name in quotes keeps its case.
        let folded = code.to_ascii_lowercase();
        let names: BTreeSet<_> = words(&code).chain(words(&folded)).collect();
        let enums = names.into_iter().filter(|name| is_a_name(name)).flat_map(catalog::enums_named);
        self.types.extend(enums.filter(|&(_, schema)| reach.includes(schema)).map(|(of_type, _)| of_type));
        self.functions.insert(function.to_u32(), Function { body, own_callees });
        callees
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

    fn texts(&self) -> impl Iterator<Item = String> {
        self.functions
            .values()
            .map(|Function { body, .. }| format!("{} {} {}", body.source, body.printed, body.settings))
    }

    /// Whether the text of some function has one of these, which are in lower case.
    pub fn mentions(&self, pieces: &[&str]) -> bool {
        self.texts().map(|text| text.to_lowercase()).any(|text| pieces.iter().any(|piece| text.contains(piece)))
    }

    pub fn searches_text(&self) -> bool {
        self.mentions(&["tsvector", "tsquery", "ts_headline", "ts_debug", "ts_lexize", "@@"])
    }

    /// What stands in quotes in those texts, and the values of their `SET` clauses.
    pub fn strings(&self) -> BTreeSet<String> {
        let mut strings = BTreeSet::new();
        for Function { body, .. } in self.functions.values() {
            strings
                .extend([&body.source, &body.printed].into_iter().flat_map(|text| text.split('\'')).map(String::from));
            strings.extend(body.settings.split(['=', ',', '}', '"']).map(String::from));
        }
        strings
    }
}

/// The strings, numbers and called built-in functions in some SQL. Each version of PostgreSQL prints those alike.
pub(super) fn landmarks(sql: &str) -> BTreeSet<String> {
    let code = without_strings_and_comments(sql);
    let strings = sql.split('\'').skip(1).step_by(2);
    let numbers = words(&code).filter(|word| word.starts_with(|first: char| first.is_ascii_digit()));
    let calls = called_names(&code).filter(|name| catalog::functions_named(name).into_iter().any(is_built_in));
    strings.chain(numbers).map(String::from).chain(calls).collect()
}

fn without_strings_and_comments(mut sql: &str) -> String {
    const BRACKETS: [(&str, &str); 3] = [("'", "'"), ("--", "\n"), ("/*", "*/")];
    let mut code = String::new();
    while let Some(letter) = sql.chars().next() {
        let inside = BRACKETS.into_iter().find_map(|(start, end)| Some((sql.strip_prefix(start)?, end)));
        (code, sql) = match inside {
            Some((rest, end)) => (code + " ", rest.split_once(end).map_or("", |(_, after)| after)),
            None => (code + &sql[..letter.len_utf8()], &sql[letter.len_utf8()..]),
        };
    }
    code
}

/// Whether it came neither with PostgreSQL nor with an extension.
fn is_own(function: Oid) -> bool {
    !is_built_in(function) && !catalog::is_of_an_extension(pg_sys::ProcedureRelationId, function)
}

/// The schemas whose objects a function may mean.
struct Reach {
    path: Vec<String>,
    /// All of it, in lower case.
    text: String,
}

impl Reach {
    fn of(body: &FunctionBody) -> Self {
        let text = format!("{} {} {}", body.source, body.printed, body.settings).to_ascii_lowercase();
        Self { path: names::search_path(), text }
    }

    fn names(&self, of_type: ValueType) -> bool {
        let name = of_type.name().to_ascii_lowercase();
        words(&name)
            .filter(|word| !word.is_empty())
            .last()
            .is_some_and(|name| words(&self.text).any(|word| word == name))
    }

    fn includes(&self, schema: Oid) -> bool {
        let schema = names::schema(schema);
        self.path.contains(&schema) || self.text.contains(schema.trim_matches('"').to_ascii_lowercase().as_str())
    }
}

/// `fits_the_values` tells whether the body can have values of the types that a function takes.
fn callees(body: &FunctionBody, reach: &Reach, fits_the_values: impl Fn(Oid) -> bool) -> Vec<Oid> {
    let oid_at_start = |text: &str| text.split(' ').next()?.parse::<u32>().ok();
    let in_tree = body.tree.split("funcid ").skip(1).filter_map(oid_at_start).filter(|&oid| oid != 0).map(Oid::from);

    // PostgreSQL's own names nearly always mean its own functions and operators, whatever an extension has added.
    let named = called_names(&body.source).flat_map(|name| {
        let functions = catalog::functions_named(&name);
        let is_common = functions.iter().copied().any(is_built_in);
        functions.into_iter().filter(move |&function| !is_common || is_own(function))
    });
    let code = without_strings_and_comments(&body.source);
    let operators: BTreeSet<_> =
        code.split(|letter| !OPERATOR_CHARACTERS.contains(letter)).filter(|name| is_a_name(name)).collect();
    let of_operators = operators.into_iter().map(catalog::functions_of_operators).flat_map(|mut functions| {
        if functions.iter().copied().any(is_built_in) {
            functions.retain(|&function| is_own(function) && fits_the_values(function));
        }
        functions
    });

    let may_be_meant = |&function: &Oid| reach.includes(catalog::read_function(function, |row| row.pronamespace));
    in_tree.chain(named.chain(of_operators).filter(may_be_meant)).collect()
}

/// The identifiers that stand before a parenthesis.
fn called_names(sql: &str) -> impl Iterator<Item = String> {
    sql.rsplit('(').skip(1).filter_map(last_name)
}

fn is_of_a_word(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || !letter.is_ascii() || "_$".contains(letter)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter| !is_of_a_word(letter))
}

fn is_a_name(text: &str) -> bool {
    (1..pg_sys::NAMEDATALEN as usize).contains(&text.len())
}

/// The identifier that a text ends with.
fn last_name(text: &str) -> Option<String> {
    let text = text.trim_end();
    let name = match text.strip_suffix('"') {
        Some(quoted) => quoted.rsplit('"').next()?.to_string(),
        None => text.rsplit(|letter| !is_of_a_word(letter)).next()?.to_ascii_lowercase(),
    };
    is_a_name(&name).then_some(name)
}
