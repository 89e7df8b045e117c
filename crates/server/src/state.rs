//! The handles through which the routes and the console reach the parts of a replica.

use std::sync::Arc;

use crate::{
    admin::{AuditTrail, Doctor, Generations, Installer, Planner, Reviewer, SessionAdmin},
    authzen::{AuthZenEvaluator, AuthZenSearch},
    body::BodyReader,
    decisions::{Authorizer, BatchAuthorizer, Simulator},
    events::EventStreams,
    key_check::KeyChecker,
    mirrors::MirrorService,
    monitor::Monitor,
    policies::PolicyRegistry,
    resources::Resources,
    sessions::Sessions,
};

pub(crate) struct AppState {
    pub(crate) resources: Resources,
    pub(crate) request_bodies: BodyReader,
    pub(crate) policy_bodies: BodyReader,
    pub(crate) keys: KeyChecker,
    pub(crate) policies: Arc<PolicyRegistry>,
    pub(crate) sessions: Sessions,
    pub(crate) authorizer: Authorizer,
    pub(crate) batches: Arc<BatchAuthorizer>,
    pub(crate) simulator: Arc<Simulator>,
    pub(crate) events: EventStreams,
    pub(crate) mirrors: MirrorService,
    pub(crate) authzen: AuthZenEvaluator,
    pub(crate) authzen_search: AuthZenSearch,
    pub(crate) generations: Arc<Generations>,
    pub(crate) installer: Installer,
    pub(crate) planner: Planner,
    pub(crate) reviewer: Reviewer,
    pub(crate) session_admin: SessionAdmin,
    pub(crate) audit_trail: AuditTrail,
    pub(crate) doctor: Doctor,
    pub(crate) monitor: Arc<Monitor>,
}
