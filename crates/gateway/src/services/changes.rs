//! The one way by which anything that changes the plant reaches the upstream, and Write, its simplest user.

use std::fmt::{self, Display};

use opcua::types::{AttributeId, BinaryDecodable, BinaryEncodable, NodeId, StatusCode, Variant, WriteValue};
use tagward_client::{PendingWrite, Scope};

use super::{Caller, Services};
use crate::{
    access::{Access, Judgement, value_text},
    upstream::{Failure, Link, Service},
    wire::{Encoder, Result, holds_structure},
};

/// One operation of a Write, a Call or a HistoryUpdate.
pub(super) trait Change {
    const SERVICE: Service;
    type Sent: BinaryEncodable;
    type Outcome: BinaryDecodable;

    /// The nodes that it names.
    fn nodes(&self) -> Vec<&NodeId>;
    /// The decision, and the nodes on whose paths that rests.
    fn judge<'a>(&mut self, access: &'a Access) -> Result<(Judgement<'a>, Vec<NodeId>)>;
    /// Its value or arguments, for the audit trail.
    fn describe(&self, scope: &Scope) -> impl Display;
    /// See [`holds_structure`].
    fn holds_structure(&self) -> bool;
    fn into_sent(self) -> Self::Sent;
    fn status(outcome: &Self::Outcome) -> StatusCode;
}

/// The last two segments of a scope, by which a secret is recognised: `Password/Value`, `Login/Pin`.
pub(super) fn name_of(scope: &Scope) -> String {
    let Some(path) = scope.path() else { return scope.to_string() };
    path.segments().skip(path.depth().saturating_sub(2)).map(|it| it.as_str()).collect::<Vec<_>>().join("/")
}

impl Services {
    /// Decides, records and sends each change, in order and at most once.
    pub(super) async fn change<C: Change>(&self, caller: &Caller, changes: Vec<Result<C>>) -> Vec<Result<C::Outcome>> {
        let count = changes.len();
        let decided = self.decide_changes(caller, changes).await;
        match decided {
            Ok((access, decided)) => send(&access.space.link, decided).await,
            Err(status) => (0..count).map(|_| Err(status)).collect(),
        }
    }

    /// Only what would be allowed has its path checked with the upstream. Then it is decided again, on the result.
    async fn decide_changes<C: Change>(
        &self,
        caller: &Caller,
        mut changes: Vec<Result<C>>,
    ) -> Result<(Access, Vec<Result<(C, PendingWrite)>>)> {
        let named: Vec<&NodeId> = changes.iter().flatten().flat_map(C::nodes).collect();
        let (access, mut to_check) = (self.access_to_read(caller, &named).await?, Vec::new());
        for slot in &mut changes {
            let Ok(change) = slot else { continue };
            match change.judge(&access) {
                Ok((judgement, nodes)) if judgement.reason.allows() => to_check.extend(nodes),
                Ok((refusal, _)) => {
                    let recorded = access.record_change(&refusal, change.describe(&refusal.scope));
                    *slot = Err(recorded.err().unwrap_or(StatusCode::BadUserAccessDenied));
                }
                Err(status) => *slot = Err(status),
            }
        }

        let space = self.upstream.space_to_change(&to_check.iter().collect::<Vec<_>>()).await?;
        let access = Access::new(&caller.session, space);
        let decide = |change: Result<C>| {
            let mut change = change?;
            let (judgement, _) = change.judge(&access)?;
            let pending = access.record_change(&judgement, change.describe(&judgement.scope))?;
            Ok((change, pending))
        };
        let decided = changes.into_iter().map(decide).collect();
        Ok((access, decided))
    }

    pub(super) async fn write(&self, caller: &Caller, writes: Vec<WriteValue>) -> Vec<StatusCode> {
        let outcomes = self.change(caller, writes.into_iter().map(Ok).collect()).await;
        outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(|status| status)).collect()
    }
}

/// Sends what was allowed, and completes each record with the upstream's status.
pub(super) async fn send<C: Change>(link: &Link, decided: Vec<Result<(C, PendingWrite)>>) -> Vec<Result<C::Outcome>> {
    let (mut records, mut batch, mut answers) = (Vec::with_capacity(decided.len()), Vec::new(), Vec::new());
    for decision in decided {
        let ends_batch = decision.as_ref().is_ok_and(|(change, _)| change.holds_structure());
        records.push(decision.map(|(change, pending)| {
            batch.push(change.into_sent());
            pending
        }));
        if ends_batch {
            answers.extend(link.operations(C::SERVICE, Encoder::new(), &std::mem::take(&mut batch)).await);
        }
    }
    answers.extend(link.operations(C::SERVICE, Encoder::new(), &batch).await);

    let mut answers = answers.into_iter();
    let finish = |record: Result<PendingWrite>| {
        let pending = record?;
        let answer = answers.next().unwrap_or(Err(Failure::InDoubt(StatusCode::BadUnknownResponse)));
        match &answer {
            Ok(outcome) => pending.finish(C::status(outcome).bits()),
            Err(Failure::NotSent(status) | Failure::Refused(status)) => pending.finish(status.bits()),
            // It may have happened. The record stays without a status.
            Err(Failure::InDoubt(_)) => {}
        }
        answer.map_err(Failure::status)
    };
    records.into_iter().map(finish).collect()
}

impl Change for WriteValue {
    const SERVICE: Service = Service::WRITE;
    type Sent = Self;
    type Outcome = StatusCode;

    fn nodes(&self) -> Vec<&NodeId> {
        vec![&self.node_id]
    }

    fn judge<'a>(&mut self, access: &'a Access) -> Result<(Judgement<'a>, Vec<NodeId>)> {
        Ok((access.judge_write(&self.node_id, self.attribute_id)?, vec![self.node_id.clone()]))
    }

    fn describe(&self, scope: &Scope) -> impl Display {
        let value = value_text(&name_of(scope), self.value.value.as_ref().unwrap_or(&Variant::Empty));
        fmt::from_fn(move |f| {
            match AttributeId::from_u32(self.attribute_id) {
                Ok(AttributeId::Value) => {}
                Ok(attribute) => write!(f, "{attribute:?} = ")?,
                Err(_) => write!(f, "attribute {} = ", self.attribute_id)?,
            }
            if self.index_range.has_range() {
                write!(f, "[{}] = ", self.index_range)?;
            }
            write!(f, "{value}")?;
            self.value.status.filter(|status| status.bits() != 0).map_or(Ok(()), |status| write!(f, " ({status})"))
        })
    }

    fn holds_structure(&self) -> bool {
        self.value.value.as_ref().is_some_and(holds_structure)
    }

    fn into_sent(self) -> Self {
        self
    }

    fn status(outcome: &StatusCode) -> StatusCode {
        *outcome
    }
}
