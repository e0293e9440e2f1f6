//! The parameters of statements, and the columns of their rows.

use super::DatabaseError;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// As a parameter, a null has the type `bytea`.
    Null,
    Flag(bool),
    Number(i64),
    Text(String),
    Bytes(Vec<u8>),
    Numbers(Vec<i64>),
    ByteStrings(Vec<Vec<u8>>),
}

pub type Row = Vec<Value>;

pub trait Column: Sized {
    fn of(value: &Value) -> Option<Self>;
}

macro_rules! variants {
    ($($variant:ident($rust:ty),)*) => {$(
        impl From<$rust> for Value {
            fn from(value: $rust) -> Self {
                Self::$variant(value)
            }
        }

        impl Column for $rust {
            fn of(value: &Value) -> Option<Self> {
                if let Value::$variant(value) = value { Some(value.clone()) } else { None }
            }
        }
    )*};
}

variants! {
    Flag(bool),
    Number(i64),
    Text(String),
    Bytes(Vec<u8>),
    Numbers(Vec<i64>),
    ByteStrings(Vec<Vec<u8>>),
}

impl Column for Option<Vec<u8>> {
    fn of(value: &Value) -> Option<Self> {
        if *value == Value::Null { Some(None) } else { Column::of(value).map(Some) }
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl From<u32> for Value {
    fn from(number: u32) -> Self {
        Self::Number(number.into())
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Number(number.cast_signed())
    }
}

pub fn column<T: Column>(row: &[Value], index: usize) -> Result<T, DatabaseError> {
    row.get(index).and_then(T::of).ok_or(DatabaseError::Damaged)
}

pub fn number<T: TryFrom<i64>>(row: &[Value], index: usize) -> Result<T, DatabaseError> {
    column::<i64>(row, index)?.try_into().map_err(|_| DatabaseError::Damaged)
}
