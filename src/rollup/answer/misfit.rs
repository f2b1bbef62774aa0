//! Why a rollup does not answer a query.

use pgrx::pg_sys::Oid;

use crate::error::SqlError;
use crate::pg::tree::Expr;
use crate::rollup::errors::in_one_line;

/// An expression is in the columns of the rollup's table.
pub enum Misfit<'a> {
    /// It is all that there is to say.
    Because(&'static str),
    Problem(SqlError),
    /// The rollup's condition does not follow from the query's.
    LeavesOut(Expr<'a>),
    Key(Expr<'a>),
    Condition(Expr<'a>),
    Policy(Expr<'a>),
    Aggregate(Expr<'a>),
    Filter(Expr<'a>),
    /// The session has another value of the setting with this name, which that expression of the rollup's reads.
    Setting(String, Expr<'a>),
}

impl From<SqlError> for Misfit<'_> {
    fn from(problem: SqlError) -> Self {
        Self::Problem(problem)
    }
}

impl Misfit<'_> {
    /// For one that the planner had ruled out.
    pub fn into_error(self, table: Oid) -> SqlError {
        SqlError::unsupported(self.describe(table))
    }

    pub fn describe(self, table: Oid) -> String {
        match self {
            Self::Because(reason) => reason.into(),
            Self::Problem(problem) => in_one_line(problem),
            Self::LeavesOut(condition) => format!("it has only the rows where {}", condition.sql(table)),
            Self::Key(key) => format!("the query groups by {}, which is not a key", key.sql(table)),
            Self::Condition(condition) => format!("the condition {} reads more than its keys", condition.sql(table)),
            Self::Policy(condition) => format!("the policy {} reads more than its keys", condition.sql(table)),
            Self::Aggregate(aggregate) => format!("it has nothing that gives {}", aggregate.sql(table)),
            Self::Filter(condition) => format!("the FILTER {} reads more than its keys", condition.sql(table)),
            Self::Setting(name, expr) => format!("it has {} under another {name}", expr.sql(table)),
        }
    }
}
