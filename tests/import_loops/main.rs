//! No modules of any crate in the repository import each other in a loop.
//!
//! A name counts as coming from the module that defines it, however it is re-exported. Sibling folders must not depend
//! on each other either, even through different files. Unit tests are left out. A method call is not an import, so a
//! dependency on an `impl` block in another file is not seen. `TAGWARD_SOURCE=FOLDER` checks another checkout.

#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing, reason = "a helper that fails, fails its test")]

mod graph;
mod modules;

use std::{
    env, fs,
    path::{Path, PathBuf},
};

/// Every `lib.rs` and `main.rs` below `folder`, outside hidden folders and build output.
fn crate_roots(folder: &Path) -> Vec<PathBuf> {
    let mut roots = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name == "lib.rs" || name == "main.rs" {
            roots.push(entry.path());
        } else if entry.file_type().unwrap().is_dir() && name != "target" && !name.starts_with('.') {
            roots.extend(crate_roots(&entry.path()));
        }
    }
    roots
}

#[test]
fn no_modules_import_each_other_in_a_loop() {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let repository = env::var_os("TAGWARD_SOURCE").map_or(repository.to_owned(), PathBuf::from);
    let roots: Vec<PathBuf> = ["crates", "tests"].iter().flat_map(|it| crate_roots(&repository.join(it))).collect();
    for name in ["core", "server", "gateway"] {
        assert!(
            roots.iter().any(|root| root.starts_with(repository.join("crates").join(name))),
            "{name} is not checked"
        );
    }
    let mut report = String::new();
    for root in &roots {
        for found in graph::loops(&modules::read_crate(root)) {
            report += &format!("\n{}: {found}", root.strip_prefix(&repository).unwrap().display());
        }
    }
    assert!(report.is_empty(), "modules import each other in a loop:{report}");
}

/// The loops of a crate with these files. The first file is its root.
fn loops_in(files: &[(&str, &str)]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let file = folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    graph::loops(&modules::read_crate(&folder.path().join(files[0].0)))
}

#[test]
fn a_loop_is_named_however_its_last_import_is_written() {
    let root = ("lib.rs", "mod a; mod b; pub use a::{A as Renamed}; pub use self::a::*; pub use b::B;");
    let a = ("a.rs", "use crate::B; pub struct A(B);");
    for text in [
        "use crate::{a::{self, A}};",
        "use crate::Renamed;",
        "use crate::A;",
        "use super::*; fn f(_: A) {}",
        "fn f() { use super::a::A; }",
        "fn f() { println!(\"{}\", crate::a::A::new()); }",
        "struct S { #[serde(default = \"crate::a::A::new\")] field: u8 }",
    ] {
        let found = loops_in(&[root, a, ("b/mod.rs", &format!("pub struct B; {text}"))]);
        assert_eq!(found.len(), 1, "{text}");
        assert!(
            found[0].starts_with("crate::a -> crate::b -> crate::a\n    crate::a uses B from crate::b\n"),
            "{found:?}"
        );
    }
}

#[test]
fn re_exports_comments_and_unit_tests_make_no_loop() {
    let root = ("lib.rs", "mod a; mod b; pub use a::A; pub(crate) use b::B; pub struct Shared;");
    let a = ("a.rs", "use crate::{B, Shared}; pub struct A(B, Shared);");
    let b = ("b.rs", "/// See [`crate::A`].\npub struct B; #[cfg(test)] mod tests { use crate::A; }");
    assert_eq!(loops_in(&[root, a, b]), [""; 0]);
}

#[test]
fn a_parent_with_code_of_its_own_can_be_in_a_loop() {
    let found =
        loops_in(&[("lib.rs", "mod a; pub use a::A; pub struct Top(A);"), ("a.rs", "use super::Top; pub struct A;")]);
    assert!(found[0].starts_with("crate -> crate::a -> crate\n"), "{found:?}");
}

#[test]
fn sibling_folders_are_in_a_loop_even_through_different_files() {
    let found = loops_in(&[
        ("lib.rs", "mod a { pub mod high; pub mod low; } mod b { pub mod high; pub mod low; }"),
        ("a/high.rs", "use crate::b::low::Low;"),
        ("a/low.rs", "pub struct Low;"),
        ("b/high.rs", "use crate::a::low::Low;"),
        ("b/low.rs", "pub struct Low;"),
    ]);
    let imports = "crate::a::high uses Low from crate::b::low\n    crate::b::high uses Low from crate::a::low";
    assert_eq!(found, [format!("crate::a -> crate::b -> crate::a\n    {imports}")]);
}
