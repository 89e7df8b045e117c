//! A request from someone who is signed in.

use std::sync::Arc;

use tagward_api::ClusterInfo;
use tagward_core::Name;

use super::{
    admission::Administrator,
    fields::{Fields, Link},
    guard::Secret,
    trees::{Index, Trees},
};
use crate::{
    error::{AccessError, RequestError, Result},
    state::AppState,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Section {
    Overview,
    Plant,
    Why,
    Changes,
    Sessions,
    Audit,
}

impl Section {
    pub(crate) const ALL: [Self; 6] =
        [Self::Overview, Self::Plant, Self::Why, Self::Changes, Self::Sessions, Self::Audit];

    pub(crate) const fn name_and_page(self) -> (&'static str, &'static str) {
        match self {
            Self::Overview => ("Overview", ""),
            Self::Plant => ("Plant", "/plant"),
            Self::Why => ("Why", "/why"),
            Self::Changes => ("Changes", "/changes"),
            Self::Sessions => ("Sessions", "/sessions"),
            Self::Audit => ("Audit", "/audit"),
        }
    }
}

pub(crate) struct Visit {
    pub(crate) state: Arc<AppState>,
    pub(super) trees: Arc<Trees>,
    pub(crate) who: Administrator,
    pub(crate) secret: Secret,
    pub(crate) section: Section,
    /// The query of a GET, or the form of a POST.
    pub(crate) fields: Fields,
    /// The clusters that they see.
    pub(crate) clusters: Vec<ClusterInfo>,
    /// The one that they asked for, or else the first. They may work on it.
    pub(crate) cluster: Option<Name>,
}

impl Visit {
    /// The cluster that a field names, which they must be allowed to see.
    pub(crate) fn covered(&self, field: &str) -> Result<Option<Name>> {
        match self.fields.parse::<Name>(field)? {
            Some(cluster) if !self.who.covers(&cluster) => Err(AccessError::WrongCluster(cluster).into()),
            cluster => Ok(cluster),
        }
    }

    /// The index of the generation that this replica enforces in the cluster.
    pub(crate) fn index(&self) -> Option<Arc<Index>> {
        Some(self.trees.index(self.state.policies.current(self.cluster.as_ref()?)?))
    }

    pub(crate) fn require_cluster(&self) -> Result<&Name> {
        Ok(self.cluster.as_ref().ok_or(RequestError::NotFound("no cluster is named"))?)
    }

    /// A link that stays in the cluster.
    pub(crate) fn link(&self, page: &str) -> Link {
        Link::to(page).with_any("cluster", self.cluster.as_ref())
    }
}
