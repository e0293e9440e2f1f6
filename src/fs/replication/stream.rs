//! Writes and reads the frames of a stream.
//!
//! A frame is a length, a record, its data if it has any, and a checksum. The checksum starts from the hash of
//! all records so far, so a frame that is missing, repeated or out of order fails as a damaged one does.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

use crate::format::encode_into;
use crate::format::stream::{Heading, MAGIC, Position, Record, VERSION};
use crate::fs::FsError;

/// Enough for two long paths, or for the largest xattr.
pub const MAX_RECORD_BYTES: usize = 256 << 10;
/// Tiny in the simulation, whose files are small.
pub const SENT_DATA_BYTES: usize = if cfg!(test) { 9000 } else { MAX_DATA_BYTES };
const MAX_DATA_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("that is not a stream from `ecfs send`")]
    NotAStream,
    #[error(
        "the stream has version {0}, and this release reads version {VERSION}\n  Receive it with a later release."
    )]
    UnknownVersion(u16),
    #[error("the stream ends too early\n  Receive it again to go on from there.")]
    Ended,
    #[error("the stream is damaged after record {0}\n  Receive a good copy of it to go on from there.")]
    Damaged(u64),
    #[error("record {record} of the stream does not fit the volume, so nothing was received: {cause}")]
    Unfit { record: u64, cause: FsError },
    #[error(
        "{0}\n  Make room, and receive the stream again to go on; or give it up with `ecfs receive --abort`."
    )]
    NoRoom(FsError),
    #[error("a path is too long to be sent: it starts {0:?}")]
    PathTooLong(String),
    #[error(
        "the stream does not go on from where the last one stopped\n  \
         Give that one up with `ecfs receive --abort`, and send all of this one."
    )]
    OtherPosition,
    #[error(
        "the stream is the difference from snapshot {0:?}, which the volume has not received\n  \
         Send that one first, or use `ecfs replicate`."
    )]
    NoBase(String),
    #[error(
        "the stream is a whole snapshot, and the directory is not empty\n  \
         Receive it into a new directory, or send with --since."
    )]
    NotEmpty,
    #[error(
        "the volume has been changed since snapshot {base:?}, as at {path:?}\n  \
         `ecfs snapshot rollback` to {base:?} undoes that, and keeps the changes in a snapshot."
    )]
    Changed { base: String, path: String },
    #[error(
        "the volume has another snapshot named {0:?}\n  Delete that one, or give this one another name with --as."
    )]
    NameTaken(String),
    #[error("cannot pass the stream on: {0}")]
    Io(io::Error),
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl From<io::Error> for StreamError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Ended } else { Self::Io(error) }
    }
}

impl Position {
    fn after(self, record: &[u8]) -> Self {
        Self {
            records: self.records.saturating_add(1),
            shape: XxHash3_64::oneshot_with_seed(self.shape, record),
        }
    }

    /// The checksum of the frame that has led to this position.
    fn checksum(self, data: &[u8]) -> [u8; 8] {
        XxHash3_64::oneshot_with_seed(self.shape ^ self.records, data).to_le_bytes()
    }
}

pub struct StreamWriter<'a> {
    output: &'a mut dyn Write,
    start: Position,
    position: Position,
    record: Vec<u8>,
}

impl<'a> StreamWriter<'a> {
    pub fn new(output: &'a mut dyn Write, heading: &Heading) -> Result<Self, StreamError> {
        output.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let mut writer =
            Self { output, start: Position::default(), position: Position::default(), record: Vec::new() };
        writer.write_with(heading, || Ok(Vec::new()))?;
        Ok(Self { start: heading.start, position: Position::default(), ..writer })
    }

    pub fn write(&mut self, record: &Record) -> Result<(), StreamError> {
        self.write_with(record, || Ok(Vec::new()))
    }

    /// `data` is not called for a record that is left out.
    pub fn write_with(
        &mut self,
        record: &impl Serialize,
        data: impl FnOnce() -> Result<Vec<u8>, FsError>,
    ) -> Result<(), StreamError> {
        self.record.clear();
        encode_into(&mut self.record, record);
        if self.record.len() > MAX_RECORD_BYTES {
            return Err(StreamError::PathTooLong(String::from_utf8_lossy(&self.record[4..100]).into()));
        }
        self.position = self.position.after(&self.record);
        if self.position.records <= self.start.records {
            let is_on_track = self.position.records < self.start.records || self.position == self.start;
            return if is_on_track { Ok(()) } else { Err(StreamError::OtherPosition) };
        }
        let data = data()?;
        let length = (self.record.len() as u32).to_le_bytes();
        for part in [&length[..], &self.record, &data, &self.position.checksum(&data)] {
            self.output.write_all(part)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(), StreamError> {
        if self.position.records < self.start.records {
            return Err(StreamError::OtherPosition);
        }
        self.write(&Record::End)?;
        Ok(self.output.flush()?)
    }
}

pub struct StreamReader<'a> {
    input: &'a mut dyn Read,
    pub position: Position,
    record: Vec<u8>,
}

impl<'a> StreamReader<'a> {
    pub fn new(input: &'a mut dyn Read) -> Result<(Self, Heading), StreamError> {
        let mut start = Vec::new();
        input.take(MAGIC.len() as u64 + 2).read_to_end(&mut start)?;
        match start.strip_prefix(&MAGIC).and_then(|rest| rest.try_into().ok()).map(u16::from_le_bytes) {
            None => return Err(StreamError::NotAStream),
            Some(VERSION) => {}
            Some(other) => return Err(StreamError::UnknownVersion(other)),
        }
        let mut reader = Self { input, position: Position::default(), record: Vec::new() };
        let heading: Heading = reader.frame(&mut Vec::new(), |_| 0)?;
        Ok((Self { position: heading.start, ..reader }, heading))
    }

