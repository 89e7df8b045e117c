//! A request from someone who is signed in, and the way to its page.

use std::sync::Arc;

use axum::{
    extract::Request,
    http::{Method, StatusCode},
    response::Response,
};
use futures_util::future::BoxFuture;
use maud::{Markup, html};
use tagward_api::{ClusterInfo, Code, Problem};
use tagward_core::{Name, Quoted};

use super::{
    admission::{self, Administrator},
    fields::{Fields, Link},
    guard::{self, Cookie, Secret},
    parts::{
        form,
        frame::{self, Section},
        marks,
    },
};
use crate::{
    http::reply::Reply,
    service::{Service, off_thread},
};

type Handler = fn(Arc<Visit>) -> BoxFuture<'static, Reply>;

pub(crate) struct Visit {
    pub(crate) service: Arc<Service>,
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

/// Runs a page's handler, but only for someone who is signed in, and for a POST only on a form of the console's own.
pub(crate) async fn visited(service: Arc<Service>, request: Request, section: Section, handler: Handler) -> Reply {
    let response = Box::pin(admit(service, request, section, handler)).await;
    Ok(guard::protected(response.unwrap_or_else(|problem| frame::closed(&problem))))
}

async fn admit(service: Arc<Service>, request: Request, section: Section, handler: Handler) -> Reply {
    let (parts, body) = request.into_parts();
    let posted = parts.method == Method::POST;
    if posted {
        guard::check_origin(&parts.headers)?;
    }
    admission::require_database(&service).await?;
    // Signing out must work while the directory is away.
    let changes = posted && parts.uri.path() != "/console/sign-out";
    let secret = Cookie::sign_in(&service.settings).read(&parts.headers);
    let who = match &secret {
        Some(secret) => admission::resume(&service, secret, changes).await?,
        None => None,
    };
    let Some((secret, who)) = secret.zip(who) else {
        if changes {
            return Err(Problem::new(Code::InvalidKey, "you are not signed in any more. Nothing was changed"));
        }
        let next = parts.uri.path_and_query().filter(|next| !posted && next.as_str() != "/console");
        return Ok(guard::redirect(&Link::to("/sign-in").with_any("next", next)));
    };

    // The body keeps its share of the memory until the page is made.
    let (fields, _body) = if posted {
        let is_policy = parts.uri.path() == "/console/changes/edit";
        let budget = if is_policy { &service.policy_bodies } else { &service.request_bodies };
        let body = budget.receive(body, service.settings.http.body_timeout).await?;
        let bytes = body.bytes.clone();
        let form = off_thread(move || Fields::read(&bytes)).await?;
        secret.check_token(&form)?;
        (form, Some(body))
    } else {
        (Fields::read(parts.uri.query().unwrap_or_default().as_bytes()), None)
    };

    let clusters = service.clusters(|cluster| who.covers(cluster));
    let cluster = clusters.first().map(|first| &first.name).or(who.limit().and_then(<[Name]>::first)).cloned();
    let mut visit = Visit { service: Arc::clone(&service), who, secret, section, fields, clusters, cluster };
    match visit.covered("cluster") {
        Ok(Some(asked)) => visit.cluster = Some(asked),
        Ok(None) if !changes => {}
        // A change never falls back on whichever cluster comes first.
        Ok(None) => visit.cluster = None,
        Err(problem) => return Ok(visit.failure(&problem)),
    }
    let visit = Arc::new(visit);
    Ok(handler(Arc::clone(&visit)).await.unwrap_or_else(|problem| visit.failure(&problem)))
}

impl Visit {
    /// The cluster that a field names, which they must be allowed to see.
    pub(crate) fn covered(&self, field: &str) -> Result<Option<Name>, Problem> {
        match self.fields.parse::<Name>(field)? {
            Some(cluster) if !self.who.covers(&cluster) => Err(Problem::new(
                Code::Forbidden,
                format!("the key is not for the cluster {}", Quoted(cluster.as_str())),
            )),
            cluster => Ok(cluster),
        }
    }

    pub(crate) fn require_cluster(&self) -> Result<&Name, Problem> {
        self.cluster.as_ref().ok_or_else(|| Problem::new(Code::NotFound, "no cluster is named"))
    }

    /// A link that stays in the cluster.
    pub(crate) fn link(&self, page: &str) -> Link {
        Link::to(page).with_any("cluster", self.cluster.as_ref())
    }

    /// What keeps a form in the cluster.
    pub(crate) fn in_cluster(&self) -> Markup {
        html! { @if let Some(cluster) = &self.cluster { (form::hidden("cluster", cluster)) } }
    }

    /// What every form that is posted must hold.
    pub(crate) fn signed(&self) -> Markup {
        html! { (form::hidden("token", self.secret.token())) (self.in_cluster()) }
    }

    pub(crate) fn page(&self, title: &str, body: &Markup) -> Reply {
        self.page_about(None, title, body)
    }

    /// A page with the status of the problem that it shows, if it shows one.
    pub(crate) fn page_about(&self, problem: Option<&Problem>, title: &str, body: &Markup) -> Reply {
        Ok(frame::inside(self, problem.map_or(StatusCode::OK, frame::status), title, body))
    }

    /// A page whose form stays in view, above its answer or above what is wrong with it.
    pub(crate) fn answer(&self, title: &str, top: &Markup, answer: Result<Markup, Problem>) -> Reply {
        match answer {
            Ok(answer) => self.page(title, &html! { (top) (answer) }),
            Err(problem) => self.page_about(Some(&problem), title, &html! { (top) (marks::problem(&problem)) }),
        }
    }

    fn failure(&self, problem: &Problem) -> Response {
        let body = html! { h1 { (problem.title) } (marks::problem(problem)) };
        frame::inside(self, frame::status(problem), &problem.title, &body)
    }
}
