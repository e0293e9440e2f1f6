//! A connection to a real server, run on its caller's thread.
//!
//! Nothing relies on session state, since a pooler may give each transaction another backend, even on another
//! server. So every statement names its schema, and has its settings from its transaction or its function.
//! Only a connection that is known to have no pooler prepares statements, or keeps settings.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use futures_util::FutureExt;
use tokio::io::AsyncReadExt;
use tokio::runtime::Runtime;
use tokio_postgres::types::{FromSql, ToSql, Type};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, SimpleQueryRow};

use super::dial::Dialer;
use super::raw_connection::{Coverage, Dial, Endpoint, MountRow, RawConnection, Reply, Request, Standing};
use super::statement::{INSTANCE, POOL_LOCK, READY_SESSION, Statement, commit_alone};
use super::value::{Row, Value};
use super::{DatabaseAddress, DatabaseError, UPGRADED_FORMAT};
use crate::device::printable;

struct Server {
    dialer: Dialer,
    schema: String,
}

struct Wire {
    client: Client,
    runtime: Runtime,
    schema: String,
    /// `None` until a call has needed to know.
    is_direct: Cell<Option<bool>>,
    prepared: RefCell<BTreeMap<Form, tokio_postgres::Statement>>,
}

/// A statement as it is prepared, and whether that is as a lone commit with keys to delete.
type Form = (Statement, bool);

fn form_of(statement: Statement, parameters: &[Value]) -> Form {
    let deletes = matches!(parameters.last(), Some(Value::ByteStrings(keys)) if !keys.is_empty());
    (statement, statement == Statement::CommitAlone && deletes)
}

impl From<tokio_postgres::Error> for DatabaseError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(answer) = error.as_db_error() else {
            let cause = std::error::Error::source(&error).map(|cause| format!(": {cause}"));
            return Self::Away(printable(&format!("{error}{}", cause.unwrap_or_default())));
        };
        let (code, message) = (answer.code().code(), printable(answer.message()));
        match code {
            "40001" | "40P01" | "55P03" => Self::Conflict,
            "42P01" | "3F000" => Self::NoPool,
            // A standby's answers to a write, to a serializable transaction, and to a question about the log.
            "25006" | "0A000" | "55000" => Self::Away(message),
            // The server is starting or stopping, has ended the session, or has no room for another.
            "25P03" | "53300" => Self::Away(message),
            _ if code.starts_with("08") || code.starts_with("57") => Self::Away(message),
            _ if answer.severity() == "PANIC" => Self::Away(message),
            _ => Self::Refused(message),
        }
    }
}

impl Endpoint for DatabaseAddress {
    fn prepare(&self, schema: &str) -> Result<Box<dyn Dial>, DatabaseError> {
        Ok(Box::new(Server { dialer: Dialer::new(self)?, schema: schema.into() }))
    }
}

impl Dial for Server {
    fn dial(&self) -> Result<Box<dyn RawConnection>, DatabaseError> {
        let (client, runtime) = self.dialer.connect()?;
        Ok(Box::new(Wire {
            client,
            runtime,
            schema: self.schema.clone(),
            is_direct: None.into(),
            prepared: RefCell::default(),
        }))
    }
}

impl Wire {
    fn qualified(&self, sql: &str) -> String {
        sql.replace("{instance}", INSTANCE).replace("{pool}", POOL_LOCK).replace("{schema}", &self.schema)
    }

    /// What goes before the request's statement, unless nothing does.
    fn preamble(&self, request: &Request) -> Option<String> {
        let check = |coverage| {
            let filter = if let Coverage::Of(epoch) = coverage {
                format!("WHERE epoch = {epoch}")
            } else {
                String::new()
            };
            format!(
                "SELECT pg_is_in_recovery(), {{instance}}, (SELECT max(format) FROM {{schema}}.pool);
                 SELECT epoch, holder, committed FROM {{schema}}.mounts {filter}"
            )
        };
        let rollback = request.rolls_back.then(|| "ROLLBACK".into());
        let parts = [rollback, request.begin.map(|kind| kind.sql()), request.check.map(check)];
        parts
            .into_iter()
            .flatten()
            .reduce(|all, part| format!("{all}; {part}"))
            .map(|sql| self.qualified(&sql))
    }

    async fn run(&self, statements: Option<&str>) -> Result<Vec<SimpleQueryMessage>, tokio_postgres::Error> {
        match statements {
            Some(statements) => self.client.simple_query(statements).await,
            None => Ok(Vec::new()),
        }
    }

    /// Whether there is no pooler in between. A pooler makes up the process id with which a query is
    /// cancelled, as it has no one backend to name. The request is written to memory. A connection that requires
    /// TLS would wait for a handshake there, and counts as pooled.
    async fn has_own_backend(&self) -> Result<bool, tokio_postgres::Error> {
        let ((stream, mut written), mut request) = (tokio::io::duplex(1024), [0; 12]);
        let _ = self.client.cancel_token().cancel_query_raw(stream, NoTls).now_or_never();
        let Ok([.., a, b, c, d]) = written.read_exact(&mut request).await.map(|_| request) else {
            return Ok(false);
        };
        let rows = self.client.query_typed("SELECT pg_backend_pid()", &[]).await?;
        Ok(rows.first().and_then(|row| row.try_get(0).ok()) == Some(i32::from_be_bytes([a, b, c, d])))
    }

