//! Checks the boundaries that the compiler does not: the order of layers, who may use what, and how far a
//! type may spread.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A file that is part of the program, without its comments. Tests may use anything, as one may need a whole pool.
struct Source {
    /// The file's path, relative to `src/`.
    path: String,
    code: String,
}

/// Files that list their modules in order. A module may use only those that are listed after it.
const ORDERED: [&str; 3] = ["lib.rs", "fs/mod.rs", "fs/space/mod.rs"];

/// Each rule has its reason, some words, and the only places that may have them.
const CONFINED: &[(&str, &[&str], &[&str])] = &[
    (
        "every lock has a rank",
        &["parking_lot", "std::sync::Mutex", "std::sync::RwLock"],
        &["locks/", "stage/"],
    ),
    ("the mode is chosen once, at open", &["is_shared"], &[]),
    ("the mode is chosen once, at open", &["has_other_writers"], &["device/", "object/writers.rs"]),
    (
        "the mode is chosen once, at open",
        &["Embedded", "Postgres"],
        &[
            "meta/",
            "fs/parts.rs",
            "fs/data/journaled/mod.rs",
            "pool/open.rs",
            "pool/shared.rs",
            "admin/create.rs",
            "admin/engine.rs",
            "cli/",
        ],
    ),
    (
        "the mode is chosen once, at open",
        &["Journaled", "SoleMount"],
        &["fs/parts.rs", "fs/data/journaled/", "fs/data/mod.rs", "fs/coherence/"],
    ),
    (
        "rows change only in the namespace's transaction",
        &["KeyStore", "meta::Transaction", ".transact("],
        &["meta/", "fs/namespace/mod.rs", "fs/namespace/transaction.rs", "fs/parts.rs"],
    ),
    (
        "only a commit journals rows outside a transaction",
        &[".persist("],
        &["meta/", "fs/data/journaled/mod.rs"],
    ),
    ("the topology changes only under its lock", &[".set_topology("], &["meta/", "maintenance/topology.rs"]),
];

/// Each rule has its reason, some places, and words that they may not have.
const BARRED: &[(&str, &[&str], &[&str])] = &[
    (
        "fuse only translates, to the facade",
        &["fuse/"],
        &[
            "crate::admin",
            "crate::pool",
            "crate::maintenance",
            "crate::meta",
            "crate::object",
            "Parts",
            "::namespace",
            "::data",
            "::space",
            "::coherence",
        ],
    ),
    (
        "only maintenance and admin reach behind the facade",
        &["cli/", "control/"],
        &["fs::namespace", "fs::data", "fs::space", "fs::coherence"],
    ),
    (
        "the namespace knows nothing of devices",
        &["fs/namespace/"],
        &["crate::object", "crate::device", "crate::heal"],
    ),
    (
        "the scheduler runs all background work",
        &["fs/", "pool/", "admin/", "heal/"],
        &["thread::spawn", "thread::Builder", "clock::spawn"],
    ),
];

const MAX_FILES_OF_A_TYPE: usize = 4;

fn read_sources(directory: &Path, top: &Path, sources: &mut Vec<Source>) {
    for entry in std::fs::read_dir(directory).unwrap() {
        let file = entry.unwrap().path();
        let path = file.strip_prefix(top).unwrap().to_str().unwrap().to_string();
        if path == "simulation" || path == "layers.rs" || path.ends_with("tests.rs") {
            continue;
        }
        if file.is_dir() {
            read_sources(&file, top, sources);
        } else if path.ends_with(".rs") {
            let text = std::fs::read_to_string(file).unwrap();
            let code = text.split_inclusive('\n').filter(|line| !line.trim().starts_with("//")).collect();
            sources.push(Source { path, code });
        }
    }
}

fn sources() -> Vec<Source> {
    let (top, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    read_sources(&top, &top, &mut sources);
    sources
}

impl Source {
    fn lies_in(&self, places: &[&str]) -> bool {
        places.iter().any(|place| self.path.starts_with(place))
    }
}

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

/// The names that `code` takes from the module `depth` levels above it. `ancestor` is that module's path, such as
/// `crate::`.
fn named_in<'a>(code: &'a str, ancestor: &str, depth: usize) -> Vec<&'a str> {
    let ways_up = [ancestor.into(), "super::".repeat(depth)];
    ways_up.iter().flat_map(|way_up| code.split(way_up.as_str()).skip(1)).flat_map(heads).collect()
}

/// Each place where a module uses one that `list` declares before it. A name that `list` re-exports counts as its
/// module.
fn upward_uses(list: &Source, sources: &[Source]) -> Vec<String> {
    let directory = list.path.trim_end_matches("lib.rs").trim_end_matches("mod.rs");
    let modules = list.code.lines().filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod "));
    let order: Vec<_> = modules.map(first_word).collect();
    assert!(order.len() > 3, "{} lists only {order:?}", list.path);
    let level_of_module = |module: &str| order.iter().position(|listed| *listed == module);
    let level_of = |name: &str| {
        let mut exports = list.code.split("pub use ").skip(1).filter_map(|export| export.split_once("::"));
        let export = exports.find(|(_, names)| !name.is_empty() && heads(names).contains(&name));
        level_of_module(export.map_or(name, |(module, _)| module))
    };
    let (ancestor, mut upward) = (format!("crate::{}", directory.replace('/', "::")), Vec::new());
    for source in sources {
        let Some(rest) = source.path.strip_prefix(directory) else { continue };
        let Some(level) = level_of_module(first_word(rest)) else { continue };
        let depth = rest.split('/').count() - usize::from(rest.ends_with("mod.rs"));
        let above = named_in(&source.code, &ancestor, depth)
            .into_iter()
            .filter(|name| level_of(name).is_some_and(|used| used < level));
        upward.extend(above.map(|name| format!("{} uses {name}", source.path)));
    }
    upward
}

