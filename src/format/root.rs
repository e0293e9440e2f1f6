//! The bytes of a root record.
//!
//! Version 1 is [`v1::Root`], perhaps with a [`Tail`] after it, which the first release reads past and
//! drops. Version 2 has the pool's features in front, and that release refuses it.

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::tails::is_default;
use super::{Binding, Features, Format, FormatError, NEWEST_VERSION, encode_into, v1};

pub const ROOT: Format = Format { name: "root record", magic: *b"ECFSROOT", version: NEWEST_VERSION };
pub const DAMAGED: FormatError = FormatError::Damaged(ROOT.name);

/// The fields that the root has gained since version 1, in CBOR and by name. An absent field has its default, and
/// an unknown one is passed over.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tail {
    /// The random id of the process that wrote this root.
    pub writer: u64,
    /// The last root of each earlier writer, oldest first.
    pub ancestors: Vec<Point>,
    pub parent: Option<Point>,
    pub missed_claim: Vec<v1::DeviceId>,
    pub rejected: Vec<Point>,
    /// Second copies of checkpoints, each after the id of the first.
    pub checkpoint_copies: Vec<(v1::ObjectId, v1::Object)>,
    pub binding: Option<Binding>,
    #[serde(skip_serializing_if = "is_default")]
    pub topology: TopologyTail,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TopologyTail {
    pub policies: Vec<PolicyTail>,
    pub tier: Option<Tier>,
    /// Data, parity and duplication of each scheme that the first policy has had.
    pub former_schemes: Vec<(usize, usize, usize)>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PolicyTail {
    pub id: u16,
    /// `None` for a strict policy.
    pub max_data: Option<u8>,
    pub avoided: Vec<v1::DeviceId>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tier {
    pub policy: u16,
    pub keep_seconds: u64,
    pub small_bytes: u64,
    pub allows_weaker: bool,
}

/// An epoch, a sequence number and a writer's id.
pub type Point = (u32, u64, u64);

pub struct Record {
    pub features: Features,
    pub body: v1::Root,
    pub tail: Tail,
}

/// What authenticates a record of an encrypted pool.
#[derive(Default)]
pub struct Signature {
    pub signed: Vec<u8>,
    pub tag: Vec<u8>,
}

/// The bytes that the tag after a tail signs. They start differently from a version 1 body, so that neither tag can
/// pass for the other.
fn signed_with_tail(version: u16, payload: &[u8]) -> Vec<u8> {
    [&ROOT.magic[..], &version.to_le_bytes(), payload].concat()
}

impl Record {
    /// `sign` gives the tag of some bytes.
    pub fn encode(mut self, sign: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
        let (mut payload, mut tail) = (Vec::new(), Vec::new());
        let version = if self.features.is_empty() { 1 } else { NEWEST_VERSION };
        if version == 1 {
            self.body.tag = sign(&self.untagged_body());
        } else {
            // A version 2 body has no tag, so that it cannot be cut down to a version 1 record.
            encode_into(&mut payload, &self.features);
        }
        encode_into(&mut payload, &self.body);
        ciborium::into_writer(&self.tail, &mut tail).expect("plain data encodes into memory without fail");
        encode_into(&mut payload, &Bytes::new(&tail));
        let tag = sign(&signed_with_tail(version, &payload));
        encode_into(&mut payload, &tag);
        Format { version, ..ROOT }.frame_with(|record| record.extend(payload))
    }

    /// Decodes the record at the start of `bytes`. Also returns its length.
    pub fn decode(bytes: &[u8]) -> Result<(Self, Signature, usize), FormatError> {
        let (version, payload, length) = ROOT.payload_up_to(bytes)?;
        let mut rest = payload;
        let features: Features = if version == 1 { Features::default() } else { take(&mut rest)? };
        // The features are checked first, as one of them may change all that follows.
        features.check_readable()?;
        let mut record = Self { features, body: take(&mut rest)?, tail: Tail::default() };
        if version == 1 && rest.is_empty() {
            let tag = std::mem::take(&mut record.body.tag);
            let signed = record.untagged_body();
            return Ok((record, Signature { signed, tag }, length));
        }
        record.tail = ciborium::from_reader(take::<&[u8]>(&mut rest)?).map_err(|_| DAMAGED)?;
        let signed = signed_with_tail(version, &payload[..payload.len() - rest.len()]);
        Ok((record, Signature { signed, tag: take(&mut rest)? }, length))
    }

    fn untagged_body(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.body.tag.clear();
        encode_into(&mut bytes, &self.body);
        bytes
    }
}

fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, FormatError> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|_| DAMAGED)?;
    *bytes = rest;
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tail_reads_with_fields_that_it_lacks_and_with_fields_that_are_unknown() {
        #[derive(Serialize)]
        struct Later {
            quotas: Vec<(String, u64)>,
            writer: u64,
        }
        let mut bytes = Vec::new();
        ciborium::into_writer(&Later { quotas: vec![("a".into(), 1)], writer: 7 }, &mut bytes).unwrap();
        let tail: Tail = ciborium::from_reader(&bytes[..]).unwrap();
        assert_eq!((tail.writer, tail.parent), (7, None));
    }
}
