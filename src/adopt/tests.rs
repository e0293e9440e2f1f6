//! What may happen between the steps of a move. The destination is a plain directory.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::OFlags;

use super::error::Reason;
use super::handle::{Handle, identity};
use super::transfer::{Transfer, Wanted};
use super::trees::{Name, Source, Trees};
use super::{Notes, Survey, directories};

/// A child that another test has just forked has this test's files open until it runs its program.
pub fn retry_while_in_use<T>(mut attempt: impl FnMut() -> Result<T, Reason>) -> T {
    let deadline = Instant::now() + Duration::from_secs(10);
    loop {
        match attempt() {
            Err(Reason::InUse) if Instant::now() < deadline => std::thread::yield_now(),
            outcome => return outcome.unwrap(),
        }
    }
}

/// Has `source/file` and an empty `pool`.
struct Scene {
    top: tempfile::TempDir,
    trees: Trees,
}

impl Scene {
    fn new() -> Self {
        let top = tempfile::tempdir().unwrap();
        let [source, destination] = ["source", "pool"].map(|name| {
            fs::create_dir(top.path().join(name)).unwrap();
            Handle::top(&top.path().join(name)).unwrap()
        });
        fs::write(top.path().join("source/file"), "first").unwrap();
        let device_number = source.0.metadata().unwrap().dev();
        let sources = vec![Source { path: "source".into(), top: source, device_number, volume: 0 }];
        let (protected, barred, conflicts) = Default::default();
        let trees = Trees { destination, copy_flags: OFlags::empty(), sources, protected, barred, conflicts };
        Self { top, trees }
    }

    /// Adds an empty source after the others.
    fn add_source(&mut self, name: &str) {
        fs::create_dir(self.path(name)).unwrap();
        let top = Handle::top(&self.path(name)).unwrap();
        let device_number = top.0.metadata().unwrap().dev();
        self.trees.sources.push(Source { path: name.into(), top, device_number, volume: 0 });
    }

    /// The paths that a dry run lists as staying.
    fn survey(&mut self) -> Vec<PathBuf> {
        Survey::take(&mut self.trees, &mut drop).problems.listed.into_iter().map(|(path, _)| path).collect()
    }

    fn path(&self, path: &str) -> PathBuf {
        self.top.path().join(path)
    }

    fn wanted(&self, names: &[&str]) -> Wanted {
        let found = self.path("source").join(names[0]).symlink_metadata().unwrap();
        let names = names.iter().map(|name| Name { source: 0, path: name.into() }).collect();
        Wanted { identity: identity(&found), links: found.nlink(), names }
    }

    fn staged(&self, names: &[&str]) -> Transfer<'_> {
        retry_while_in_use(|| Transfer::stage(&self.trees, &self.wanted(names), &mut drop))
    }

    fn published(&self, names: &[&str]) -> Transfer<'_> {
        let mut transfer = self.staged(names);
        transfer.publish().unwrap();
        transfer
    }

    /// What the source and the pool have under a name. Nothing is the empty text.
    fn texts(&self, name: &str) -> [String; 2] {
        ["source", "pool"].map(|tree| fs::read_to_string(self.path(tree).join(name)).unwrap_or_default())
    }

    fn append(&self, path: &str) {
        File::options().append(true).open(self.path(path)).unwrap().write_all(b" more").unwrap();
    }
}

#[test]
fn a_file_that_changes_after_it_was_copied_stays_and_leaves_no_copy() {
    let scene = Scene::new();
    let mut transfer = scene.staged(&["file"]);
    scene.append("source/file");
    assert!(matches!(transfer.publish(), Err(Reason::Changed)));
    assert_eq!(scene.texts("file"), ["first more", ""]);

    let transfer = scene.published(&["file"]);
    scene.append("source/file");
    assert!(transfer.finish().is_err());
    assert_eq!(scene.texts("file"), ["first more more", ""]);
}

#[test]
fn a_file_that_is_replaced_or_opened_for_writing_at_the_last_moment_stays() {
    let scene = Scene::new();
    let transfer = scene.published(&["file"]);
    fs::write(scene.path("saved"), "second").unwrap();
    fs::rename(scene.path("saved"), scene.path("source/file")).unwrap();
    assert!(matches!(transfer.finish(), Err(Reason::Changed)));
    assert_eq!(scene.texts("file"), ["second", ""]);

    let transfer = scene.published(&["file"]);
    let _writer = File::options().write(true).open(scene.path("source/file")).unwrap();
    assert!(matches!(transfer.finish(), Err(Reason::InUse)));
    assert_eq!(scene.texts("file"), ["second", ""]);
}

#[test]
fn a_copy_is_not_taken_back_once_it_may_be_the_only_one() {
    let scene = Scene::new();
    let transfer = scene.published(&["file"]);
    fs::remove_file(scene.path("source/file")).unwrap();
    assert!(transfer.finish().is_err());
    assert_eq!(scene.texts("file"), ["", "first"]);

    let scene = Scene::new();
    let transfer = scene.published(&["file"]);
    ["source/file", "pool/file", "pool/file"].iter().for_each(|path| scene.append(path));
    assert!(transfer.finish().is_err());
    assert_eq!(scene.texts("file"), ["first more", "first more more"]);
}

