//! Size limits for paths and policies.

use crate::{ParseError, Path, Scope};

/// How large paths and policies may be. Messages name each limit as the service's settings do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Segments in a path, the namespace included.
    pub path_depth: usize,
    /// Bytes in one segment.
    pub segment_bytes: usize,
    /// Rows in a policy.
    pub policy_rows: usize,
    /// Bytes in a policy document.
    pub policy_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { path_depth: 64, segment_bytes: 1024, policy_rows: 5_000_000, policy_bytes: 512 << 20 }
    }
}

impl Limits {
    /// No limits, for a policy that was already accepted, perhaps under higher limits.
    pub const NONE: Self =
        Self { path_depth: usize::MAX, segment_bytes: usize::MAX, policy_rows: usize::MAX, policy_bytes: usize::MAX };

    /// Whether a scope is within the limits. It is fast enough to call before each decision.
    #[inline]
    pub fn admits(&self, scope: &Scope) -> bool {
        let small = |path: &Path| path.depth() <= self.path_depth && path.stored_bytes() <= self.segment_bytes;
        scope.path().is_none_or(|path| small(path) || self.check_path(path).is_ok())
    }

    /// Refuses a path that is too deep, or that has too long a segment.
    pub fn check_path(&self, path: &Path) -> Result<(), ParseError> {
        let over = |what: String, name: &str, limit: usize| {
            Err(ParseError::new(format!("{what}, over the limit of {limit} (limits.{name})")))
        };
        if path.depth() > self.path_depth {
            return over(format!("the path's depth is {}", path.depth()), "path_depth", self.path_depth);
        }
        match path.segments().map(|segment| segment.as_str().len()).find(|length| *length > self.segment_bytes) {
            Some(length) => over(format!("a segment's length is {length} bytes"), "segment_bytes", self.segment_bytes),
            None => Ok(()),
        }
    }
}
