//! A whole transaction that is sent to PostgreSQL as one message, and so takes one round trip.
//!
//! The driver's bound parameters cost two round trips for each statement, so the values are written into the text.

use std::{fmt::Write as _, sync::Arc};

use jiff::Timestamp;

use super::{
    begin::{Access, begin},
    pool::{Pool, Target},
    slots::Priority,
    transaction::Transaction,
    value::{Row, Value, placeholders, time_text},
};
use crate::{Error, error::Result};

/// Keeps a statement within SQLite's limit on parameters, and quick to send on a narrow link.
pub(crate) const ROWS_PER_STATEMENT: usize = 500;
/// In a [`Script::change`], the number of that change.
pub(crate) const THIS_CHANGE: &str = "(SELECT value FROM change_counter)";

/// What a script does with the change counter before its statements.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Counter {
    Unused,
    Lock,
    Count,
}

/// Statements that need none of each other's results. It must be safe to run them twice, since they are sent again if
/// an idle connection turns out to be broken.
pub(crate) struct Script {
    pub(crate) priority: Priority,
    access: Access,
    counter: Counter,
    statements: Vec<(String, Vec<Value>)>,
}

pub(crate) struct Answer {
    /// The database's clock when the transaction began.
    pub(crate) now: Timestamp,
    /// The rows of all statements, in their order.
    pub(crate) rows: Vec<Row>,
}

impl Answer {
    /// The results of `count` lookups that were made together. Each row begins with the number of its lookup.
    pub(crate) fn by_place<T>(self, count: usize, decode: impl Fn(Row) -> Result<T>) -> Result<Vec<Result<Option<T>>>> {
        let mut found: Vec<_> = (0..count).map(|_| Ok(None)).collect();
        for mut row in self.rows {
            let place =
                found.get_mut(row.number()? as usize).ok_or_else(|| Error::failed("a row was not asked for"))?;
            *place = decode(row).map(Some);
        }
        Ok(found)
    }
}

impl Script {
    pub(crate) fn new(access: Access) -> Self {
        Self { priority: Priority::Ordinary, access, counter: Counter::Unused, statements: Vec::new() }
    }

    /// A write that the other replicas need not hear of. It still takes the lock of the change counter first.
    pub(crate) fn under_change_lock() -> Self {
        Self { counter: Counter::Lock, ..Self::new(Access::Write) }
    }

    /// A write that takes the next number in the change feed.
    pub(crate) fn change() -> Self {
        Self { counter: Counter::Count, ..Self::new(Access::Write) }
    }

    /// `sql` must be this crate's own text: all outside input goes in `values`.
    pub(crate) fn add(&mut self, sql: impl Into<String>, values: impl Into<Vec<Value>>) {
        self.statements.push((sql.into(), values.into()));
    }

    /// Appends the values of `rows` to `values`, and returns their placeholders as `($1, $2), ($3, $4)`.
    pub(crate) fn rows<const N: usize>(values: &mut Vec<Value>, rows: impl IntoIterator<Item = [Value; N]>) -> String {
        let row = |row: [Value; N]| {
            values.extend(row);
            format!("({})", placeholders(values.len() - N + 1, N))
        };
        rows.into_iter().map(row).collect::<Vec<_>>().join(", ")
    }

    pub(crate) async fn run(self, pool: &Arc<Pool>) -> Result<Answer> {
        let changes = self.counter == Counter::Count;
        if !matches!(pool.target, Target::Sqlite(_)) {
            let sql = self.for_postgres()?;
            let (slot, connection, start) = Box::pin(begin(pool, self.priority, self.access, &sql)).await?;
            let (now, rows) = (start.now, start.rest?);
            slot.give_back(connection);
            if changes {
                pool.changed.send_replace(());
            }
            return Ok(Answer { now, rows });
        }
        let mut transaction = Box::pin(Transaction::begin(Arc::clone(pool), self.priority, self.access)).await?;
        if changes {
            transaction.call("count_change", &[]).await?;
        }
        let mut answer = Answer { now: transaction.now, rows: Vec::new() };
        for (sql, values) in &self.statements {
            answer.rows.extend(transaction.fetch(sql, values).await?);
        }
        transaction.commit().await.map(|()| answer)
    }

    fn for_postgres(&self) -> Result<String> {
        let mut text = String::from(match self.counter {
            Counter::Unused => "",
            Counter::Lock => "DO $$ BEGIN PERFORM FROM change_counter FOR UPDATE; END $$; ",
            Counter::Count => "DO $$ BEGIN PERFORM count_change(); END $$; ",
        });
        for (sql, values) in &self.statements {
            fill_in(&mut text, sql, values)?;
            text.push_str("; ");
        }
        Ok(text + "COMMIT")
    }
}

/// Appends `sql` with each `$N` replaced by its value. The values are never scanned for placeholders.
fn fill_in(text: &mut String, sql: &str, values: &[Value]) -> Result<()> {
    let mut pieces = sql.split('$');
    text.extend(pieces.next());
    for piece in pieces {
        let rest = piece.trim_start_matches(|it: char| it.is_ascii_digit());
        match piece[..piece.len() - rest.len()].parse::<usize>() {
            Err(_) => text.push('$'),
            Ok(number) => {
                let value = values.get(number.wrapping_sub(1)).ok_or_else(|| Error::failed("a value is missing"))?;
                value.check()?;
                write_literal(text, value).map_err(Error::failed)?;
            }
        }
        text.push_str(rest);
    }
    Ok(())
}

/// An escape string means the same whatever `standard_conforming_strings` is, and the connection is always in UTF-8.
fn write_literal(text: &mut String, value: &Value) -> std::fmt::Result {
    match value {
        Value::Integer(Some(number)) => write!(text, "'{number}'::bigint"),
        Value::Integer(None) => write!(text, "NULL::bigint"),
        Value::Text(Some(value)) => write!(text, "E'{}'::text", value.replace('\\', r"\\").replace('\'', "''")),
        Value::Text(None) => write!(text, "NULL::text"),
        Value::Time(Some(time)) => write!(text, "'{}'::timestamptz", time_text(*time)),
        Value::Time(None) => write!(text, "NULL::timestamptz"),
        Value::Flag(flag) => write!(text, "{flag}"),
        Value::Bytes(bytes) => write!(text, "decode('{}', 'hex')", hex::encode(bytes)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::database::values;

    #[test]
    fn a_value_is_quoted_and_never_read_as_a_placeholder() {
        let mut script = Script::new(Access::Read);
        script.add("SELECT $2, $1, $$", values![r"$2\'; --", -1_i64]);
        assert_eq!(script.for_postgres().unwrap(), r"SELECT '-1'::bigint, E'$2\\''; --'::text, $$; COMMIT");
        script.add("SELECT $1", values!["\0"]);
        assert!(matches!(script.for_postgres(), Err(Error::Invalid(_))));
    }
}
