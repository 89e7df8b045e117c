//! The console: pages rendered on the server, for an administrator's browser.
//!
//! Its pages are not part of the interface, so `/openapi.json` leaves them out.

mod admission;
mod assets;
mod fields;
mod guard;
mod pages;
mod parts;
mod sign_in;
mod trees;
mod visit;

use tokio::sync::Semaphore;

use self::{
    pages::{audit, changes, editor, overview, plant, sessions, why},
    parts::frame::Section,
    visit::visited,
};
use crate::{
    http::route::{Route, get, post},
    settings::ConsoleSettings,
};

/// Anyone can try to sign in, so only this many passwords at once may take the directory's time from gateways.
const SIGN_INS_AT_ONCE: usize = 4;

/// What a replica keeps for the console. Who is signed in is in the store.
pub(crate) struct Console {
    trees: trees::Trees,
    sign_ins: Semaphore,
}

impl Default for Console {
    fn default() -> Self {
        Self { trees: trees::Trees::default(), sign_ins: Semaphore::new(SIGN_INS_AT_ONCE) }
    }
}

/// A page for someone who is signed in.
macro_rules! page {
    ($address:expr, $section:ident, $handler:path) => {
        Route::open($address, |service, request| {
            visited(service, request, Section::$section, |it| Box::pin($handler(it)))
        })
    };
}

pub(crate) fn routes(settings: &ConsoleSettings) -> Vec<Route> {
    if !settings.enabled {
        return Vec::new();
    }
    vec![
        Route::open(get("/console/assets/{name}"), assets::serve),
        Route::open(get("/console/sign-in"), sign_in::show),
        Route::open(post("/console/sign-in"), sign_in::submit),
        page!(post("/console/sign-out"), Overview, sign_in::sign_out),
        page!(get("/console"), Overview, overview::show),
        page!(get("/console/"), Overview, overview::show),
        page!(get("/console/plant"), Plant, plant::show),
        page!(get("/console/plant/children"), Plant, plant::children),
        page!(get("/console/plant/node"), Plant, plant::node),
        page!(get("/console/why"), Why, why::show),
        page!(get("/console/changes"), Changes, changes::history),
        page!(get("/console/changes/effect"), Changes, changes::compare),
        page!(get("/console/changes/document"), Changes, changes::download),
        page!(get("/console/changes/rollback"), Changes, changes::preview_rollback),
        page!(post("/console/changes/rollback"), Changes, changes::roll_back),
        page!(get("/console/changes/edit"), Changes, editor::open),
        page!(post("/console/changes/edit"), Changes, editor::submit),
        page!(get("/console/changes/token"), Changes, editor::token),
        page!(get("/console/sessions"), Sessions, sessions::show),
        page!(post("/console/sessions/close"), Sessions, sessions::close),
        page!(get("/console/audit"), Audit, audit::show),
    ]
}