    /// Prepares a function call on a direct connection. With a nearby server, planning each call anew would
    /// add a third to its time.
    async fn prepare(&self, request: &Request<'_>) -> Result<(), tokio_postgres::Error> {
        let is_due = |&(call, parameters): &(Statement, _)| {
            call.is_call()
                && !request.commits
                && !self.prepared.borrow().contains_key(&form_of(call, parameters))
        };
        let Some((call, parameters)) = request.statement.filter(is_due) else { return Ok(()) };
        if self.is_direct.get().is_none() {
            let is_direct = self.has_own_backend().await?;
            self.run(is_direct.then_some(READY_SESSION)).await?;
            self.is_direct.set(Some(is_direct));
        }
        if self.is_direct.get() == Some(true) {
            let types = Vec::from_iter(parameters.iter().map(|value| typed(value).1));
            let form = form_of(call, parameters);
            let sql = if call == Statement::CommitAlone { &commit_alone(form.1) } else { call.sql() };
            let prepared = self.client.prepare_typed(&self.qualified(sql), &types).await?;
            self.prepared.borrow_mut().insert(form, prepared);
        }
        Ok(())
    }

    async fn query(&self, request: &Request<'_>) -> Result<Vec<Row>, DatabaseError> {
        let Some((statement, parameters)) = request.statement else { return Ok(Vec::new()) };
        if statement.is_script() {
            let script = self.qualified(&statement.sql().replace("{commit_alone}", &commit_alone(true)));
            return Ok(self.run(Some(&script)).await.map(|_| Vec::new())?);
        }
        let (parameters, prepared) = (
            parameters.iter().map(typed),
            self.prepared.borrow().get(&form_of(statement, parameters)).cloned(),
        );
        let rows = match prepared {
            Some(prepared) => {
                let values = Vec::from_iter(parameters.map(|(value, _)| value));
                if statement == Statement::CommitAlone {
                    return Ok(vec![vec![(self.client.execute(&prepared, &values).await? > 0).into()]]);
                }
                self.client.query(&prepared, &values).await?
            }
            None => {
                self.client.query_typed(&self.qualified(statement.sql()), &Vec::from_iter(parameters)).await?
            }
        };
        let values =
            |row: &tokio_postgres::Row| (0..row.len()).map(|index| row.try_get(index).ok()).collect();
        rows.iter().map(values).collect::<Option<_>>().ok_or(DatabaseError::Damaged)
    }
}

impl RawConnection for Wire {
    fn exchange(&mut self, request: &Request) -> Result<Reply, DatabaseError> {
        crate::locks::assert_may_block();
        let preamble = self.preamble(request);
        // Each part is sent when it is first polled.
        let all = async {
            self.prepare(request).await?;
            Ok::<_, DatabaseError>(
                tokio::join!(biased; self.run(preamble.as_deref()), self.query(request), self.run(request.commits.then_some("COMMIT"))),
            )
        };
        let answers = self.runtime.block_on(async { tokio::time::timeout(request.deadline, all).await });
        let (begun, rows, ended) = answers.map_err(|_| DatabaseError::late())??;
        let begun = begun?;
        let standing =
            request.check.map(|_| parse_standing(&begun).ok_or(DatabaseError::Damaged)).transpose()?;
        Ok(Reply { standing, rows: rows.and_then(|rows| Ok(ended.map(|_| rows)?)) })
    }
}

/// An unnamed statement states the types of its parameters, which spares a round trip.
fn typed(value: &Value) -> (&(dyn ToSql + Sync), Type) {
    match value {
        Value::Null => (&None::<&[u8]>, Type::BYTEA),
        Value::Flag(flag) => (flag, Type::BOOL),
        Value::Number(number) => (number, Type::INT8),
        Value::Text(text) => (text, Type::TEXT),
        Value::Bytes(bytes) => (bytes, Type::BYTEA),
        Value::Numbers(numbers) => (numbers, Type::INT8_ARRAY),
        Value::ByteStrings(strings) => (strings, Type::BYTEA_ARRAY),
    }
}

type Unreadable = Box<dyn std::error::Error + Sync + Send>;

impl<'a> FromSql<'a> for Value {
    fn from_sql(kind: &Type, raw: &'a [u8]) -> Result<Self, Unreadable> {
        match *kind {
            Type::BOOL => FromSql::from_sql(kind, raw).map(Self::Flag),
            Type::INT8 => FromSql::from_sql(kind, raw).map(Self::Number),
            Type::TEXT => FromSql::from_sql(kind, raw).map(Self::Text),
            Type::BYTEA => FromSql::from_sql(kind, raw).map(Self::Bytes),
            Type::INT8_ARRAY => FromSql::from_sql(kind, raw).map(Self::Numbers),
            Type::BYTEA_ARRAY => FromSql::from_sql(kind, raw).map(Self::ByteStrings),
            _ => Err("no statement gives this type".into()),
        }
    }

    fn from_sql_null(_: &Type) -> Result<Self, Unreadable> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// `messages` end with the answers to a check.
fn parse_standing(messages: &[SimpleQueryMessage]) -> Option<Standing> {
    fn field<T: std::str::FromStr>(row: &SimpleQueryRow, index: usize) -> Option<T> {
        row.try_get(index).ok()??.parse().ok()
    }
    let rows = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    // A transaction's settings give rows of one column.
    let mut rows = rows.skip_while(|row| row.len() == 1);
    let server = rows.next()?;
    let mount = |row| {
        Some((
            field(row, 0)?,
            MountRow { holder: field(row, 1)?, committed: field(row, 2)?, is_changing: true },
        ))
    };
    Some(Standing {
        is_standby: field::<char>(server, 0)? == 't',
        instance: field::<String>(server, 1)?.into(),
        is_upgraded: field::<i64>(server, 2)? >= UPGRADED_FORMAT,
        mounts: rows.map(mount).collect::<Option<_>>()?,
        departed: None,
    })
}
