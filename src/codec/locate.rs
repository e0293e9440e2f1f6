//! Names the fragments that are wrong, by Berlekamp-Welch over GF(2^8).
//!
//! In a Reed-Solomon code, at each byte position fragment `i` is a fixed multiple of the value at
//! `x = i` of one polynomial of degree below k. Among n answers that locates up to (n - k) / 2 wrong
//! ones; an XOR code locates one. With more, the result is nearly always `Inconsistent`, but can be
//! a wrong name: callers confirm it before they blame.

use std::collections::BTreeSet;

use reed_solomon_erasure::galois_8::{div, exp, mul, mul_slice_xor};

use super::{Codec, Indexes};

/// A fragment index, and a run of its bytes. All runs have one length, and no index repeats.
pub type Answer<'a> = (u8, &'a [u8]);

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// All answers but those of these indexes agree. Empty when all do.
    Wrong(BTreeSet<u8>),
    /// The answers disagree, and too many are wrong to say which.
    Inconsistent,
}

impl Codec {
    pub fn locate_errors(&self, answers: &[Answer]) -> Verdict {
        if self.code.xor_degree().is_some() || self.scheme.duplication() > 1 {
            return self.locate_one_error(answers);
        }
        let max_wrong = answers.len().saturating_sub(self.scheme.data()) / 2;
        let mut wrong = BTreeSet::new();
        loop {
            let Some(position) = self.first_disagreement(answers, &wrong) else {
                return Verdict::Wrong(wrong);
            };
            let point = |&(index, bytes): &Answer| {
                (index, mul(bytes[position], self.code.scale(self.scheme, index.into())))
            };
            let (points, known) = (answers.iter().map(point).collect::<Vec<_>>(), wrong.len());
            wrong.extend(berlekamp_welch(self.scheme.data(), max_wrong, &points).unwrap_or_default());
            if wrong.len() == known || wrong.len() > max_wrong {
                return Verdict::Inconsistent;
            }
        }
    }

    /// Names the one answer without which the others agree, if exactly one answer is like that.
    fn locate_one_error(&self, answers: &[Answer]) -> Verdict {
        let agree_without = |wrong: &BTreeSet<u8>| self.first_disagreement(answers, wrong).is_none();
        if agree_without(&BTreeSet::new()) {
            return Verdict::Wrong(BTreeSet::new());
        }
        let mut cures = answers.iter().map(|(index, _)| BTreeSet::from([*index])).filter(agree_without);
        cures.next().filter(|_| cures.next().is_none()).map_or(Verdict::Inconsistent, Verdict::Wrong)
    }

    /// Recomputes each redundant answer from the independent ones, and compares the two.
    fn first_disagreement(&self, answers: &[Answer], left_out: &BTreeSet<u8>) -> Option<usize> {
        let trusted = answers.iter().map(|(index, _)| *index).filter(|index| !left_out.contains(index));
        let trusted: Indexes = trusted.map(usize::from).collect();
        let bytes_of = |wanted: usize| {
            answers.iter().find(|(index, _)| usize::from(*index) == wanted).map(|found| found.1)
        };
        let basis = self.span(trusted).sources.into_iter().collect();
        trusted.minus(basis).iter().find_map(|index| {
            let (recipe, given) = (self.recipe(basis, Indexes::default().with(index))?, bytes_of(index)?);
            let mut made = vec![0; given.len()];
            recipe.apply(
                &recipe.sources.iter().filter_map(|&source| bytes_of(source)).collect::<Vec<_>>(),
                &mut [&mut made],
            );
            made.iter().zip(given).position(|(made, given)| made != given)
        })
    }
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
    use crate::codec::{CodeType, Scheme};

    /// Calls `check` with the true liars, the bound and the verdict, for each count of erasures and
    /// of liars. A liar changes `changed_bytes` bytes.
    fn try_liars(changed_bytes: usize, check: impl Fn(BTreeSet<u8>, usize, Verdict)) {
        let mut random = fastrand::Rng::with_seed(4);
        let schemes = [(4, 2), (10, 4), (20, 20), (1, 2)];
        for (code, (data, parity)) in
            schemes.into_iter().flat_map(|scheme| [(CodeType::RsVand, scheme), (CodeType::RsCauchy, scheme)])
        {
            let scheme = Scheme::new(data, parity).unwrap();
            let codec = Codec::of(code, scheme);
            let whole = encoded(&codec, &mut random);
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
                check(liars, (parity - erased) / 2, codec.locate_errors(&answers));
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
    fn an_xor_code_and_a_duplicated_one_name_any_one_liar() {
        for (code, scheme) in
            [(CodeType::FlatXor3, "6+4"), (CodeType::FlatXor4, "10+5"), (CodeType::RsVand, "4+2x2")]
        {
            let codec = Codec::of(code, scheme.parse().unwrap());
            let whole = encoded(&codec, &mut fastrand::Rng::with_seed(5));
            for liar in 0..whole.len() {
                let mut given = whole.clone();
                given[liar][77] ^= 1;
                let answers: Vec<Answer> = (0..).zip(given.iter().map(Vec::as_slice)).collect();
                assert_eq!(codec.locate_errors(&answers), Verdict::Wrong([liar as u8].into()));
            }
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
