//! Browses nodes to the end, so that the upstream holds no continuation point once the call returns.

use opcua::types::{BrowseDescription, BrowseResult, ReferenceDescription, StatusCode, ViewDescription};

use super::{
    link::{Failure, Link},
    operations::Service,
};
use crate::wire::{Encoder, Result};

/// The references to ask for at once, for each node.
const PAGE: u32 = 1000;
/// The most references of one node. It also stops a server whose continuation points never end.
const MAX_REFERENCES: usize = 1_000_000;

type References = Result<Vec<ReferenceDescription>>;

impl Link {
    /// All references of each node, in order.
    pub(crate) async fn browse(&self, view: &ViewDescription, nodes: &[BrowseDescription]) -> Vec<References> {
        let mut results = Vec::with_capacity(nodes.len());
        for batch in nodes.chunks(self.batch_size(Service::BROWSE)) {
            let _turn = self.browsing.lock().await;
            for (node, mut references) in batch.iter().zip(self.browse_together(view, batch).await) {
                // The upstream had too few continuation points for the whole batch.
                let crowded = [StatusCode::BadNoContinuationPoints, StatusCode::BadContinuationPointInvalid];
                if batch.len() > 1 && references.as_ref().is_err_and(|status| crowded.contains(status)) {
                    let alone = self.browse_together(view, std::slice::from_ref(node)).await;
                    references = alone.into_iter().next().unwrap_or(references);
                }
                results.push(references);
            }
        }
        results
    }

    async fn browse_together(&self, view: &ViewDescription, nodes: &[BrowseDescription]) -> Vec<References> {
        let mut results: Vec<References> = vec![Ok(Vec::new()); nodes.len()];
        let mut open: Vec<&mut References> = results.iter_mut().collect();
        let mut pages: Vec<Result<BrowseResult, Failure>> =
            self.operations(Service::BROWSE, Encoder::new().put(view).put(&PAGE), nodes).await;
        for round in 0.. {
            let (mut points, mut abandoned, mut still_open) = (Vec::new(), Vec::new(), Vec::new());
            for (result, page) in open.into_iter().zip(pages) {
                match (page, &mut *result) {
                    (Ok(page), Ok(references)) if !page.status_code.is_bad() => {
                        references.extend(page.references.into_iter().flatten());
                        if page.continuation_point.is_null_or_empty() {
                            continue;
                        }
                        if references.len().max(round) > MAX_REFERENCES {
                            *result = Err(StatusCode::BadTooManyMatches);
                            abandoned.push(page.continuation_point);
                        } else {
                            points.push(page.continuation_point);
                            still_open.push(result);
                        }
                    }
                    (page, _) => *result = Err(page.map_or_else(Failure::status, |page| page.status_code)),
                }
            }
            self.operations::<BrowseResult>(Service::BROWSE_NEXT, Encoder::new().put(&true), &abandoned).await;
            if points.is_empty() {
                break;
            }
            (open, pages) =
                (still_open, self.operations(Service::BROWSE_NEXT, Encoder::new().put(&false), &points).await);
        }
        results
    }
}
