//! The console's routes, and the state that they share. Who is signed in is kept in the store.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::{
    assets,
    context::Section,
    dispatch::dispatch_page,
    pages::{audit, changes, editor, overview, plant, sessions, why},
    sign_in,
    trees::Trees,
};
use crate::{
    http::route::{Route, get, post},
    settings::ConsoleSettings,
};

/// Anyone can try to sign in, so limit how much of the directory's capacity that can take from gateways.
const MAX_CONCURRENT_SIGN_INS: usize = 4;

pub(crate) fn routes(settings: &ConsoleSettings) -> Vec<Route> {
    if !settings.enabled {
        return Vec::new();
    }
    let (trees, sign_ins) = (Arc::new(Trees::default()), Arc::new(Semaphore::new(MAX_CONCURRENT_SIGN_INS)));
    /// A page for someone who is signed in.
    macro_rules! page {
        ($address:expr, $section:ident, $handler:path) => {{
            let trees = trees.clone();
            Route::open($address, move |state, request| {
                dispatch_page(state, trees.clone(), request, Section::$section, |it| Box::pin($handler(it)))
            })
        }};
    }
    vec![
        Route::open(get("/console/assets/{name}"), assets::serve),
        Route::open(get("/console/sign-in"), sign_in::show),
        Route::open(post("/console/sign-in"), move |state, request| sign_in::submit(state, sign_ins.clone(), request)),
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
