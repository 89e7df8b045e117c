//! What a page's handler knows about a request from a signed-in administrator.

use std::sync::Arc;

use tagward_api::ClusterInfo;
use tagward_core::Name;

use super::{
    authentication::Administrator,
    fields::{Fields, Link},
    security::Secret,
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

pub(crate) struct PageContext {
    pub(crate) state: Arc<AppState>,
    pub(super) trees: Arc<Trees>,
    pub(crate) who: Administrator,
    pub(crate) secret: Secret,
    pub(crate) section: Section,
    /// The query of a GET, or the form of a POST.
    pub(crate) fields: Fields,
    /// The clusters that the administrator may see.
    pub(crate) clusters: Vec<ClusterInfo>,
    /// The cluster that was asked for, or else the first one. The administrator is permitted to work on it.
    pub(crate) cluster: Option<Name>,
}

impl PageContext {
    /// The cluster that a field names. It is an error if the administrator may not see it.
    pub(crate) fn permitted_cluster(&self, field: &str) -> Result<Option<Name>> {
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

    /// A link to `page` in the current cluster.
    pub(crate) fn link(&self, page: &str) -> Link {
        Link::to(page).with_optional("cluster", self.cluster.as_ref())
    }
}
