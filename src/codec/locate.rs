//! Names the fragments that are wrong, by Berlekamp-Welch over GF(2^8).
//!
//! At each byte position, fragment `i` holds the value at `x = i` of one polynomial of degree
//! below k. Among n answers that locates up to (n - k) / 2 wrong ones. With more, the result is
//! nearly always `Inconsistent`, but can be a wrong name: callers confirm it before they blame.

use std::collections::BTreeSet;

use reed_solomon_erasure::galois_8::{div, exp, mul, mul_slice_xor};

/// A fragment index, and a run of its bytes. All runs have one length, and no index repeats.
pub type Answer<'a> = (u8, &'a [u8]);

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// All but these agree. Empty when all do.
    Wrong(BTreeSet<u8>),
    /// They disagree, and too many are wrong to say which.
    Inconsistent,
}

pub fn locate_errors(data_fragments: usize, answers: &[Answer]) -> Verdict {
    let most_wrong = answers.len().saturating_sub(data_fragments) / 2;
    let mut wrong = BTreeSet::new();
    loop {
        let trusted: Vec<Answer> =
            answers.iter().filter(|(index, _)| !wrong.contains(index)).copied().collect();
        let Some(position) = first_disagreement(data_fragments, &trusted) else {
            return Verdict::Wrong(wrong);
        };
        let points: Vec<_> = answers.iter().map(|(index, bytes)| (*index, bytes[position])).collect();
        let known = wrong.len();
        wrong.extend(berlekamp_welch(data_fragments, most_wrong, &points).unwrap_or_default());
        if wrong.len() == known || wrong.len() > most_wrong {
            return Verdict::Inconsistent;
        }
    }
}

/// Interpolates from the first k answers, and compares with the others.
fn first_disagreement(data_fragments: usize, answers: &[Answer]) -> Option<usize> {
    let (basis, others) = answers.split_at_checked(data_fragments)?;
    others.iter().find_map(|&(x, bytes)| {
        let mut difference = bytes.to_vec();
        for &(at, basis_bytes) in basis {
            let rest = basis.iter().filter(|(other, _)| *other != at);
            let weight = rest.fold(1, |weight, &(other, _)| mul(weight, div(x ^ other, at ^ other)));
            mul_slice_xor(weight, basis_bytes, &mut difference);
        }
        difference.iter().position(|&byte| byte != 0)
    })
}

/// Finds Q of degree below k + e, and a monic E of degree e, with Q(x) = y E(x) at every point.
/// Then Q / E is the polynomial, and the points that are not on it are the wrong ones.
fn berlekamp_welch(k: usize, e: usize, points: &[(u8, u8)]) -> Option<Vec<u8>> {
    let equation = |&(x, y): &(u8, u8)| {
        (0..k + e).map(|power| exp(x, power)).chain((0..=e).map(|power| mul(y, exp(x, power)))).collect()
    };
    let mut product = solve(points.iter().map(equation).collect(), k + 2 * e)?;
    let mut locator = product.split_off(k + e);
    locator.push(1);

    let mut polynomial = vec![0; k];
    for power in (0..k).rev() {
        polynomial[power] = product[power + e];
        mul_slice_xor(polynomial[power], &locator, &mut product[power..=power + e]);
    }
    let value_at = |x| polynomial.iter().rev().fold(0, |sum, &coefficient| mul(sum, x) ^ coefficient);
    let divides = product.iter().all(|&remainder| remainder == 0);
    divides.then(|| points.iter().filter(|&&(x, y)| value_at(x) != y).map(|&(x, _)| x).collect())
}

/// Gauss-Jordan elimination. Each row ends in its right-hand side; free unknowns are zero.
fn solve(mut rows: Vec<Vec<u8>>, unknowns: usize) -> Option<Vec<u8>> {
    let mut pivot_columns = Vec::new();
    for column in 0..unknowns {
        let top = pivot_columns.len();
        let Some(found) = (top..rows.len()).find(|&row| rows[row][column] != 0) else { continue };
        rows.swap(top, found);
        let pivot: Vec<u8> = rows[top].iter().map(|&value| div(value, rows[top][column])).collect();
        rows.iter_mut().for_each(|row| mul_slice_xor(row[column], &pivot, row));
        rows[top] = pivot;
        pivot_columns.push(column);
    }
    let mut solution = vec![0; unknowns];
    pivot_columns.iter().zip(&rows).for_each(|(&column, row)| solution[column] = row[unknowns]);
    rows[pivot_columns.len()..].iter().all(|row| row[unknowns] == 0).then_some(solution)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::tests::encoded;
    use crate::codec::{CodeType, Codec, Scheme};

    /// Calls `check` with the true liars, the bound and the verdict, for each count of erasures and
    /// of liars. A liar changes `changed_bytes` bytes.
    fn try_liars(changed_bytes: usize, check: impl Fn(BTreeSet<u8>, usize, Verdict)) {
        let mut random = fastrand::Rng::with_seed(4);
        for (data, parity) in [(4, 2), (10, 4), (20, 20), (1, 2)] {
            let scheme = Scheme::new(data, parity).unwrap();
            let whole = encoded(&Codec::new(CodeType::RsVand, scheme), scheme, &mut random);
            let cases =
                (0..parity).flat_map(|erased| (0..=parity - erased).map(move |liars| (erased, liars)));
            for (erased, liars) in cases.cycle().take(1000) {
                let mut present: Vec<(u8, Vec<u8>)> = (0..).zip(whole.clone()).collect();
                random.shuffle(&mut present);
                present.truncate(scheme.width() - erased);
                for (_, bytes) in &mut present[..liars] {
                    for position in random.choose_multiple(0..bytes.len(), changed_bytes) {
                        bytes[position] ^= random.u8(1..);
                    }
                }
                let liars = present[..liars].iter().map(|(index, _)| *index).collect();
                random.shuffle(&mut present);
                let answers: Vec<Answer> =
                    present.iter().map(|(index, bytes)| (*index, &bytes[..])).collect();
                check(liars, (parity - erased) / 2, locate_errors(data, &answers));
            }
        }
    }

    #[test]
    fn liars_are_named_up_to_the_bound_with_any_erasures() {
        for changed_bytes in [1, 7, 131] {
            try_liars(changed_bytes, |liars, bound, verdict| {
                if liars.len() <= bound {
                    assert_eq!(verdict, Verdict::Wrong(liars));
                }
            });
        }
    }

    #[test]
    fn past_the_bound_the_answers_are_inconsistent_and_no_one_is_named() {
        try_liars(40, |liars, bound, verdict| {
            if liars.len() > bound {
                assert_eq!(verdict, Verdict::Inconsistent);
            }
        });
    }
}
