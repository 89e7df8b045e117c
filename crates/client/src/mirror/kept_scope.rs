//! A scope in a queued audit record: a copy of the caller's, or a reference to it where the caller shares it.

use std::{borrow::Borrow, sync::Arc};

use tagward_core::Scope;

pub(super) enum KeptScope {
    Copied(Scope),
    Shared(Arc<Scope>),
}

impl KeptScope {
    pub(super) fn into_scope(self) -> Scope {
        match self {
            Self::Copied(scope) => scope,
            Self::Shared(scope) => Arc::unwrap_or_clone(scope),
        }
    }
}

/// A form in which a caller holds a scope.
pub(super) trait Keep: Borrow<Scope> {
    fn keep(&self) -> KeptScope;
}

impl Keep for Scope {
    fn keep(&self) -> KeptScope {
        KeptScope::Copied(self.clone())
    }
}

impl Keep for Arc<Scope> {
    fn keep(&self) -> KeptScope {
        KeptScope::Shared(Arc::clone(self))
    }
}
