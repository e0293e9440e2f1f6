//! Copies and compares the bytes of regular files, and passes over their holes.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::error::Reason;

const CHUNK_BYTES: u64 = 1 << 20;

pub fn allocated_bytes(found: &Metadata) -> u64 {
    found.blocks().saturating_mul(512)
}

/// The first range at or after `from` that is no hole, within the first `size` bytes.
fn next_data(file: &File, from: u64, size: u64) -> io::Result<Option<Range<u64>>> {
    if from >= size {
        return Ok(None);
    }
    let range =
        seek(file, SeekFrom::Data(from)).and_then(|start| Ok(start..seek(file, SeekFrom::Hole(start))?));
    match range {
        // The range is never empty, even if the file changes between the two calls.
        Ok(Range { start, end }) => Ok((start < size).then(|| start..end.clamp(start + 1, size))),
        Err(Errno::NXIO) => Ok(None),
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(Some(from..size)),
        Err(errno) => Err(errno.into()),
    }
}

/// How many of the first `size` bytes are in no hole.
pub fn data_bytes(file: &File, size: u64) -> io::Result<u64> {
    let (mut position, mut bytes) = (0, 0);
    while let Some(range) = next_data(file, position, size)? {
        (position, bytes) = (range.end, bytes + (range.end - range.start));
    }
    Ok(bytes)
}

fn read_original(original: &File, chunk: &mut [u8], offset: u64) -> Result<(), Reason> {
    original.read_exact_at(chunk, offset).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Reason::Changed,
        _ => Reason::Failed("read it", error),
    })
}

/// Tells `on_copied` the length of each piece.
pub fn copy(original: &File, copy: &File, size: u64, on_copied: &mut dyn FnMut(u64)) -> Result<(), Reason> {
    let (mut buffer, mut position) = (vec![0; size.min(CHUNK_BYTES) as usize], 0);
    while let Some(range) = next_data(original, position, size).map_err(Reason::failed("find its holes"))? {
        for offset in range.clone().step_by(CHUNK_BYTES as usize) {
            let chunk = &mut buffer[..(range.end - offset).min(CHUNK_BYTES) as usize];
            read_original(original, chunk, offset)?;
            copy.write_all_at(chunk, offset).map_err(Reason::failed("write its copy"))?;
            on_copied(chunk.len() as u64);
        }
        position = range.end;
    }
    if position < size {
        copy.set_len(size).map_err(Reason::failed("write its copy"))?;
    }
    Ok(())
}

/// Whether `copy` has the bytes of `original`, whose metadata is `found`. Only holes that both have are not read.
pub fn are_equal(original: &File, found: &Metadata, copy: &File) -> Result<bool, Reason> {
    let size = found.len();
    if copy.metadata().map_err(Reason::failed("read its copy"))?.len() != size {
        return Ok(false);
    }
    let [mut ours, mut theirs] = [(); 2].map(|()| vec![0; size.min(CHUNK_BYTES) as usize]);
    // A filesystem is not believed about holes in a file that takes up its whole size.
    let is_sparse = allocated_bytes(found) < size;
    let next_range = |from: u64| {
        if !is_sparse {
            return Ok((from < size).then_some(from..size));
        }
        let ranges = [next_data(original, from, size)?, next_data(copy, from, size)?];
        io::Result::Ok(ranges.into_iter().flatten().min_by_key(|range| range.start))
    };
    let mut position = 0;
    while let Some(range) = next_range(position).map_err(Reason::failed("find its holes"))? {
        for offset in range.clone().step_by(CHUNK_BYTES as usize) {
            let length = (range.end - offset).min(CHUNK_BYTES) as usize;
            read_original(original, &mut ours[..length], offset)?;
            copy.read_exact_at(&mut theirs[..length], offset).map_err(Reason::failed("read its copy"))?;
            if ours[..length] != theirs[..length] {
                return Ok(false);
            }
        }
        position = range.end;
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 1 << 36;

    fn sparse(bytes_at: &[u64]) -> File {
        let file = tempfile::tempfile().unwrap();
        file.set_len(SIZE).unwrap();
        bytes_at.iter().for_each(|offset| file.write_all_at(b"x", *offset).unwrap());
        file
    }

    #[test]
    fn a_byte_in_a_hole_of_either_file_is_a_difference() {
        let (one, more) = (sparse(&[5, SIZE / 2]), sparse(&[5, SIZE / 4, SIZE / 2]));
        let compare = |one: &File, other| are_equal(one, &one.metadata().unwrap(), other).unwrap();
        assert_eq!([compare(&one, &more), compare(&more, &one), compare(&one, &one)], [false, false, true]);
    }

    #[test]
    fn a_copy_has_the_holes_of_its_original_even_at_the_end() {
        let (original, made, mut copied) = (sparse(&[SIZE / 2]), tempfile::tempfile().unwrap(), 0);
        copy(&original, &made, SIZE, &mut |bytes| copied += bytes).unwrap();
        assert!(are_equal(&original, &original.metadata().unwrap(), &made).unwrap());
        assert!(copied <= 2 * CHUNK_BYTES && copied == data_bytes(&made, SIZE).unwrap());
    }
}
