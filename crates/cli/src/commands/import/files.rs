//! Finds the files to import. For Ignition that includes the directories of an 8.3 gateway.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use tagward_formats::import::GatewayFile;

/// How far below a given directory a gateway's tags are looked for: `data/config/resources/core/ignition`, and some more.
const SEARCH_DEPTH: usize = 8;

/// The files of an Ignition import.
pub(super) struct IgnitionFiles {
    pub(super) paths: Vec<PathBuf>,
    /// Says which other files of the provider lie beside them, if any do.
    pub(super) warning: Option<String>,
}

fn place(path: &Path) -> Option<GatewayFile> {
    GatewayFile::of(&path.to_string_lossy())
}

/// Turns directories into their files. A file of a gateway brings its provider's settings and types with it, since
/// its tags would be open without them.
pub(super) fn for_ignition(given: &[PathBuf], provider: Option<&str>) -> anyhow::Result<IgnitionFiles> {
    let (mut paths, mut in_gateways) = (Vec::new(), BTreeSet::new());
    for path in given {
        // `tags.json` alone does not show the directories that it lies in.
        let full = full_path(path);
        if path.is_dir() {
            let mut found = Vec::new();
            collect(&full, 0, &mut found)?;
            if found.is_empty() {
                bail!(
                    "{} holds no `tag-definition` directory of an Ignition 8.3 gateway: name each export's file",
                    path.display()
                );
            }
            in_gateways.extend(found);
        } else if path.as_os_str() != "-" && place(&full).is_some() {
            in_gateways.insert(full);
        } else {
            paths.push(path.clone());
        }
    }
    let is_wanted = |file: &GatewayFile| {
        provider.is_none_or(|name| tagward_core::fold(name) == tagward_core::fold(file.provider()))
    };
    let places = in_gateways.iter().filter_map(|path| place(path)).filter(|file| is_wanted(file) && file.holds_tags());
    let trees: BTreeSet<_> = places.map(|file| (PathBuf::from(file.tree()), file.provider().to_owned())).collect();
    let mut left_out = BTreeSet::new();
    for (tree, provider) in trees {
        for (path, file) in files_around(&tree)?.into_iter().filter_map(|path| Some((path.clone(), place(&path)?))) {
            if file.provider() == provider && file.applies_to_other_files() && path.starts_with(&tree) {
                in_gateways.insert(path);
            } else if file.provider() == provider && (file.holds_tags() || file.applies_to_other_files()) {
                left_out.insert(path);
            }
        }
    }
    let left_out: Vec<_> = left_out.difference(&in_gateways).collect();
    let warning = left_out.first().map(|first| {
        format!(
            "the provider has {} that the import does not read, such as {}: what they restrict is open",
            crate::output::counted(left_out.len(), "more file"),
            shortened(first).display()
        )
    });
    paths.extend(in_gateways.iter().map(|path| shortened(path)));
    Ok(IgnitionFiles { paths, warning })
}

/// The absolute path, without `..`. A link to a file keeps its own name, as it does for the gateway.
fn full_path(path: &Path) -> PathBuf {
    let resolved = match (path.is_dir(), path.parent(), path.file_name()) {
        (false, Some(folder), Some(name)) => Path::new(".").join(folder).canonicalize().map(|folder| folder.join(name)),
        _ => path.canonicalize(),
    };
    resolved.unwrap_or_else(|_| path.to_owned())
}

/// The path from the working directory, if that still shows the file's place in its gateway.
fn shortened(path: &Path) -> PathBuf {
    let here = std::env::current_dir().unwrap_or_default();
    let above_tree = place(path).is_some_and(|file| Path::new(file.tree()).starts_with(&here));
    path.strip_prefix(here).ok().filter(|_| above_tree).unwrap_or(path).to_owned()
}

/// The files of a tree, and those of the gateway's other resource collections, such as `local` beside `core`.
fn files_around(tree: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let resources =
        tree.ancestors().nth(2).filter(|folder| folder.ends_with("resources") && tree.ends_with("ignition"));
    let mut found = Vec::new();
    match resources {
        Some(resources) => collect(resources, SEARCH_DEPTH - 2, &mut found)?,
        None => collect(tree, SEARCH_DEPTH, &mut found)?,
    }
    Ok(found)
}

/// Adds the gateway's JSON files that are in `folder` or below it.
fn collect(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    let is_tag_directory =
        |path: &Path| path.iter().any(|part| GatewayFile::DIRECTORIES.iter().any(|name| part == *name));
    let inside = is_tag_directory(folder);
    let entries = match std::fs::read_dir(folder) {
        // Other directories of an installation may be closed to this user.
        Err(_) if !inside && depth > 0 && !folder.ends_with("ignition") => return Ok(()),
        entries => entries.with_context(|| format!("cannot read {}", folder.display()))?,
    };
    for entry in entries {
        let entry = entry.with_context(|| format!("cannot read {}", folder.display()))?;
        let path = entry.path();
        let matters = is_tag_directory(&path);
        let hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if path.is_dir() && path.is_symlink() && matters {
            bail!("{} is a link to a directory, which is not followed: copy the directory there", path.display());
        } else if path.is_dir() && !path.is_symlink() && (matters || (depth < SEARCH_DEPTH && !hidden)) {
            collect(&path, depth + 1, found)?;
        } else if inside && !hidden && path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")) {
            if place(&path).is_none() || path.to_str().is_none() {
                bail!("{} is in no provider's directory, or its name is not UTF-8", path.display());
            }
            found.push(path);
        }
    }
    Ok(())
}
