//! The UDT definitions of all the files, found by `typeId`.

use foldhash::HashMap;
use tagward_core::fold;

use super::tag::{Kind, Lock, Tag};
use crate::import::report::Report;

pub(super) const TYPES: &str = "_types_";

#[derive(Default)]
pub(super) struct Catalogue<'a> {
    pub(super) types: Vec<Definition<'a>>,
    by_path: HashMap<String, usize>,
    /// Whether any type limits who may read.
    limits_reading: bool,
}

pub(super) struct Definition<'a> {
    pub(super) path: String,
    pub(super) tag: Tag<'a>,
    /// It was in `_types_`, so its path is whole. A type that was exported alone has lost its folders.
    anchored: bool,
}

impl<'a> Catalogue<'a> {
    /// Takes the types out of `tags`.
    pub(super) fn gather(&mut self, tags: &mut Vec<Tag<'a>>, folder: &str, anchored: bool, report: &mut Report<'_>) {
        for mut tag in
            tags.extract_if(.., |tag| tag.kind == Kind::Type || tag.name.eq_ignore_ascii_case(TYPES) || anchored)
        {
            let path = format!("{folder}{}", tag.name);
            if tag.kind == Kind::Type {
                self.define(Definition { path, tag, anchored }, report);
            } else if matches!(tag.kind, Kind::Folder | Kind::Unstated) {
                let folder = if anchored { format!("{path}/") } else { String::new() };
                self.gather(&mut tag.children, &folder, true, report);
            } else {
                report.warn(tag.spot, format!("`{path}` is among the types but is not one, and is left out"));
            }
        }
        for tag in
            tags.iter_mut().filter(|tag| matches!(tag.kind, Kind::Folder | Kind::Unstated) && !tag.children.is_empty())
        {
            // Folders may have lost their own ancestors, so only the last few names can matter.
            let folder = folder.get(folder.ceil_char_boundary(folder.len().saturating_sub(1024))..).unwrap_or_default();
            let folder = if tag.name.is_empty() { folder.to_owned() } else { format!("{folder}{}/", tag.name) };
            self.gather(&mut tag.children, &folder, false, report);
        }
    }

    fn define(&mut self, new: Definition<'a>, report: &mut Report<'_>) {
        self.limits_reading |= new.tag.any(&Tag::limits_reading);
        let lock = self.lock_for_broken(&new.tag);
        let index = *self.by_path.entry(fold(&new.path).into_owned()).or_insert(self.types.len());
        match self.types.get_mut(index) {
            None => self.types.push(new),
            Some(first) if first.tag.same_as(&new.tag) => first.anchored &= new.anchored,
            Some(first) => {
                first.tag.lock = first.tag.lock.max(lock);
                report.warn(
                    new.tag.spot,
                    format!("the type `{}` is defined twice, differently: its instances are {lock}", new.path),
                );
            }
        }
    }

    /// The lock for the instances of a type that cannot be resolved: they stay readable only if that loses nothing.
    pub(super) fn lock_for_broken(&self, broken: &Tag<'_>) -> Lock {
        let by_other_types = broken.any(&|tag| tag.type_id.is_some()) && self.limits_reading;
        if by_other_types || broken.any(&Tag::limits_reading) { Lock::Closed } else { Lock::ViewOnly }
    }

    /// The index of a type, and whether it is certain to be the one that is meant.
    pub(super) fn find(&self, id: &str) -> Option<(usize, bool)> {
        let id = fold(id);
        // `[provider]_types_/Path` may be another provider's.
        let local = id.strip_prefix('[').and_then(|rest| rest.split_once(']')).map_or(&*id, |(_, path)| path);
        let path = local.strip_prefix("_types_/").unwrap_or(local);
        if let Some(index) = self.by_path.get(path) {
            return Some((*index, local.len() == id.len()));
        }
        let mut endings = path.match_indices('/').take(64).filter_map(|(at, _)| self.by_path.get(path.get(at + 1..)?));
        endings.find(|index| self.types.get(**index).is_some_and(|known| !known.anchored)).map(|index| (*index, false))
    }
}