#[test]
fn no_module_uses_one_above_it() {
    let sources = sources();
    for path in ORDERED {
        let upward = upward_uses(sources.iter().find(|source| source.path == path).unwrap(), &sources);
        assert!(upward.is_empty(), "against the order in {path}: {upward:#?}");
    }
}

#[test]
fn each_boundary_is_crossed_only_where_it_may_be() {
    let (sources, mut breaches) = (sources(), Vec::new());
    let mut check = |reason: &str, words: &[&str], applies: &dyn Fn(&Source) -> bool| {
        for source in sources.iter().filter(|source| applies(source)) {
            let found = words.iter().filter(|word| source.code.contains(*word));
            breaches.extend(found.map(|word| format!("{} has {word}, but {reason}", source.path)));
        }
    };
    CONFINED
        .iter()
        .for_each(|(reason, words, places)| check(reason, words, &|source| !source.lies_in(places)));
    BARRED.iter().for_each(|(reason, places, words)| check(reason, words, &|source| source.lies_in(places)));
    assert!(breaches.is_empty(), "{breaches:#?}");
    let places = CONFINED.iter().flat_map(|rule| rule.2).chain(BARRED.iter().flat_map(|rule| rule.1));
    places
        .for_each(|place| assert!(sources.iter().any(|source| source.lies_in(&[place])), "{place} has gone"));
}

/// The type that a line such as `impl<T> Trait for Type<T> {` is about.
fn implemented_type(line: &str) -> Option<&str> {
    let rest = line.strip_prefix("impl").filter(|rest| rest.starts_with([' ', '<']))?;
    let after_generics = if rest.starts_with('<') { rest.split_once("> ")?.1 } else { rest };
    Some(first_word(rest.split_once(" for ").map_or(after_generics, |(_, name)| name)))
}

#[test]
fn the_methods_of_a_type_lie_in_few_files() {
    let (sources, mut files) = (sources(), BTreeMap::<_, BTreeSet<_>>::new());
    for source in &sources {
        for name in source.code.lines().filter_map(implemented_type) {
            // If several types have this name, the `impl` is taken to be for the one that is declared nearest.
            let declares = |source: &Source| {
                ["struct ", "enum "]
                    .iter()
                    .any(|kind| source.code.split(kind).skip(1).any(|rest| first_word(rest) == name))
            };
            let homes = sources.iter().filter(|other| declares(other));
            let shared_bytes = |other: &&Source| {
                other.path.bytes().zip(source.path.bytes()).take_while(|(a, b)| a == b).count()
            };
            let home = homes.max_by_key(shared_bytes).map(|home| &home.path);
            files.entry((name, home)).or_default().insert(&source.path);
        }
    }
    assert!(
        files.iter().any(|((name, _), files)| *name == "Filesystem" && files.len() > 1),
        "nothing was counted"
    );
    files.retain(|(_, home), files| home.is_some() && files.len() > MAX_FILES_OF_A_TYPE);
    assert!(files.is_empty(), "split these into parts that own their state: {files:#?}");
}

/// The fields of each public struct with this name.
fn fields_of<'a>(name: &str, sources: &'a [Source]) -> Vec<&'a str> {
    let between = |opening: String, closing: &'static str| {
        let declarations = sources.iter().filter_map(move |source| source.code.split_once(&opening));
        declarations.map(move |(_, rest)| rest.split_once(closing).unwrap().0)
    };
    between(format!("pub struct {name} {{"), "\n}")
        .chain(between(format!("pub struct {name}("), ");"))
        .collect()
}

#[test]
fn the_core_types_and_their_parts_have_no_public_field() {
    let sources = sources();
    let lists = ["Parts", "Maintenance"].map(|list| fields_of(list, &sources).concat());
    // The object store is of a lower layer, and a trait has no fields.
    let parts = lists.iter().flat_map(|list| list.split("Arc<").skip(1)).map(first_word);
    let parts = parts.filter(|name| !["ObjectStore", "dyn"].contains(name));
    for name in parts.chain(["Filesystem", "Pool", "Transaction<'a>"]) {
        let fields = fields_of(name, &sources);
        assert!(!fields.is_empty(), "{name} was not found");
        assert!(!fields.concat().contains("pub"), "{name} has a public field");
    }
}

#[test]
fn each_way_to_name_a_module_is_seen() {
    let code = "use crate::a::B; use crate::{c::{D, E},\n f}; crate::g::h(); super::super::i::J; super::k";
    let mut named = named_in(code, "crate::", 2);
    named.retain(|name| !name.is_empty());
    assert_eq!(named, ["a", "c", "f", "g", "i"]);
}

#[test]
fn an_upward_use_is_seen_through_a_re_export() {
    let source = |path: &str, code: &str| Source { path: path.into(), code: code.into() };
    let list = source("x/mod.rs", "mod a;\npub mod b;\nmod c;\nmod d;\npub use a::{A, B};\npub use d::D;");
    let sources = [source("x/b/inner.rs", "use crate::x::{B, D};"), source("x/c.rs", "use super::b::C;")];
    assert_eq!(upward_uses(&list, &sources), ["x/b/inner.rs uses B", "x/c.rs uses b"]);
}
