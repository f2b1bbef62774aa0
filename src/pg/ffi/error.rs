//! An error as PostgreSQL reports it.

pub use pgrx::PgSqlErrorCode as SqlState;

pub type Result<T, E = SqlError> = std::result::Result<T, E>;

/// Boxed, so that a `Result` on a per-row path stays in registers.
#[derive(Debug)]
pub struct SqlError(pub Box<Report>);

#[derive(Debug)]
pub struct Report {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
}

impl SqlError {
    #[cold]
    pub fn new(state: SqlState, message: impl ToString) -> Self {
        Self(Box::new(Report { state, message: message.to_string(), detail: None, hint: None }))
    }

    /// SQLSTATE 22000: a value that is malformed, or does not go with another.
    pub fn data(message: impl ToString) -> Self {
        Self::new(SqlState::ERRCODE_DATA_EXCEPTION, message)
    }

    /// SQLSTATE 22023: a parameter out of range.
    pub fn parameter(message: impl ToString) -> Self {
        Self::new(SqlState::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    /// SQLSTATE 54000: more than a stated limit.
    pub fn limit(message: impl ToString) -> Self {
        Self::new(SqlState::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
    }

    /// SQLSTATE 0A000: a call that cannot be served as it was made.
    pub fn unsupported(message: impl ToString) -> Self {
        Self::new(SqlState::ERRCODE_FEATURE_NOT_SUPPORTED, message)
    }

    /// SQLSTATE 00000, for a NOTICE.
    pub fn notice(message: impl ToString) -> Self {
        Self::new(SqlState::ERRCODE_SUCCESSFUL_COMPLETION, message)
    }

    pub fn detail(mut self, detail: impl ToString) -> Self {
        self.0.detail = Some(detail.to_string());
        self
    }

    pub fn hint(mut self, hint: impl ToString) -> Self {
        self.0.hint = Some(hint.to_string());
        self
    }
}
