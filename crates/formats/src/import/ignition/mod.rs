//! Ignition: tag exports from the Designer, and the files of an 8.3 gateway.

mod catalogue;
mod export;
mod gateway;
mod provider;
mod resolve;
mod resolved;
mod rule;
mod security;
mod stray;
mod tag;
mod write;

use catalogue::{Catalogue, TYPES};
pub use gateway::GatewayFile;
use gateway::Part;
pub(super) use gateway::of_one_provider;
use provider::Provider;
use resolve::Resolver;
use tag::{Kind, Tag};
use tagward_core::Path;

use super::caseless::by_name;
use super::draft::Draft;
use super::report::{File, Report};

pub(super) fn import(files: &[File<'_>], draft: &mut Draft<'_>, report: &mut Report<'_>) {
    let mut plant = Plant {
        provider: Provider::named(draft.extras.provider.clone().unwrap_or_default()),
        catalogue: Catalogue::default(),
        tags: Vec::new(),
    };
    let (mut gateway_provider, mut placed) = (None, false);
    for file in files {
        match GatewayFile::of(file.name) {
            Some(place) => {
                plant.read_gateway_file(file, &place, report);
                gateway_provider = Some(place.provider);
            }
            None => placed |= plant.read_export(file, draft, report),
        }
    }
    if let (Some(name), false) = (gateway_provider, plant.provider.has_settings) {
        let message = format!(
            "`tag-provider/{name}/config.json` is not among the files, so the provider's own readOnly and permissions are not carried over"
        );
        report.warn(None, message);
    }
    if draft.extras.at.as_ref().is_some_and(|at| !at.is_root()) && !placed && !report.stopped() {
        report.error(
            None,
            "--at is for an exported folder or tag, but the paths in these files begin at the top of the provider",
        );
    }
    if report.stopped() {
        return;
    }
    let Plant { provider, catalogue, mut tags } = plant;
    if files.len() > 1 {
        join_folders(&mut tags);
    }
    let root = Tag { kind: Kind::Folder, children: tags, ..Tag::default() };
    let resolved = Resolver::run(&catalogue, &root, report);
    if let Err((spot, message)) = resolved.and_then(|resolved| write::write(&provider, &resolved, draft, report)) {
        report.error(spot, message);
    }
}

/// All that the files hold.
struct Plant<'a> {
    provider: Provider,
    catalogue: Catalogue<'a>,
    /// Those at the top of the provider.
    tags: Vec<Tag<'a>>,
}

impl<'a> Plant<'a> {
    /// The tags at the top of a file, and whether the file says that this is the top of the provider.
    fn top_tags(&mut self, file: &File<'a>, report: &mut Report<'_>) -> (Vec<Tag<'a>>, bool) {
        let (mut tags, mut is_top) = (Vec::new(), false);
        for tag in export::read(file, report) {
            is_top |= tag.kind == Kind::Provider;
            self.provider.open(tag, file, &mut tags, report);
        }
        is_top |= tags.iter().any(|tag| tag.name.eq_ignore_ascii_case(TYPES));
        (tags, is_top)
    }

    fn read_gateway_file(&mut self, file: &File<'a>, place: &GatewayFile, report: &mut Report<'_>) {
        let spot = file.spot(0);
        self.provider.set_name(&place.provider, spot, report);
        let mut tags = match place.part {
            Part::ProviderSettings => {
                if let Some(settings) = export::read_settings(file, &["settings"], report) {
                    self.provider.secure(&settings, report);
                    self.provider.has_settings = true;
                }
                return;
            }
            Part::Manifest => {
                // It matters only where it gives its folder some security, which then gets a warning.
                let settings = export::read_settings(file, &["attributes", "config"], report).unwrap_or_default();
                let Some((name, above)) = place.folders.split_last() else {
                    return self.provider.secure(&settings, report);
                };
                let folder = Tag { name: name.clone().into(), kind: Kind::Folder, partial: true, ..settings };
                Tag::in_folders(vec![folder], above, spot)
            }
            Part::Tags => Tag::in_folders(self.top_tags(file, report).0, &place.folders, spot),
            Part::Types => {
                let types = Tag::in_folders(self.top_tags(file, report).0, &place.folders, spot);
                Tag::in_folders(types, &[TYPES.to_owned()], spot)
            }
            Part::Other => return,
        };
        self.catalogue.gather(&mut tags, "", false, report);
        self.tags.append(&mut tags);
    }

    /// Returns whether the export is of a part of the provider, so that `--at` applies to it.
    fn read_export(&mut self, file: &File<'a>, draft: &Draft<'_>, report: &mut Report<'_>) -> bool {
        let (mut tags, is_top) = self.top_tags(file, report);
        if tags.is_empty() && !is_top && !report.stopped() {
            report.error(file.spot(0), "this export holds no tags");
        }
        self.catalogue.gather(&mut tags, "", false, report);
        let first = tags.iter().find(|tag| !is_top && tag.any(&|tag| tag.kind != Kind::Folder));
        let Some(Tag { spot, name, .. }) = first else {
            self.tags.append(&mut tags);
            return false;
        };
        let spot = *spot;
        let folders: Vec<_> =
            draft.extras.at.iter().flat_map(Path::segments).map(|it| it.as_str().to_owned()).collect();
        let from_gateway = gateway::is_tag_file(file.name) && file.text.trim_start().starts_with('[');
        match (&draft.extras.at, folders.first(), folders.last()) {
            (None, ..) if from_gateway => report.error(
                spot,
                "this is a file of an 8.3 gateway, whose directory is its tags' folder: give it with its path from `tag-definition`, or give --at FOLDER",
            ),
            (None, ..) => report.warn(spot, format!(
                "the file does not say which folder `{name}` was in, so it is put at the top. If it was in a folder, its tags are open at their real paths: give --at FOLDER, or --at / for the top"
            )),
            (_, Some(first), _) if first.starts_with('[') || folders.len() > gateway::MAX_FOLDERS => {
                report.error(None, "--at takes the folders below the provider, as in `Cheese/Line 1`");
            }
            (Some(at), Some(first), Some(last))
                if by_name(last, name).is_eq() || by_name(first, draft.options.namespace.as_str()).is_eq() =>
            {
                let root = &draft.root;
                report.warn(spot, format!("`{name}` is put at `{root}/{at}/{name}`: --at is the folder that it was in, without the namespace"));
            }
            _ => {}
        }
        self.tags.append(&mut Tag::in_folders(
            tags,
            folders.get(..folders.len().min(gateway::MAX_FOLDERS)).unwrap_or_default(),
            spot,
        ));
        true
    }
}

/// A folder may be in several files.
fn join_folders(tags: &mut Vec<Tag<'_>>) {
    tags.sort_by(|a, b| a.name.cmp(&b.name));
    tags.dedup_by(|later, first| {
        let same = later.name == first.name && (later.kind, first.kind) == (Kind::Folder, Kind::Folder);
        if same {
            first.children.append(&mut later.children);
            later.security.iter().for_each(|security| first.secure(security));
            (first.lock, first.partial) = (first.lock.max(later.lock), first.partial && later.partial);
        }
        same
    });
    tags.iter_mut().filter(|tag| tag.kind == Kind::Folder).for_each(|folder| join_folders(&mut folder.children));
}
