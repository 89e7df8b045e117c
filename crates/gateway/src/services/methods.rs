//! Call: the plant's methods, the acknowledgement of its alarm, and signed writes.

use opcua::{
    nodes::AccessLevel,
    server::node_manager::MethodCall,
    types::{MethodId, NodeId, StatusCode, UAString, Variant},
};
use tagward_client::{Credentials, Operation};

use super::Gateway;
use crate::{
    plant::{Action, Method},
    visit::Visit,
};

/// A client may name an alarm's Acknowledge by this id of its type's, and most do.
pub(super) const ACKNOWLEDGE: MethodId = MethodId::AcknowledgeableConditionType_Acknowledge;

fn operation(action: Action) -> Operation {
    match action {
        Action::StartBoil | Action::SignedWrite => Operation::Call,
        Action::Acknowledge => Operation::AlarmAcknowledge,
    }
}

/// Passwords in a method's arguments have no protection but the channel's.
fn suits_channel(action: Action, visit: &Visit) -> bool {
    action != Action::SignedWrite || visit.is_encrypted()
}

impl Gateway {
    /// UserExecutable: what [`Self::call_method`] would say.
    pub(super) fn could_call(&self, visit: &Visit, id: &NodeId) -> bool {
        self.plant.methods.get(id).is_some_and(|Method { object, action }| {
            let allows =
                |node| self.plant.scope(node).is_ok_and(|scope| visit.rights(scope).allows(operation(*action)));
            suits_channel(*action, visit) && allows(id) && allows(object)
        })
    }

    pub(super) async fn call_method(&self, visit: &Visit, call: &MethodCall) -> Result<(), StatusCode> {
        // The decision is about the object's own method, by whichever id it was named.
        let is_meant = |(id, method): &(&NodeId, &Method)| {
            let by_type = method.action == Action::Acknowledge && *call.method_id() == NodeId::from(ACKNOWLEDGE);
            method.object == *call.object_id() && (*id == call.method_id() || by_type)
        };
        let (id, method) = self.plant.methods.iter().find(is_meant).ok_or(StatusCode::BadMethodInvalid)?;
        if !suits_channel(method.action, visit) {
            return Err(StatusCode::BadSecurityModeInsufficient);
        }
        visit.check(operation(method.action), self.plant.scope(id)?, Some(self.plant.scope(&method.object)?))?;

        match (method.action, call.arguments()) {
            (Action::StartBoil, []) => {
                self.process.lock().start_boil();
                Ok(())
            }
            (Action::Acknowledge, [Variant::ByteString(event), Variant::LocalizedText(comment)]) => {
                self.process.lock().overheat.acknowledge(event, (**comment).clone())
            }
            (Action::SignedWrite, [Variant::NodeId(tag), value, texts @ ..]) => {
                self.write_signed(visit, tag, value, texts).await
            }
            _ => Err(StatusCode::BadInvalidArgument),
        }
    }

    async fn write_signed(
        &self,
        visit: &Visit,
        tag: &NodeId,
        value: &Variant,
        texts: &[Variant],
    ) -> Result<(), StatusCode> {
        use Variant::String as Text;
        let [Text(comment), Text(signer), Text(signer_password), Text(verifier), Text(verifier_password)] = texts
        else {
            return Err(StatusCode::BadInvalidArgument);
        };
        let credentials = |user: &UAString, password: &UAString| {
            let mut credentials = Credentials::new(user.as_ref(), password.as_ref());
            credentials.comment = Some(comment.as_ref().to_owned()).filter(|comment| !comment.is_empty());
            Some(credentials).filter(|_| !user.is_empty())
        };
        let scope = self.plant.scope(tag)?;
        // Checked first, so that nobody's signature is recorded for a write that cannot happen.
        if let Err(fault) = self.accepts(tag, AccessLevel::CURRENT_WRITE, value) {
            return visit.check(Operation::Browse, scope, None).and(Err(fault));
        }
        visit
            .check_signed(scope, credentials(signer, signer_password), credentials(verifier, verifier_password))
            .await?;
        self.process.lock().set(tag, value.clone());
        Ok(())
    }
}
