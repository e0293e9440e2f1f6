//! Layouts, objects and footers, to and from their stored forms.

use super::{Footer, Layout, ObjectInfo};
use crate::codec::{CodeType, Scheme};
use crate::format::{FormatError, v1};
use crate::ids::{PolicyId, PoolId};

impl From<Layout> for v1::Layout {
    fn from(Layout { code, scheme, segment_size }: Layout) -> Self {
        let code = match code {
            CodeType::RsVand => v1::Code::RsVand,
            CodeType::RsCauchy => v1::Code::RsCauchy,
            CodeType::FlatXor3 => v1::Code::FlatXor3,
            CodeType::FlatXor4 => v1::Code::FlatXor4,
        };
        let [data, parity, duplication] =
            [scheme.data(), scheme.parity(), scheme.duplication()].map(|count| count as u64);
        Self { code, data, parity, duplication, segment_size: segment_size.into() }
    }
}

impl TryFrom<v1::Layout> for Layout {
    type Error = FormatError;

    fn try_from(stored: v1::Layout) -> Result<Self, FormatError> {
        let code = match stored.code {
            v1::Code::RsVand => CodeType::RsVand,
            v1::Code::RsCauchy => CodeType::RsCauchy,
            v1::Code::FlatXor3 => CodeType::FlatXor3,
            v1::Code::FlatXor4 => CodeType::FlatXor4,
        };
        let counts = [stored.data, stored.parity, stored.duplication];
        let [data, parity, duplication] = counts.map(|count| usize::try_from(count).unwrap_or(0));
        let parts =
            Scheme::try_from((data, parity, duplication)).ok().zip(stored.segment_size.try_into().ok());
        let layout = parts.and_then(|(scheme, segment_size)| (code, scheme, segment_size).try_into().ok());
        layout.ok_or(FormatError::Damaged("layout"))
    }
}

impl From<ObjectInfo> for v1::Object {
    fn from(ObjectInfo { id, policy, layout, length, checksum }: ObjectInfo) -> Self {
        Self { id: id.into(), policy: policy.0, layout: layout.into(), length, checksum }
    }
}

impl TryFrom<v1::Object> for ObjectInfo {
    type Error = FormatError;

    fn try_from(
        v1::Object { id, policy, layout, length, checksum }: v1::Object,
    ) -> Result<Self, FormatError> {
        Ok(Self { id: id.into(), policy: PolicyId(policy), layout: layout.try_into()?, length, checksum })
    }
}

impl From<&Footer> for v1::Footer {
    fn from(footer: &Footer) -> Self {
        Self { pool: footer.pool.0, index: footer.index, object: footer.object.into() }
    }
}

impl TryFrom<v1::Footer> for Footer {
    type Error = FormatError;

    fn try_from(v1::Footer { pool, index, object }: v1::Footer) -> Result<Self, FormatError> {
        Ok(Self { pool: PoolId(pool), index, object: object.try_into()? })
    }
}