#[test]
fn an_original_stays_if_its_copy_has_gone_or_its_name_has_been_taken() {
    let scene = Scene::new();
    let transfer = scene.published(&["file"]);
    fs::remove_file(scene.path("pool/file")).unwrap();
    assert!(transfer.finish().is_err());

    let mut transfer = scene.staged(&["file"]);
    fs::write(scene.path("pool/file"), "other").unwrap();
    assert!(matches!(transfer.publish(), Err(Reason::Conflict)));
    assert_eq!(scene.texts("file"), ["first", "other"]);
}

#[test]
fn a_file_in_the_pool_that_differs_only_in_its_bytes_is_a_conflict() {
    let scene = Scene::new();
    drop(scene.published(&["file"]));
    let copy = File::options().write(true).open(scene.path("pool/file")).unwrap();
    let modified = copy.metadata().unwrap().modified().unwrap();
    copy.write_all_at(b"F", 0).and_then(|()| copy.set_modified(modified)).unwrap();
    assert!(matches!(scene.staged(&["file"]).publish(), Err(Reason::Conflict)));
    assert_eq!(scene.texts("file"), ["first", "First"]);
}

#[test]
fn hard_links_are_kept_after_a_kill_between_any_two_names() {
    for (undone, left) in
        [("pool/file", &["file", "link"][..]), ("pool/link", &["file", "link"]), ("source/file", &["link"])]
    {
        let scene = Scene::new();
        fs::hard_link(scene.path("source/file"), scene.path("source/link")).unwrap();
        drop(scene.published(&["file", "link"]));
        fs::remove_file(scene.path(undone)).unwrap();
        retry_while_in_use(|| scene.published(left).finish());
        assert_eq!([scene.texts("file"), scene.texts("link")], [["", "first"], ["", "first"]]);
        assert_eq!(scene.path("pool/file").metadata().unwrap().nlink(), 2);
    }
}

#[test]
fn a_symlink_in_place_of_a_directory_is_followed_in_neither_tree() {
    for tree in ["source", "pool"] {
        let scene = Scene::new();
        ["source/inner", "pool/inner"].iter().for_each(|path| fs::create_dir(scene.path(path)).unwrap());
        fs::rename(scene.path("source/file"), scene.path("source/inner/file")).unwrap();
        let wanted = scene.wanted(&["inner/file"]);
        fs::rename(scene.path(tree).join("inner"), scene.path("outside")).unwrap();
        symlink(scene.path("outside"), scene.path(tree).join("inner")).unwrap();
        assert!(matches!(Transfer::stage(&scene.trees, &wanted, &mut drop), Err(Reason::Failed(..))));
    }
}

#[test]
fn a_directory_gets_its_first_time_back_although_a_killed_run_has_changed_both() {
    let (scene, mut problems) = (Scene::new(), Notes::default());
    let time = SystemTime::UNIX_EPOCH - Duration::new(1000, 7);
    fs::create_dir(scene.path("source/inner")).unwrap();
    File::open(scene.path("source/inner")).unwrap().set_modified(time).unwrap();
    directories::make_all(&scene.trees, &mut problems);
    ["source/inner/new", "pool/inner/new"].iter().for_each(|path| fs::write(scene.path(path), "").unwrap());
    directories::make_all(&scene.trees, &mut problems);
    directories::restore_times(&scene.trees, &mut problems);
    assert_eq!((scene.path("pool/inner").metadata().unwrap().modified().unwrap(), problems.count), (time, 0));
}

#[test]
fn a_private_directory_is_not_merged_into_one_that_lets_more_users_in() {
    for (ours, theirs, is_barred) in [(0o700, 0o755, true), (0o750, 0o700, false), (0o755, 0o777, false)] {
        let scene = Scene::new();
        for (path, mode) in [("source/inner", ours), ("pool/inner", theirs)] {
            fs::create_dir(scene.path(path)).unwrap();
            fs::set_permissions(scene.path(path), PermissionsExt::from_mode(mode)).unwrap();
        }
        assert_eq!(directories::make_all(&scene.trees, &mut Notes::default()).len(), usize::from(is_barred));
    }
}

#[test]
fn of_different_files_at_one_path_the_one_that_a_dry_run_lists_stays_even_if_its_turn_comes_first() {
    let mut scene = Scene::new();
    scene.add_source("later");
    fs::write(scene.path("later/file"), "second").unwrap();
    assert_eq!(scene.survey(), [PathBuf::from("later/file")]);

    let identity = identity(&scene.path("later/file").metadata().unwrap());
    let later = Wanted { identity, links: 1, names: vec![Name { source: 1, path: "file".into() }] };
    assert!(matches!(Transfer::stage(&scene.trees, &later, &mut drop), Err(Reason::Conflict)));
    retry_while_in_use(|| scene.published(&["file"]).finish());
    assert_eq!(scene.texts("file"), ["", "first"]);
    assert_eq!(fs::read_to_string(scene.path("later/file")).unwrap(), "second");
}

#[test]
fn a_directory_that_a_dry_run_lists_does_not_take_the_path_of_an_earlier_sources_file() {
    let mut scene = Scene::new();
    scene.add_source("later");
    fs::create_dir(scene.path("later/file")).unwrap();
    assert_eq!(scene.survey(), [PathBuf::from("later/file")]);

    let barred = directories::make_all(&scene.trees, &mut Notes::default());
    assert_eq!(Vec::from_iter(barred), [Name { source: 1, path: "file".into() }]);
    retry_while_in_use(|| scene.published(&["file"]).finish());
    assert_eq!(scene.texts("file"), ["", "first"]);
}
