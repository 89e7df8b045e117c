//! Where a file lies in the configuration of an Ignition 8.3 gateway, whose directories are the tag folders.

use std::collections::{BTreeMap, BTreeSet};

use crate::import::caseless::by_name;
use crate::import::options::Source;
use crate::import::report::Flaw;

const TAGS: &str = "tag-definition";
const TYPES: &str = "tag-type-definition";
const SETTINGS: &str = "tag-provider";
/// No path of a policy is this deep, and it bounds the recursion over folders.
pub(super) const MAX_FOLDERS: usize = 128;

/// A file of an Ignition 8.3 gateway's tags, known by its path.
///
/// ```
/// use tagward_formats::import::GatewayFile;
///
/// let file = GatewayFile::of("core/ignition/tag-definition/dairy/Cheese/tags.json").ok_or("not a gateway's")?;
/// assert_eq!((file.tree(), file.provider()), ("core/ignition/", "dairy"));
/// assert!(file.holds_tags());
/// assert!(GatewayFile::of("exports/tags.json").is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct GatewayFile {
    tree: String,
    pub(super) provider: String,
    pub(super) part: Part,
    pub(super) folders: Vec<String>,
    name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Tags,
    Types,
    ProviderSettings,
    /// The file that lists a tag folder's other files, and holds the folder's own properties.
    Manifest,
    /// It says nothing about access.
    Other,
}

impl GatewayFile {
    /// The directories that hold a gateway's tags, its types and its providers' settings.
    pub const DIRECTORIES: &[&str] = &[TAGS, TYPES, SETTINGS];

    /// `None` unless `path` leads through one of the [`Self::DIRECTORIES`] and then a provider's directory.
    pub fn of(path: &str) -> Option<Self> {
        let parts: Vec<_> = path.split(['/', '\\']).collect();
        let starts =
            || (0..parts.len()).filter(|index| parts.get(*index).is_some_and(|it| Self::DIRECTORIES.contains(it)));
        // A directory above the gateway, or a tag folder, may have one of these names too.
        let after_ignition =
            |index: &usize| index.checked_sub(1).and_then(|above| parts.get(above)) == Some(&"ignition");
        let start = starts().find(after_ignition).or_else(|| starts().next())?;
        let (above, below) = parts.split_at_checked(start)?;
        let mut names: Vec<&str> = Vec::new();
        for part in below.iter().filter(|part| !matches!(**part, "" | ".")) {
            if *part == ".." { names.truncate(names.len().checked_sub(1)?) } else { names.push(part) }
        }
        let [directory, provider, folders @ .., name] = names.as_slice() else { return None };
        let is_manifest = matches!(*name, "unary-resource.json" | "resource.json");
        let part = match *directory {
            _ if !name.to_ascii_lowercase().ends_with(".json") => Part::Other,
            TAGS if is_manifest => Part::Manifest,
            _ if is_manifest => Part::Other,
            TAGS => Part::Tags,
            TYPES => Part::Types,
            SETTINGS => Part::ProviderSettings,
            _ => return None,
        };
        let folders = folders.iter().take(MAX_FOLDERS + 1).map(|folder| unescape(folder)).collect();
        let tree = above.iter().map(|part| format!("{part}/")).collect();
        Some(Self { tree, provider: unescape(provider), part, folders, name: (*name).to_owned() })
    }

    /// The beginning of the path, up to the one of the [`Self::DIRECTORIES`]. It is empty or ends with `/`.
    pub fn tree(&self) -> &str {
        &self.tree
    }

    /// The tag provider that the file belongs to.
    pub fn provider(&self) -> &str {
        &self.provider
    }

    /// Whether it holds tags or instances.
    pub fn holds_tags(&self) -> bool {
        self.part == Part::Tags
    }

    /// Whether it holds types or the provider's settings, which apply to tags in other files.
    pub fn applies_to_other_files(&self) -> bool {
        matches!(self.part, Part::Types | Part::ProviderSettings)
    }
}

/// Whether a path ends with a name that a gateway gives its files of tags.
pub(super) fn is_tag_file(path: &str) -> bool {
    matches!(path.rsplit(['/', '\\']).next(), Some("tags.json" | "udts.json"))
}

/// The gateway writes a character that a file name cannot hold, such as `:`, as `%3a`.
fn unescape(name: &str) -> String {
    let mut pieces = name.split('%');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |mut text, piece| {
        let code = piece.split_at_checked(2).and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest)));
        match code.filter(|(byte, _)| byte.is_ascii_punctuation() || *byte == b' ') {
            Some((byte, rest)) => text.extend([char::from(byte)].into_iter().chain(rest.chars())),
            None => text.extend(["%", piece]),
        }
        text
    })
}

/// Leaves out a gateway's files that are for another provider than the `wanted` or only one, or that do not matter.
pub(in crate::import) fn of_one_provider<'a>(
    sources: &[Source<'a>],
    wanted: Option<&str>,
) -> Result<Vec<Source<'a>>, Flaw> {
    let places: Vec<_> = sources.iter().map(|source| GatewayFile::of(source.name)).collect();
    let providers = |test: fn(&GatewayFile) -> bool| -> BTreeSet<_> {
        places.iter().flatten().filter(|file| test(file)).map(GatewayFile::provider).collect()
    };
    let (with_tags, all) = (providers(GatewayFile::holds_tags), providers(|file| file.part != Part::Other));
    let listed = |names: &BTreeSet<&str>| Vec::from_iter(names.iter().copied()).join("`, `");
    let candidates = if with_tags.is_empty() { &all } else { &with_tags };
    let chosen = match wanted {
        _ if all.is_empty() => "",
        Some(wanted) => all
            .get(wanted)
            .or_else(|| all.iter().find(|name| by_name(name, wanted).is_eq()))
            .ok_or_else(|| format!("the gateway has no provider `{wanted}`: it has `{}`", listed(&all)))?,
        None => candidates.first().filter(|_| candidates.len() == 1).ok_or_else(|| {
            format!("each provider needs a namespace of its own: choose among `{}` with --provider", listed(candidates))
        })?,
    };
    let (mut kept, mut seen) = (Vec::new(), BTreeMap::new());
    for (source, place) in sources.iter().zip(&places) {
        match place {
            Some(file) if file.provider != chosen || file.part == Part::Other => {}
            Some(file) if file.folders.len() > MAX_FOLDERS => {
                return Err(format!("{} is more than {MAX_FOLDERS} folders deep", source.name).into());
            }
            Some(file) => match seen.insert((file.part, &file.folders, &file.name), source.name) {
                Some(first) if file.part != Part::Manifest => {
                    return Err(format!(
                        "{first} and {} are the same file of the provider, and which one counts depends on the gateway's deployment mode: give only one",
                        source.name
                    )
                    .into());
                }
                _ => kept.push(*source),
            },
            None => kept.push(*source),
        }
    }
    Ok(kept)
}
