//! Statement parameters and result rows, for both databases.

use std::{fmt::Display, str::FromStr, time::Duration};

use jiff::Timestamp;
use serde::{Serialize, de::DeserializeOwned};
use sqlx::{
    Decode, Encode, Postgres, Row as _, Sqlite, Type,
    encode::IsNull,
    error::BoxDynError,
    postgres::{PgArgumentBuffer, PgRow, PgTypeInfo, PgValueFormat, PgValueRef, types::Oid},
    sqlite::{SqliteRow, SqliteTypeInfo, SqliteValueRef},
};

use crate::{Error, error::Result};

/// PostgreSQL needs to know the type even of a NULL.
#[derive(Clone)]
pub(crate) enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Time(Option<Timestamp>),
    Flag(bool),
    Bytes(Vec<u8>),
}

impl Value {
    pub(super) fn check(&self) -> Result<()> {
        match self {
            Self::Text(Some(text)) if text.contains('\0') => {
                Err(Error::Invalid("text with a NUL character cannot be stored".into()))
            }
            _ => Ok(()),
        }
    }
}

macro_rules! conversions {
    ($($type:ty: |$value:ident| $converted:expr,)+) => {
        $(impl From<$type> for Value {
            fn from($value: $type) -> Self {
                $converted
            }
        })+
    };
}

conversions! {
    i64: |number| Self::Integer(Some(number)),
    u64: |number| Some(number).into(),
    usize: |number| (number as u64).into(),
    Option<u64>: |number| Self::Integer(number.map(|number| number.try_into().unwrap_or(i64::MAX))),
    String: |text| Self::Text(Some(text)),
    &str: |text| Some(text).into(),
    Option<&str>: |text| Self::Text(text.map(str::to_owned)),
    Timestamp: |time| Self::Time(Some(time)),
    Option<Timestamp>: |time| Self::Time(time),
    bool: |flag| Self::Flag(flag),
    Vec<u8>: |bytes| Self::Bytes(bytes),
}

/// The values for `$1`, `$2` and so on.
macro_rules! values {
    ($($value:expr),+ $(,)?) => { [$($crate::database::Value::from($value)),+] };
}
pub(crate) use values;

macro_rules! bind {
    ($query:expr, $values:expr) => {
        $values.iter().fold($query, |query, value| match value {
            Value::Integer(number) => query.bind(*number),
            Value::Text(text) => query.bind(text.as_deref()),
            Value::Time(time) => query.bind(time.map(super::value::Time)),
            Value::Flag(flag) => query.bind(*flag),
            Value::Bytes(bytes) => query.bind(bytes.as_slice()),
        })
    };
}
pub(super) use bind;

/// `$first, …`, `count` of them.
pub(crate) fn placeholders(first: usize, count: usize) -> String {
    (first..first + count).map(|index| format!("${index}")).collect::<Vec<_>>().join(", ")
}

pub(crate) fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Error::failed)
}

/// A `WHERE` clause that is built from filters.
#[derive(Default)]
pub(crate) struct Conditions {
    clauses: Vec<String>,
    pub(crate) values: Vec<Value>,
}

impl Conditions {
    /// Adds a clause, in which `?` stands for the list of the values.
    pub(crate) fn add(&mut self, clause: &str, values: impl IntoIterator<Item = Value>) {
        let before = self.values.len();
        self.values.extend(values);
        let list = placeholders(before + 1, self.values.len() - before);
        self.clauses.push(clause.replace('?', if list.is_empty() { "NULL" } else { &list }));
    }

    pub(crate) fn sql(&self) -> String {
        if self.clauses.is_empty() { "true".into() } else { self.clauses.join(" AND ") }
    }
}

/// A row, whose columns are taken from left to right.
pub(crate) struct Row {
    source: Source,
    column: usize,
}

enum Source {
    Postgres(PgRow),
    Sqlite(SqliteRow),
}

impl Row {
    pub(super) fn postgres(row: PgRow) -> Self {
        Self { source: Source::Postgres(row), column: 0 }
    }

    pub(super) fn sqlite(row: SqliteRow) -> Self {
        Self { source: Source::Sqlite(row), column: 0 }
    }

