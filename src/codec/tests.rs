//! Each code decodes exactly what its margin promises, and its bytes never change.

use reed_solomon_erasure::galois_8::ReedSolomon;

use super::*;

fn codec(code: CodeType, scheme: &str) -> Codec {
    let scheme = scheme.parse().unwrap();
    code.check(scheme).unwrap();
    Codec::new(code, scheme, Kernel::best())
}

fn with_parity(codec: &Codec, mut fragments: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut parity = vec![vec![0; fragments[0].len()]; codec.scheme.parity()];
    codec.encode(
        &fragments.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    fragments.extend(parity);
    fragments.iter().cycle().take(codec.scheme.width()).cloned().collect()
}

pub fn encoded(codec: &Codec, random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    // An odd length takes both the vector loop and its tail.
    let mut data = vec![vec![0; 131]; codec.scheme.data()];
    data.iter_mut().for_each(|fragment| random.fill(fragment));
    with_parity(codec, data)
}

/// Makes every erased fragment again, if the code says that it can. Returns whether it did.
fn restores(codec: &Codec, whole: &[Vec<u8>], erased: Indexes) -> bool {
    let present = Indexes::below(whole.len()).minus(erased);
    let recipe = codec.recipe(present, erased);
    assert_eq!(recipe.is_some(), codec.can_decode(present), "{} without {erased:?}", codec.scheme);
    let Some(recipe) = recipe else { return false };
    assert!(recipe.sources.iter().all(|&source| present.contains(source)));
    let mut made = vec![vec![0xee; whole[0].len()]; erased.len()];
    recipe.apply(
        &recipe.sources.iter().map(|&source| &whole[source][..]).collect::<Vec<_>>(),
        &mut made.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    assert!(
        erased.iter().zip(made).all(|(index, made)| made == whole[index]),
        "{} without {erased:?}",
        codec.scheme
    );
    true
}

fn from_bits(bits: usize) -> Indexes {
    (0..32).filter(|index| bits >> index & 1 == 1).collect()
}

#[test]
fn small_schemes_decode_every_erasure_pattern_that_they_tolerate_and_no_other() {
    let mut random = fastrand::Rng::with_seed(1);
    let small = (1..=8).flat_map(|data| (1..=4).map(move |parity| (data, parity)));
    for (data, parity) in small.chain([(10, 4), (1, 7), (5, 7)]) {
        for code in [CodeType::RsVand, CodeType::RsCauchy] {
            let codec = codec(code, &format!("{data}+{parity}"));
            let whole = encoded(&codec, &mut random);
            for erased in (0..1 << whole.len()).map(from_bits) {
                assert_eq!(restores(&codec, &whole, erased), erased.len() <= parity);
            }
        }
    }
}

#[test]
fn large_schemes_decode_sampled_erasures_of_all_that_they_tolerate() {
    let mut random = fastrand::Rng::with_seed(2);
    for scheme in ["10+5", "12+6", "17+9", "3+20", "20+5", "20+20", "20+7", "10+4x3"] {
        let fits = |code: &CodeType| code.check(scheme.parse().unwrap()).is_ok();
        for codec in CodeType::ALL.into_iter().filter(fits).map(|code| codec(code, scheme)) {
            let (whole, tolerance) = (encoded(&codec, &mut random), codec.code.tolerance(codec.scheme));
            for _ in 0..500 {
                let erased = random.choose_multiple(0..whole.len(), tolerance).into_iter().collect();
                assert!(restores(&codec, &whole, erased));
            }
        }
    }
}

#[test]
fn the_margin_of_every_set_is_what_it_really_survives() {
    use CodeType::*;
    let cases =
        [(FlatXor3, "3+3"), (FlatXor3, "6+4"), (FlatXor3, "5+5"), (FlatXor4, "4+4"), (FlatXor4, "7+5")];
    for (code, scheme) in cases.into_iter().chain([(RsVand, "4+2x2"), (RsCauchy, "2+1x3")]) {
        let codec = codec(code, scheme);
        let (whole, tolerance) =
            (encoded(&codec, &mut fastrand::Rng::with_seed(3)), code.tolerance(codec.scheme));
        let all = Indexes::below(whole.len());
        // Smaller sets come first, so each margin follows from those with one index less.
        let mut margins: Vec<isize> = Vec::new();
        for bits in 0..1 << whole.len() {
            let present = from_bits(bits);
            let worst = present.iter().map(|lost| margins[bits ^ 1 << lost]).min();
            margins.push(if restores(&codec, &whole, all.minus(present)) { worst.unwrap() + 1 } else { -1 });
            assert_eq!(
                codec.margin(present).max(-1),
                margins[bits].min(tolerance as isize),
                "{code} {present:?}"
            );
        }
        assert_eq!(codec.margin(all), tolerance as isize);
    }
}

#[test]
fn an_xor_code_or_a_duplicate_repairs_from_fewer_fragments() {
    let max_read = |code, scheme| codec(code, scheme).repair_fragments();
    assert_eq!(max_read(CodeType::RsVand, "10+5"), 10);
    assert_eq!(max_read(CodeType::FlatXor3, "10+5"), 4);
    assert_eq!(max_read(CodeType::FlatXor4, "10+5"), 6);
    assert_eq!(max_read(CodeType::RsVand, "4+2x2"), 1);
}

#[test]
fn an_xor_scheme_that_would_lack_its_distance_is_refused_with_those_that_have_it() {
    let check =
        |code: CodeType, scheme: &str| code.check(scheme.parse().unwrap()).map_err(|error| error.to_string());
    assert_eq!(check(CodeType::FlatXor3, "15+6"), Ok(()));
    assert_eq!(check(CodeType::FlatXor4, "20+6"), Ok(()));
    let refusal = "flat_xor_hd_3 cannot have 4+2: it has schemes from 4+4 to 4+8";
    assert_eq!(check(CodeType::FlatXor3, "4+2"), Err(refusal.into()));
}

#[test]
fn rs_vand_matches_the_reference_library() {
    for (data, parity) in [(1, 1), (2, 1), (4, 2), (10, 4), (20, 20)] {
        let whole =
            encoded(&codec(CodeType::RsVand, &format!("{data}+{parity}")), &mut fastrand::Rng::with_seed(4));
        assert_eq!(ReedSolomon::new(data, parity).unwrap().verify(&whole), Ok(true));
    }
}

#[test]
fn every_kernel_gives_the_stored_vectors() {
    let from_hex = |text: &str| -> Vec<u8> {
        (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect()
    };
    let mut covered = std::collections::BTreeSet::new();
    for line in include_str!("vectors.txt").lines().filter(|line| !line.starts_with('#')) {
        let words: Vec<&str> = line.split(' ').collect();
        let (code, scheme): (CodeType, Scheme) = (words[0].parse().unwrap(), words[1].parse().unwrap());
        // Repeated, so that the vector loops see them too.
        let expected: Vec<_> = words[2..].iter().map(|fragment| from_hex(fragment).repeat(33)).collect();
        for kernel in Kernel::available() {
            let made = with_parity(&Codec::new(code, scheme, kernel), expected[..scheme.data()].to_vec());
            assert!(made == expected, "{code} {scheme} with {}", kernel.name());
        }
        covered.insert(code);
    }
    assert_eq!(covered, CodeType::ALL.into());
}
