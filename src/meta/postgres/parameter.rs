//! The SQL type of each kind of parameter. An unnamed statement states them, which spares a round trip.

use tokio_postgres::types::{ToSql, Type};

pub type Parameters<'a> = &'a [&'a dyn Parameter];

pub trait Parameter: ToSql + Sync {
    fn sql_type(&self) -> Type;
}

macro_rules! sql_types {
    ($($rust:ty => $sql:ident,)*) => {$(
        impl Parameter for $rust {
            fn sql_type(&self) -> Type {
                Type::$sql
            }
        }
    )*};
}

sql_types! {
    bool => BOOL,
    i64 => INT8,
    f64 => FLOAT8,
    String => TEXT,
    &[u8] => BYTEA,
    Option<&[u8]> => BYTEA,
    Vec<u8> => BYTEA,
    Vec<&[u8]> => BYTEA_ARRAY,
    Vec<Vec<u8>> => BYTEA_ARRAY,
}
