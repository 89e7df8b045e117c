//! Call: the upstream's methods, those that the gateway answers itself, and the sample's signed write.

use std::{fmt::Display, sync::Arc};

use opcua::types::{
    Argument, AttributeId, CallMethodRequest, CallMethodResult, DataValue, NodeId, StatusCode, UAString, Variant,
    WriteValue,
};
use tagward_client::{Operation, Reason, Scope, SignedBy, WriteRequest};

use super::{
    Caller, Services,
    changes::{self, Change},
};
use crate::{
    access::{Access, Judgement, OwnMethod, arguments_text},
    upstream::Service,
    wire::{Result, holds_structure, unpack},
};

struct Call {
    request: CallMethodRequest,
    /// The method id that the last decision was for.
    method: NodeId,
    /// Empty if they are not known.
    argument_names: Arc<[String]>,
}

impl Call {
    fn arguments(&self) -> &[Variant] {
        self.request.input_arguments.as_deref().unwrap_or_default()
    }
}

impl Change for Call {
    const SERVICE: Service = Service::CALL;
    type Sent = CallMethodRequest;
    type Outcome = CallMethodResult;

    fn nodes(&self) -> Vec<&NodeId> {
        vec![&self.request.object_id, &self.request.method_id]
    }

    fn judge<'a>(&mut self, access: &'a Access) -> Result<(Judgement<'a>, Vec<NodeId>)> {
        let resolved = access.resolve_call(&self.request.object_id, &self.request.method_id)?;
        self.method = resolved.method;
        Ok((resolved.judgement, resolved.nodes))
    }

    fn describe(&self, scope: &Scope) -> impl Display {
        let name = scope.path().and_then(|path| path.segments().last());
        arguments_text(name.map_or("", |name| name.as_str()), &self.argument_names, self.arguments())
    }

    fn holds_structure(&self) -> bool {
        self.arguments().iter().any(holds_structure)
    }

    fn into_sent(self) -> CallMethodRequest {
        CallMethodRequest { method_id: self.method, ..self.request }
    }

    fn status(outcome: &CallMethodResult) -> StatusCode {
        outcome.status_code
    }
}

fn outcome(result: Result<Vec<Variant>>) -> CallMethodResult {
    let status_code = result.as_ref().err().copied().unwrap_or(StatusCode::Good);
    CallMethodResult { status_code, output_arguments: result.ok(), ..Default::default() }
}

/// The names tell the audit trail which arguments to withhold. They are read once for each scan.
async fn argument_names(access: &Access, method: &NodeId) -> Arc<[String]> {
    let (space, Some(property)) = (&access.space, access.input_arguments(method)) else { return Arc::default() };
    if let Some(names) = space.argument_names.lock().get(&property) {
        return Arc::clone(names);
    }
    let value = space.link.values(std::slice::from_ref(space.graph.id(property))).await.pop();
    let Some(Ok(Variant::Array(arguments))) = value else { return Arc::default() };
    let name = |argument: &Variant| match argument {
        Variant::ExtensionObject(argument) => unpack::<Argument>(argument).map(|it| it.name.as_ref().to_owned()),
        _ => None,
    };
    let names: Arc<[String]> = arguments.values.iter().map(name).collect::<Option<_>>().unwrap_or_default();
    space.argument_names.lock().insert(property, Arc::clone(&names));
    names
}

impl Services {
    pub(super) async fn call(&self, caller: &Caller, requests: Vec<CallMethodRequest>) -> Vec<CallMethodResult> {
        let access = match self.upstream.space() {
            Ok(space) => Access::new(&caller.session, space),
            Err(status) => return requests.iter().map(|_| outcome(Err(status))).collect(),
        };
        let (mut outcomes, mut forwarded) = (Vec::with_capacity(requests.len()), Vec::new());
        for request in requests {
            let (own, method) = (access.own_method(&request.method_id), request.method_id.clone());
            let argument_names = if own.is_none() { argument_names(&access, &method).await } else { Arc::default() };
            let call = Call { request, method, argument_names };
            if own.is_none() && !access.space.layout.is_signed_write(&call.method) {
                forwarded.push(Ok(call));
                continue;
            }
            // The calls before it go first.
            outcomes.extend(self.forward_calls(caller, std::mem::take(&mut forwarded)).await);
            outcomes.push(outcome(match own {
                Some(method) => self.call_own(caller, method, call.arguments()).await,
                None => self.call_signed_write(caller, call).await.map(|()| Vec::new()),
            }));
        }
        outcomes.extend(self.forward_calls(caller, forwarded).await);
        outcomes
    }

