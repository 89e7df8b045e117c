//! Reads AuthZEN's subject, action and resource as tagward's own terms.

use std::sync::LazyLock;

use tagward_api::authzen::{Action, Context, Entity, Request};
use tagward_core::{Operation, Path, Scope};

use crate::{
    error::{Error, Result},
    settings::LimitSettings,
};

/// A default is repeated for every item of a batch, so its size is limited.
const MAX_NAME_BYTES: usize = 4096;
const MAX_ZONES: usize = 512;

/// The resource id of a namespace itself. An empty id is refused, since it is more likely a mistake.
const TOP: &str = "/";

/// A request, with the defaults in place of what it leaves out.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    subject: Option<[Option<&'a str>; 2]>,
    action: Option<&'a Action>,
    resource: Option<[Option<&'a str>; 2]>,
    context: Option<&'a Context>,
}

fn missing(place: &str) -> Error {
    Error::malformed(place, "it is missing")
}

fn merged(entities: [&Option<Entity>; 2]) -> Option<[Option<&str>; 2]> {
    let given = || entities.into_iter().flatten();
    given().next().map(|_| [given().find_map(|it| it.r#type.as_deref()), given().find_map(|it| it.id.as_deref())])
}

fn kind<'a>(place: &str, entity: Option<[Option<&'a str>; 2]>) -> Result<&'a str> {
    let [kind, _] = entity.ok_or_else(|| missing(place))?;
    kind.ok_or_else(|| missing(&format!("{place}.type")))
}

fn whole<'a>(place: &str, entity: Option<[Option<&'a str>; 2]>) -> Result<(&'a str, &'a str)> {
    Ok((kind(place, entity)?, entity.and_then(|[_, id]| id).ok_or_else(|| missing(&format!("{place}.id")))?))
}

/// The resource id of a path below a namespace.
pub(super) fn resource_id(path: &Path) -> Option<String> {
    Path::from_segments(path.segments().skip(1).map(|segment| segment.as_str())).ok().map(|below| below.to_string())
}

impl<'a> Terms<'a> {
    pub(super) fn of(request: &'a Request, defaults: &'a Request) -> Self {
        Self {
            subject: merged([&request.subject, &defaults.subject]),
            action: request.action.as_ref().or(defaults.action.as_ref()),
            resource: merged([&request.resource, &defaults.resource]),
            context: request.context.as_ref().or(defaults.context.as_ref()),
        }
    }

    pub(super) fn subject_type(self) -> Result<&'a str> {
        kind("subject", self.subject)
    }

    /// Its type and id.
    pub(super) fn subject(self) -> Result<(&'a str, &'a str)> {
        let long = || Error::malformed("subject.id", format!("it is over {MAX_NAME_BYTES} bytes"));
        Some(whole("subject", self.subject)?).filter(|(_, id)| id.len() <= MAX_NAME_BYTES).ok_or_else(long)
    }

    /// None for an action that is no operation.
    pub(super) fn operation(self) -> Result<Option<Operation>> {
        let name = &self.action.ok_or_else(|| missing("action"))?.name;
        Ok(Operation::ALL.iter().copied().find(|operation| operation.as_str().eq_ignore_ascii_case(name)))
    }

    pub(super) fn namespace(self) -> Result<&'a str> {
        kind("resource", self.resource)
    }

    /// None for a resource that is malformed or over a limit.
    pub(super) fn scope(self, limits: &LimitSettings) -> Result<Option<Scope>> {
        let ((namespace, id), limits) = (whole("resource", self.resource)?, limits.for_policies());
        let longest = limits.path_depth.saturating_mul(limits.segment_bytes.saturating_mul(2).saturating_add(1));
        let path = || {
            let below: Path = id.parse().ok().filter(|below: &Path| !below.is_root() || id == TOP)?;
            Path::from_segments([namespace].into_iter().chain(below.segments().map(|segment| segment.as_str()))).ok()
        };
        let path = (namespace.len() + id.len() <= longest).then(path).flatten();
        Ok(path.map(Scope::from).filter(|scope| limits.admits(scope)))
    }

    pub(super) fn context(self, limits: &LimitSettings) -> Result<&'a Context> {
        static NONE: LazyLock<Context> = LazyLock::new(Context::default);
        let context = self.context.unwrap_or(&NONE);
        context.with.iter().try_for_each(|with| limits.check_scope("context.with", with))?;
        let zones = context.channel.as_ref().map_or(&[][..], |channel| &channel.zones);
        let names = zones.iter().chain(&context.cluster).map(|name| name.as_str());
        if zones.len() > MAX_ZONES
            || names.chain(context.with.iter().filter_map(Scope::id)).any(|it| it.len() > MAX_NAME_BYTES)
        {
            let rule = format!("it has over {MAX_ZONES} zones, or a name of over {MAX_NAME_BYTES} bytes");
            return Err(Error::malformed("context", rule));
        }
        Ok(context)
    }
}
