//! Every kernel that runs here, against `reed_solomon_erasure` as the oracle.

use std::panic::catch_unwind;

use fastrand::Rng;
use reed_solomon_erasure::galois_8::{ReedSolomon, mul, mul_slice_xor};

use super::*;

/// Bytes on both sides of a target, which no kernel may touch.
const MARGIN_BYTES: usize = 64;
const UNTOUCHED: u8 = 0xa5;

fn random_bytes(length: usize, random: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

fn random_rows(rows: usize, columns: usize, largest: u8, random: &mut Rng) -> Vec<Vec<u8>> {
    (0..rows).map(|_| (0..columns).map(|_| random.u8(..=largest)).collect()).collect()
}

/// Gives each target an alignment of its own.
fn check_kernels(rows: &[Vec<u8>], sources: &[&[u8]], expected: &[Vec<u8>], random: &mut Rng) {
    let length = expected[0].len();
    for kernel in Kernel::available() {
        let starts: Vec<_> = rows.iter().map(|_| MARGIN_BYTES + random.usize(..64)).collect();
        let blank = |&start: &usize| vec![UNTOUCHED; start + length + MARGIN_BYTES];
        let mut buffers: Vec<_> = starts.iter().map(blank).collect();
        let mut targets: Vec<_> =
            buffers.iter_mut().zip(&starts).map(|(buffer, &start)| &mut buffer[start..][..length]).collect();
        Matrix::new(kernel, rows).apply(sources, &mut targets);
        for (row, start) in starts.iter().enumerate() {
            let mut whole = blank(start);
            whole[*start..][..length].copy_from_slice(&expected[row]);
            assert!(buffers[row] == whole, "{}: {length} bytes, row {row} of {rows:?}", kernel.name());
        }
    }
}

fn oracle(rows: &[Vec<u8>], sources: &[&[u8]], length: usize) -> Vec<Vec<u8>> {
    let mut targets = vec![vec![0; length]; rows.len()];
    for (row, target) in rows.iter().zip(&mut targets) {
        for (&coefficient, source) in row.iter().zip(sources) {
            mul_slice_xor(coefficient, source, target);
        }
    }
    targets
}

/// Gives each source an alignment of its own.
fn check_random_sources(rows: &[Vec<u8>], length: usize, random: &mut Rng) {
    let buffers: Vec<_> = rows[0].iter().map(|_| random_bytes(random.usize(..64) + length, random)).collect();
    let sources: Vec<_> = buffers.iter().map(|buffer| &buffer[buffer.len() - length..]).collect();
    check_kernels(rows, &sources, &oracle(rows, &sources, length), random);
}

#[test]
fn every_coefficient_multiplies_every_byte() {
    let random = &mut Rng::with_seed(1);
    let bytes: Vec<u8> = (0..=255).collect();
    for coefficient in 0..=255 {
        // The second row keeps 0 and 1 off the XOR path.
        let rows = [vec![coefficient], vec![2]];
        check_kernels(&rows, &[&bytes], &oracle(&rows, &[&bytes], bytes.len()), random);
    }
}

#[test]
fn every_shape_matches_the_oracle() {
    let random = &mut Rng::with_seed(2);
    for rows in 1..=40 {
        for columns in 0..=20 {
            for largest in [1, 255] {
                let length = random.usize(256..400);
                check_random_sources(&random_rows(rows, columns, largest, random), length, random);
            }
        }
    }
}

#[test]
fn every_tail_matches_the_oracle() {
    let random = &mut Rng::with_seed(3);
    // Around each step size, and around the end of a block.
    for length in (0..=520).chain(8190..=8330).chain([16_384, 16_385, 104_858]) {
        for largest in [1, 255] {
            let rows = random_rows(random.usize(1..=9), random.usize(1..=5), largest, random);
            check_random_sources(&rows, length, random);
        }
    }
}

#[test]
fn vandermonde_rows_reproduce_reed_solomon() {
    let random = &mut Rng::with_seed(4);
    for (data, parity) in [(1, 1), (2, 1), (4, 2), (6, 3), (10, 4), (3, 20), (20, 20)] {
        let code = ReedSolomon::new(data, parity).unwrap();
        // The parity of an identity matrix is the code's own rows.
        let unit = |index| (0..data).map(|column| u8::from(column == index)).collect();
        let mut identity: Vec<Vec<u8>> = (0..data + parity).map(unit).collect();
        code.encode(&mut identity).unwrap();

        let mut fragments: Vec<_> = (0..data + parity).map(|_| random_bytes(1001, random)).collect();
        code.encode(&mut fragments).unwrap();
        let sources: Vec<_> = fragments[..data].iter().map(Vec::as_slice).collect();
        check_kernels(&identity[data..], &sources, &fragments[data..], random);
    }
}

/// `gf2p8affineqb` on one byte with no constant, as the processor manuals define it.
fn affine(bit_matrix: u64, byte: u8) -> u8 {
    let parity = |bit: usize| (bit_matrix.to_le_bytes()[7 - bit] & byte).count_ones() as u8 & 1;
    (0..8).fold(0, |result, bit| result | (parity(bit) << bit))
}

#[test]
fn bit_matrices_multiply_on_a_model_of_gfni() {
    assert_eq!(Factor::of(1).bit_matrix, 0x0102_0408_1020_4080, "the instruction's identity");
    for coefficient in 0..=255 {
        for byte in 0..=255 {
            assert_eq!(affine(Factor::of(coefficient).bit_matrix, byte), mul(coefficient, byte));
        }
    }
}

#[test]
fn zeros_and_ones_read_only_the_sources_they_use() {
    let matrix = Matrix::new(Kernel::best(), &[vec![1, 0, 1], vec![0, 1, 0], vec![0, 0, 0]]);
    assert!(matches!(matrix.plan, Plan::Sums(rows) if rows == [vec![0, 2], vec![1], vec![]]));
}

#[test]
fn no_rows_is_no_work() {
    for kernel in Kernel::available() {
        Matrix::new(kernel, &[]).apply(&[], &mut []);
        Matrix::new(kernel, &[]).apply(&[&[1, 2], &[3, 4]], &mut []);
    }
}

#[test]
fn only_available_kernels_can_be_prepared() {
    let available = Kernel::available();
    assert_eq!(available.first(), Some(&Kernel::best()));
    assert_eq!(available.last(), Some(&Kernel::Portable));
    for kernel in Kernel::BEST_FIRST {
        let prepared = catch_unwind(|| Matrix::new(kernel, &[vec![2]])).is_ok();
        assert_eq!(prepared, available.contains(&kernel), "{}", kernel.name());
    }
}

#[test]
fn arguments_that_do_not_fit_are_refused() {
    let is_refused = |rows: &[Vec<u8>], source_lengths: &[usize], target_lengths: &[usize]| {
        let outcome = catch_unwind(|| {
            let sources: Vec<_> = source_lengths.iter().map(|&length| &[0; 300][..length]).collect();
            let mut buffers: Vec<_> = target_lengths.iter().map(|&length| vec![0; length]).collect();
            let mut targets: Vec<_> = buffers.iter_mut().map(Vec::as_mut_slice).collect();
            Matrix::new(Kernel::best(), rows).apply(&sources, &mut targets);
        });
        outcome.is_err()
    };
    let rows = [vec![2, 3], vec![4, 5]];
    assert!(!is_refused(&rows, &[256, 256], &[256, 256]));
    assert!(is_refused(&rows, &[256], &[256, 256]));
    assert!(is_refused(&rows, &[256, 256], &[256]));
    assert!(is_refused(&rows, &[256, 257], &[256, 256]));
    assert!(is_refused(&rows, &[256, 256], &[256, 257]));
    assert!(is_refused(&[vec![2, 3], vec![4, 5, 6]], &[256, 256], &[256, 256]));
}

#[test]
fn matrix_can_be_shared_between_threads() {
    fn shareable<T: Send + Sync>() {}
    shareable::<Matrix>();
}
