//! Checks that each top module uses only those that `lib.rs` lists after it.

use std::path::{Path, PathBuf};

fn first_word(text: &str) -> &str {
    text.trim_start()
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .next()
        .unwrap_or_default()
}

/// The name at the start of a path, or of each path in braces.
fn heads(path: &str) -> Vec<&str> {
    let (mut heads, mut depth) = (vec![first_word(path)], 0);
    for (position, letter) in path.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (depth, letter) {
            (..=0, _) => break,
            (1, '{' | ',') => heads.push(first_word(&path[position + 1..])),
            _ => {}
        }
    }
    heads
}

/// What a module that lies `depth` below the crate's root names in that root.
fn named_in_root(code: &str, depth: usize) -> Vec<&str> {
    let ways_up = ["crate::".into(), "super::".repeat(depth)];
    ways_up.iter().flat_map(|way_up| code.split(way_up.as_str()).skip(1)).flat_map(heads).collect()
}

fn files_of(module: &Path) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(module) else {
        return Vec::from_iter(Some(module.with_extension("rs")).filter(|file| file.is_file()));
    };
    entries.flat_map(|entry| files_of(&entry.unwrap().path())).collect()
}

#[test]
fn no_module_uses_one_above_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let lines = include_str!("lib.rs").lines();
    let order: Vec<_> = lines.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')).collect();
    assert!(order.contains(&"cli"), "{order:?}");
    let mut upward = Vec::new();
    for (level, module) in order.iter().enumerate() {
        let files = files_of(&source.join(module));
        assert!(!files.is_empty(), "{module} has no file");
        // A test may need a whole pool.
        for file in files.iter().filter(|file| !file.ends_with("tests.rs")) {
            let name = file.strip_prefix(&source).unwrap();
            let depth = name.components().count() - usize::from(name.ends_with("mod.rs"));
            let text = std::fs::read_to_string(file).unwrap();
            let code: String =
                text.split_inclusive('\n').filter(|line| !line.trim().starts_with("//")).collect();
            let above = named_in_root(&code, depth).into_iter().filter(|used| order[..level].contains(used));
            upward.extend(above.map(|used| format!("{} uses {used}", name.display())));
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn each_way_to_name_a_module_is_seen() {
    let code = "use crate::a::B; use crate::{c::{D, E},\n f}; crate::g::h(); super::super::i::J; super::k";
    let mut named = named_in_root(code, 2);
    named.retain(|name| !name.is_empty());
    assert_eq!(named, ["a", "c", "f", "g", "i"]);
}
