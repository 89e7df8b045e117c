//! A tag, folder or type as the files give it: only its name, its type and its security.

use std::borrow::Cow;
use std::fmt;
use std::rc::Rc;

use super::rule::Rule;
use super::security::Security;
use crate::import::report::Spot;
use crate::syntax::SyntaxError;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Kind {
    Provider,
    Folder,
    Type,
    Instance,
    Atomic,
    #[default]
    Unstated,
}

#[derive(Default)]
pub(super) struct Tag<'a> {
    pub(super) spot: Spot,
    pub(super) name: Cow<'a, str>,
    pub(super) kind: Kind,
    /// On an instance its type, on a type its parent. Never empty.
    pub(super) type_id: Option<Box<str>>,
    pub(super) security: Option<Rc<Security>>,
    /// It has a key that bears on access in a place that is not read.
    pub(super) lock: Lock,
    /// A folder that the files may hold only a part of.
    pub(super) partial: bool,
    pub(super) children: Vec<Tag<'a>>,
}

/// What is taken away from a tag, and all in it, because its security cannot be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lock {
    #[default]
    None,
    ViewOnly,
    Closed,
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "open",
            Self::ViewOnly => "ViewOnly",
            Self::Closed => "closed to everyone",
        })
    }
}

impl<'a> Tag<'a> {
    pub(super) fn limits_reading(&self) -> bool {
        self.lock == Lock::Closed || Rule::of(self.security.as_deref()).limits_reading()
    }

    /// Puts `tags` inside these folders, the outermost first.
    pub(super) fn in_folders(mut tags: Vec<Self>, folders: &[String], spot: Spot) -> Vec<Self> {
        for name in folders.iter().rev() {
            let name = name.clone().into();
            tags = vec![Self { spot, name, kind: Kind::Folder, partial: true, children: tags, ..Self::default() }];
        }
        tags
    }

    /// Whether this is true of the tag or of one inside it.
    pub(super) fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.children.iter().any(|child| child.any(test))
    }

    /// Whether two tags say the same, wherever they are written.
    pub(super) fn same_as(&self, other: &Self) -> bool {
        let Self { spot: _, name, kind, type_id, security, lock, partial: _, children } = self;
        (name, kind, type_id, security, lock)
            == (&other.name, &other.kind, &other.type_id, &other.security, &other.lock)
            && children.len() == other.children.len()
            && children.iter().zip(&other.children).all(|(own, other)| own.same_as(other))
    }

    pub(super) fn set_kind(&mut self, kind: &str, at: usize) -> Result<(), SyntaxError> {
        let kinds = [
            ("AtomicTag", Kind::Atomic),
            ("Folder", Kind::Folder),
            ("UdtInstance", Kind::Instance),
            ("UdtType", Kind::Type),
            ("Provider", Kind::Provider),
            ("Unknown", Kind::Unstated),
        ];
        let found = kinds.into_iter().find(|(name, _)| kind.trim().eq_ignore_ascii_case(name));
        let unknown = || {
            SyntaxError::new(at, format!("`{kind}` is not a tag type of Ignition 8: export the tags from 8.0 or later"))
        };
        self.kind = found.ok_or_else(unknown)?.1;
        Ok(())
    }

    pub(super) fn set_type(&mut self, id: &str) {
        self.type_id = Some(id.trim()).filter(|id| !id.is_empty()).map(Box::from);
    }

    pub(super) fn secure(&mut self, more: &Rc<Security>) {
        match &mut self.security {
            Some(security) => Rc::make_mut(security).add(more),
            None => self.security = Some(Rc::clone(more)),
        }
    }
}