    pub(crate) fn take<T>(&mut self) -> Result<T>
    where
        T: for<'r> Decode<'r, Postgres> + for<'r> Decode<'r, Sqlite> + Type<Postgres> + Type<Sqlite>,
    {
        self.column += 1;
        let value = match &self.source {
            Source::Postgres(row) => row.try_get(self.column - 1),
            Source::Sqlite(row) => row.try_get(self.column - 1),
        };
        value.map_err(Error::from_driver)
    }

    pub(crate) fn number(&mut self) -> Result<u64> {
        self.take::<i64>()?.try_into().map_err(Error::failed)
    }

    pub(crate) fn optional_number(&mut self) -> Result<Option<u64>> {
        Ok(self.take::<Option<i64>>()?.and_then(|number| number.try_into().ok()))
    }

    pub(crate) fn time(&mut self) -> Result<Timestamp> {
        Ok(self.take::<Time>()?.0)
    }

    pub(crate) fn optional_time(&mut self) -> Result<Option<Timestamp>> {
        Ok(self.take::<Option<Time>>()?.map(|time| time.0))
    }

    pub(crate) fn parse<T: FromStr<Err: Display>>(&mut self) -> Result<T> {
        self.take::<String>()?.parse().map_err(Error::failed)
    }

    pub(crate) fn json<T: DeserializeOwned>(&mut self) -> Result<T> {
        serde_json::from_str(&self.take::<String>()?).map_err(Error::failed)
    }
}

/// Decodes rows, skipping any that is corrupt. An error here would stop all later revocations from reaching replicas.
pub(crate) fn skip_unreadable<T>(table: &str, rows: Vec<Row>, decode: impl Fn(Row) -> Result<T>) -> Vec<T> {
    let log = |error: &Error| tracing::error!(table, %error, "ignoring a row that cannot be read");
    rows.into_iter().filter_map(|row| decode(row).inspect_err(log).ok()).collect()
}

pub(crate) fn ago(now: Timestamp, duration: Duration) -> Timestamp {
    now.checked_sub(duration).unwrap_or(Timestamp::MIN)
}

pub(crate) fn later(now: Timestamp, duration: Duration) -> Timestamp {
    now.checked_add(duration).unwrap_or(Timestamp::MAX)
}

/// A time as SQLite holds it, and as the audit chain hashes it: of fixed width, so that it sorts as text.
pub(crate) fn time_text(time: Timestamp) -> impl Display {
    std::fmt::from_fn(move |f| write!(f, "{:.3}", time.max(Timestamp::UNIX_EPOCH)))
}

/// A `timestamptz` on PostgreSQL and text on SQLite.
pub(super) struct Time(pub(super) Timestamp);

/// PostgreSQL counts microseconds from the year 2000.
const POSTGRES_EPOCH: i64 = 946_684_800_000_000;

impl Type<Postgres> for Time {
    fn type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(Oid(1184))
    }
}

impl Encode<'_, Postgres> for Time {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        Encode::<Postgres>::encode(self.0.as_millisecond().max(0) * 1000 - POSTGRES_EPOCH, buffer)
    }
}

impl Decode<'_, Postgres> for Time {
    fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
        // The answer to a script is in text.
        if value.format() == PgValueFormat::Text {
            return Ok(Self(value.as_str()?.parse()?));
        }
        let microseconds = <i64 as Decode<Postgres>>::decode(value)?.saturating_add(POSTGRES_EPOCH);
        Ok(Self(Timestamp::from_microsecond(microseconds)?))
    }
}

impl Type<Sqlite> for Time {
    fn type_info() -> SqliteTypeInfo {
        <String as Type<Sqlite>>::type_info()
    }
}

impl Encode<'_, Sqlite> for Time {
    fn encode_by_ref(&self, buffer: &mut <Sqlite as sqlx::Database>::ArgumentBuffer) -> Result<IsNull, BoxDynError> {
        Encode::<Sqlite>::encode(time_text(self.0).to_string(), buffer)
    }
}

impl Decode<'_, Sqlite> for Time {
    fn decode(value: SqliteValueRef<'_>) -> Result<Self, BoxDynError> {
        Ok(Self(<String as Decode<Sqlite>>::decode(value)?.parse()?))
    }
}
