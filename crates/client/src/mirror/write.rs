//! Decides a write or a call, and has its value and its outcome recorded in the audit trail.

use std::{fmt, sync::Arc};

use tagward_api::{AuthorizeRequest, SignedBy, WriteDetails};
use tagward_core::{Class, Operation, Question, Reason, Scope, Stamp};

use super::{
    session::Session,
    write_record::{Progress, WriteRecord},
};
use crate::Ruling;

/// A write, a call or another operation of class write, with its value.
#[derive(Debug, Clone)]
pub struct WriteRequest<'a> {
    operation: Operation,
    scope: &'a Scope,
    with: Option<&'a Scope>,
    value: String,
    checked: Reason,
}

impl<'a> WriteRequest<'a> {
    /// `value` is the value or the arguments, as the audit trail will show them. It must not hold a password.
    ///
    /// Formatting stops after 4,096 bytes, so a large array costs no more than a small one.
    pub fn new(operation: Operation, scope: &'a Scope, value: impl fmt::Display) -> Self {
        Self { operation, scope, with: None, value: WriteDetails::value_text(value), checked: Reason::Granted }
    }

    /// Adds a second scope, which must allow the operation too: the Object of a Call.
    #[must_use]
    pub fn with(self, with: &'a Scope) -> Self {
        Self { with: Some(with), ..self }
    }

    /// Adds the result of the gateway's own checks, such as those of other paths to the same node.
    ///
    /// If that is a refusal, it is the answer and is recorded. Otherwise the request is decided as usual, so this never
    /// allows more.
    #[must_use]
    pub fn checked(self, reason: Reason) -> Self {
        Self { checked: reason, ..self }
    }
}

impl Session {
    /// Decides as [`Session::authorize`] does, and records the decision with its value, whether allowed or refused.
    ///
    /// The record is queued before this returns. It waits up to a second for [`PendingWrite::finish`], and is then sent
    /// without an outcome. An operation that only browses or reads is recorded as by `authorize`, without the value.
    ///
    /// ```
    /// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use tagward_client::*;
    /// # let client = Client::builder([mock::Mock::start().url], "key").build()?;
    /// # let mirror = Mirror::connect(client, "brewery".parse()?).await?;
    /// # let session = mirror.open(OpenSession::with_password("brewery".parse()?, "op1", "password")).await?;
    /// # async fn write_to_plc(_: f64) -> u32 { 0 }
    /// let kettle: Scope = "uns/kettle".parse()?;
    /// let status = match session.authorize_write(WriteRequest::new(Operation::Write, &kettle, 72.5)) {
    ///     Ok(pending) => {
    ///         let status = write_to_plc(72.5).await;
    ///         pending.finish(status);
    ///         status
    ///     }
    ///     Err(reason) => reason.status_code(),
    /// };
    /// assert_eq!(status, 0);
    /// # Ok(()) }
    /// ```
    pub fn authorize_write(&self, write: WriteRequest<'_>) -> Result<PendingWrite, Reason> {
        let WriteRequest { operation, scope, with, value, checked } = write;
        let (snapshot, question) = (self.inner.snapshot.load(), Question::new(operation, scope).with(with));
        let reason = if checked.allows() { snapshot.decide(&question) } else { checked };
        let record = WriteRecord::new(value, if reason.allows() { Progress::Waiting } else { Progress::Refused });
        if operation.class() == Class::Write {
            let outbox = &self.owner.shared.outbox;
            outbox.enqueue(&self.inner, snapshot.stamp(), (operation, scope, with), reason, Some(Arc::clone(&record)));
        } else {
            self.audit(&snapshot, &question, reason);
        }
        if reason.allows() { Ok(PendingWrite::new(self, &question, snapshot.stamp(), record)) } else { Err(reason) }
    }

    /// Asks the service for a SecuredWrite or VerifiedWrite, as [`Session::authorize_signed`] does.
    ///
    /// The service stores the record, with the value and the signatures, before it allows the write. The outcome
    /// becomes a second record with the same `write_id`. A [`WriteRequest::checked`] result of `signature_required` is
    /// met only by a signature that the request's own scope needs: ask about the scope that needs the most.
    pub async fn authorize_signed_write(
        &self,
        write: WriteRequest<'_>,
        signature: SignedBy,
        verifier: Option<SignedBy>,
    ) -> Result<PendingWrite, Box<Ruling>> {
        let question = Question::new(write.operation, write.scope).with(write.with);
        let refused = match write.checked {
            Reason::Granted => false,
            // The service checks passwords only where the request's own scope needs a signature.
            Reason::SignatureRequired => self.inner.snapshot.load().decide(&question).allows(),
            _ => true,
        };
        if refused {
            return self.authorize_write(write).map_err(|reason| Ruling::refused(Ok(reason)).into());
        }
        let WriteRequest { operation, scope, with, value, checked: _ } = write;
        // Without a first record there is no outcome to link, and the service records no value for a read.
        let progress = if operation.class() == Class::Write { Progress::Reported } else { Progress::Abandoned };
        let record = WriteRecord::new(String::new(), progress);
        let mut request = AuthorizeRequest::new(self.id(), operation, scope.clone());
        (request.with, request.value, request.write_id) = (with.cloned(), Some(value), Some(record.id()));
        (request.signature, request.verifier) = (Some(signature), verifier);
        let ruling = self.ask_service(&request).await;
        if !ruling.allows() {
            return Err(ruling.into());
        }
        Ok(PendingWrite::new(self, &question, ruling.stamp(), record))
    }
}

/// An allowed write whose outcome is not known yet. It is a handle of its session, like a clone of [`Session`].
///
/// Drop it if you cannot tell whether the write happened, as after a timeout. It is then recorded without an outcome.
#[derive(Debug)]
#[must_use = "call `finish` with the status that the upstream gave"]
pub struct PendingWrite {
    session: Session,
    operation: Operation,
    scope: Scope,
    with: Option<Scope>,
    stamp: Option<Stamp>,
    record: Arc<WriteRecord>,
}

impl PendingWrite {
    fn new(session: &Session, question: &Question<'_>, stamp: Option<Stamp>, record: Arc<WriteRecord>) -> Self {
        let (scope, with) = (question.scope.clone(), question.with.cloned());
        Self { session: session.clone(), operation: question.operation, scope, with, stamp, record }
    }

    /// Records the OPC UA status code that the upstream server gave. It does no I/O.
    pub fn finish(self, status_code: u32) {
        if let Some(outcome) = self.record.finish(status_code) {
            let asked = (self.operation, &self.scope, self.with.as_ref());
            let outbox = &self.session.owner.shared.outbox;
            outbox.enqueue(&self.session.inner, self.stamp, asked, Reason::Granted, Some(outcome));
        }
    }
}

impl Drop for PendingWrite {
    fn drop(&mut self) {
        self.record.abandon();
    }
}