    async fn forward_calls(&self, caller: &Caller, calls: Vec<Result<Call>>) -> impl Iterator<Item = CallMethodResult> {
        self.change(caller, calls).await.into_iter().map(|result| match result {
            Ok(result) => CallMethodResult { input_argument_diagnostic_infos: None, ..result },
            Err(status) => outcome(Err(status)),
        })
    }

    async fn call_own(&self, caller: &Caller, method: OwnMethod, arguments: &[Variant]) -> Result<Vec<Variant>> {
        use Variant::UInt32;
        match (method, arguments) {
            (OwnMethod::ConditionRefresh, [UInt32(id)]) => self.hub.refresh_conditions(caller.id, *id, None).await?,
            (OwnMethod::ConditionRefresh2, [UInt32(id), UInt32(item)]) => {
                self.hub.refresh_conditions(caller.id, *id, Some(*item)).await?;
            }
            (OwnMethod::ResendData, [UInt32(id)]) => self.hub.resend_data(caller.id, *id)?,
            (OwnMethod::GetMonitoredItems, [UInt32(id)]) => {
                let (server_handles, client_handles) = self.hub.item_handles(caller.id, *id)?;
                return Ok(vec![server_handles.into(), client_handles.into()]);
            }
            (OwnMethod::SetSubscriptionDurable, _) => return Err(StatusCode::BadNotSupported),
            (_, []) => return Err(StatusCode::BadArgumentsMissing),
            _ => return Err(StatusCode::BadInvalidArgument),
        }
        Ok(Vec::new())
    }

    /// OPC UA's Write cannot carry a signature, so the sample has a method for that. It needs Call like any other.
    async fn call_signed_write(&self, caller: &Caller, mut call: Call) -> Result<()> {
        let access = self.access_to_read(caller, &call.nodes()).await?;
        let (judgement, _) = call.judge(&access)?;
        let pending = access.record_change(&judgement, call.describe(&judgement.scope))?;
        let written = self.write_signed(caller, call.arguments()).await;
        pending.finish(written.err().unwrap_or(StatusCode::Good).bits());
        written
    }

    async fn write_signed(&self, caller: &Caller, arguments: &[Variant]) -> Result<()> {
        use Variant::String as Text;
        let [
            Variant::NodeId(tag),
            value,
            Text(comment),
            Text(signer),
            Text(password),
            Text(verifier),
            Text(second_password),
        ] = arguments
        else {
            return Err(StatusCode::BadInvalidArgument);
        };
        let signed_by = |user: &UAString, password: &UAString, meaning: &str| {
            let mut signature = SignedBy::new(user.as_ref(), password.as_ref());
            signature.comment = Some(comment.as_ref().to_owned()).filter(|comment| !comment.is_empty());
            signature.meaning = Some(meaning.to_owned());
            Some(signature).filter(|_| !user.is_empty())
        };
        let value = DataValue { value: Some(value.clone()), ..DataValue::default() };
        let write = WriteValue {
            node_id: (**tag).clone(),
            attribute_id: AttributeId::Value as u32,
            value,
            ..Default::default()
        };

        let access = Access::new(&caller.session, self.upstream.space_to_change(&[tag]).await?);
        let judgement = access.judge(Operation::Write, tag)?;
        // The service checks a signature for one scope only, so nothing else may bind the tag.
        let signable = judgement.reason == Reason::SignatureRequired && access.has_one_route(tag);
        let pending = match signed_by(signer, password, "Performed").filter(|_| signable) {
            Some(signature) => {
                let request = WriteRequest::new(Operation::Write, &judgement.scope, write.describe(&judgement.scope));
                let verifier = signed_by(verifier, second_password, "Verified");
                let ruling = caller.session.authorize_signed_write(request, signature, verifier).await;
                ruling.map_err(|ruling| StatusCode::from(ruling.status_code()))?
            }
            None => access.record_change(&judgement, write.describe(&judgement.scope))?,
        };
        let status = changes::send(&access.space.link, vec![Ok((write, pending))]).await.pop();
        let status = status.ok_or(StatusCode::BadUnknownResponse)??;
        if status.is_bad() { Err(status) } else { Ok(()) }
    }
}
