//! Bulk import and export of rows, with COPY on PostgreSQL. The deadline restarts for each piece.

use futures_util::TryStreamExt as _;
use sqlx::{AssertSqlSafe, Executor as _, Row as _};
use tokio::sync::mpsc;

use super::{Lines, Transaction, begin::milliseconds, field, pool::Connection, watchdog::Watchdog};
use crate::error::Result;

const PIECE_BYTES: usize = 256 * 1024;
/// The server reports its progress after each whole message, so one must pass quickly even on a narrow link.
const MESSAGE_BYTES: usize = 16 * 1024;
const SQLITE_ROWS_PER_INSERT: usize = 200;

/// PostgreSQL's timeouts do not run while COPY waits for data, so TCP keepalive must detect a lost client.
const ENABLE_KEEPALIVE: &str =
    "SET LOCAL tcp_keepalives_idle = 5; SET LOCAL tcp_keepalives_interval = 2; SET LOCAL tcp_keepalives_count = 5";

impl Transaction {
    async fn prepare_to_copy(&mut self) -> Result<()> {
        let Connection::Postgres(connection) = &mut self.connection else { return Ok(()) };
        if std::mem::replace(&mut self.is_ready_to_copy, true) {
            return Ok(());
        }
        let mut sql = ENABLE_KEEPALIVE.to_owned();
        // On a narrow link a COPY may take any time. The watchdog ends one that makes no progress.
        if self.watchdog.is_watching() {
            let limit = milliseconds(self.pool.options.bulk_deadline);
            sql += &format!("; SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = {limit}");
            // The server is idle while its last rows are still on their way. A reader blocks nobody meanwhile.
            sql += "; SELECT set_config('idle_in_transaction_session_timeout', '30min', true) \
                    WHERE current_setting('transaction_read_only') = 'on'";
        }
        self.watchdog.step(connection.execute(AssertSqlSafe(sql))).await.map(drop)
    }

    /// Adds rows, written by [`Lines`], to a table.
    pub(crate) async fn import(&mut self, table: &str, columns: &str, lines: &str) -> Result<()> {
        if lines.is_empty() {
            return Ok(());
        }
        self.prepare_to_copy().await?;
        let watchdog = &self.watchdog;
        match &mut self.connection {
            Connection::Postgres(connection) => {
                let sql = format!("COPY {table} ({columns}) FROM STDIN");
                let mut copy = watchdog.step(connection.copy_in_raw(&sql)).await?;
                for piece in lines.as_bytes().chunks(MESSAGE_BYTES) {
                    watchdog.step(copy.send(piece)).await?;
                }
                watchdog.step(copy.finish()).await?;
            }
            Connection::Sqlite(connection) => {
                let row = format!("({})", vec!["?"; columns.split(',').count()].join(","));
                let mut lines = lines.split_terminator('\n').peekable();
                while lines.peek().is_some() {
                    let piece: Vec<&str> = lines.by_ref().take(SQLITE_ROWS_PER_INSERT).collect();
                    let sql = format!("INSERT INTO {table} ({columns}) VALUES {}", vec![&*row; piece.len()].join(","));
                    let mut query = sqlx::query(AssertSqlSafe(sql));
                    for text in piece.into_iter().flat_map(|line| line.split('\t')) {
                        query = query.bind(field(text).map(String::from));
                    }
                    watchdog.step(connection.execute(query)).await?;
                }
            }
        }
        Ok(())
    }

    /// Sends the rows of a query as pieces of whole lines. It reads to the end even if the receiver has gone.
    pub(crate) async fn export(&mut self, query: &str, pieces: mpsc::Sender<Vec<u8>>) -> Result<()> {
        self.prepare_to_copy().await?;
        let watchdog = &self.watchdog;
        let mut source = match &mut self.connection {
            Connection::Postgres(connection) => {
                let sql = format!("COPY ({query}) TO STDOUT");
                Source::Postgres(watchdog.step(connection.copy_out_raw(&sql)).await?)
            }
            Connection::Sqlite(connection) => Source::Sqlite(connection.fetch(AssertSqlSafe(query.to_owned()))),
        };
        loop {
            let piece = watchdog.step(source.next_piece(watchdog)).await?;
            let last = piece.len() < PIECE_BYTES;
            let _ = pieces.send(piece).await;
            if last {
                return Ok(());
            }
        }
    }
}

type Stream<'a, T> = futures_util::stream::BoxStream<'a, sqlx::Result<T>>;

enum Source<'a, B> {
    Postgres(Stream<'a, B>),
    Sqlite(Stream<'a, sqlx::sqlite::SqliteRow>),
}

impl<B: AsRef<[u8]>> Source<'_, B> {
    /// A piece shorter than [`PIECE_BYTES`] is the last.
    async fn next_piece(&mut self, watchdog: &Watchdog) -> sqlx::Result<Vec<u8>> {
        match self {
            Self::Postgres(rows) => {
                let mut piece = Vec::new();
                while piece.len() < PIECE_BYTES {
                    let Some(line) = rows.try_next().await? else { break };
                    watchdog.note_progress();
                    piece.extend_from_slice(line.as_ref());
                }
                Ok(piece)
            }
            Self::Sqlite(rows) => {
                let mut piece = Lines::default();
                while piece.as_str().len() < PIECE_BYTES {
                    let Some(row) = rows.try_next().await? else { break };
                    for column in 0..row.len() {
                        // SQLite does not check that text is UTF-8. The NUL makes the reader reject the row.
                        let bytes = row.try_get_unchecked::<Option<&[u8]>, _>(column)?;
                        piece.optional(bytes.map(|bytes| str::from_utf8(bytes).unwrap_or("\0")));
                    }
                    piece.end_row();
                }
                Ok(piece.into_string().into_bytes())
            }
        }
    }
}