    /// Appends the record's data to `data`. After a failure, `data` is as it was.
    pub fn read(&mut self, data: &mut Vec<u8>) -> Result<Record, StreamError> {
        let before = data.len();
        let length_of =
            |record: &Record| if let Record::Data { length, .. } = record { *length as usize } else { 0 };
        self.frame(data, length_of).inspect_err(|_| data.truncate(before))
    }

    fn frame<T: DeserializeOwned>(
        &mut self,
        data: &mut Vec<u8>,
        length_of: fn(&T) -> usize,
    ) -> Result<T, StreamError> {
        let (damaged, mut length, mut checksum) =
            (StreamError::Damaged(self.position.records), [0; 4], [0; 8]);
        self.input.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_RECORD_BYTES {
            return Err(damaged);
        }
        self.record.resize(length, 0);
        self.input.read_exact(&mut self.record)?;
        let record = match postcard::take_from_bytes(&self.record) {
            Ok((record, [])) if length_of(&record) <= MAX_DATA_BYTES => record,
            _ => return Err(damaged),
        };
        let before = data.len();
        data.resize(before + length_of(&record), 0);
        self.input.read_exact(&mut data[before..])?;
        self.input.read_exact(&mut checksum)?;
        let position = self.position.after(&self.record);
        if position.checksum(&data[before..]) != checksum {
            return Err(damaged);
        }
        self.position = position;
        Ok(record)
    }
}

#[cfg(test)]
mod tests {
    use serde_bytes::ByteBuf;
    use xxhash_rust::xxh3::xxh3_64_with_seed;

    use super::*;
    use crate::format::stream::{Attributes, Source};
    use crate::format::v1::rows::Kind;

    /// Frames records as the manual says, with another implementation of the hash.
    fn framed(records: &[&[u8]], data: &[u8]) -> Vec<u8> {
        let (mut bytes, mut shape) = (Vec::new(), 0);
        for (count, record) in (1..).zip(records) {
            let data = if record[0] == 5 { data } else { &[] };
            shape = xxh3_64_with_seed(record, shape);
            let checksum = xxh3_64_with_seed(data, shape ^ count).to_le_bytes();
            bytes.extend([&(record.len() as u32).to_le_bytes()[..], record, data, &checksum].concat());
        }
        bytes
    }

    #[test]
    fn a_stream_keeps_the_bytes_of_version_1() {
        let path = || ByteBuf::from("p");
        let attributes = || Attributes {
            permissions: 1,
            user: 2,
            group: 3,
            size: 4,
            accessed: (5, 6),
            modified: (7, 8),
            flags: 16,
        };
        let records: [(Record, &[u8]); 8] = [
            (Record::Unlink { path: path() }, b"\x00\x01p"),
            (Record::Link { path: path(), source: Source::Base(path()) }, b"\x01\x01p\x00\x01p"),
            (
                Record::Make {
                    path: path(),
                    kind: Kind::Symlink,
                    attributes: attributes(),
                    created: (1, 2),
                    device_number: 3,
                    target: path(),
                },
                b"\x02\x01p\x02\x01\x02\x03\x04\x0a\x06\x0e\x08\x10\x02\x02\x03\x01p",
            ),
            (
                Record::Edit { path: path(), attributes: attributes() },
                b"\x03\x01p\x01\x02\x03\x04\x0a\x06\x0e\x08\x10",
            ),
            (Record::Xattr { name: path(), value: Some(path()) }, b"\x04\x01p\x01\x01p"),
            (Record::Data { offset: 1, length: 2 }, b"\x05\x01\x02"),
            (Record::Hole { offset: 1, length: 2 }, b"\x06\x01\x02"),
            (
                Record::Share { offset: 1, length: 2, source: Source::New(path()), source_offset: 3 },
                b"\x07\x01\x02\x01\x01p\x03",
            ),
        ];
        let heading = Heading {
            name: "n".into(),
            identity: 2,
            taken: (3, 4),
            base: Some(("b".into(), 5)),
            start: Position::default(),
        };
        let mut written = Vec::new();
        let mut writer = StreamWriter::new(&mut written, &heading).unwrap();
        for (record, bytes) in &records {
            writer.write_with(record, || Ok(if bytes[0] == 5 { b"da".into() } else { Vec::new() })).unwrap();
        }
        writer.finish().unwrap();
        let body = Vec::from_iter(records.iter().map(|(_, bytes)| *bytes).chain([&[8][..]]));
        let first = framed(&[b"\x01n\x02\x06\x04\x01\x01b\x05\x00\x00"], &[]);
        assert_eq!(written, [&b"ECFSSEND\x01\x00"[..], &first, &framed(&body, b"da")].concat());

        written[8] = 2;
        assert!(matches!(StreamReader::new(&mut &written[..]), Err(StreamError::UnknownVersion(2))));
    }
}
