//! The route table.

mod audit;
mod authzen;
mod decisions;
mod gateways;
mod generations;
mod review;
mod sessions;
mod status;

use super::route::Route;

pub(super) fn all() -> Vec<Route> {
    [
        sessions::routes(),
        decisions::routes(),
        gateways::routes(),
        authzen::routes(),
        generations::routes(),
        review::routes(),
        audit::routes(),
        status::routes(),
    ]
    .into_iter()
    .flatten()
    .collect()
}
