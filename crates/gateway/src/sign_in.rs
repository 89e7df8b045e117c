//! Who may activate a session, and what anyone may do with the standard nodes.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::{
    nodes::AccessLevel,
    server::{
        ServerEndpoint,
        authenticator::{AuthManager, Password, UserToken, user_pass_security_policy_id},
    },
    types::{Error, MethodId, NodeId, UserTokenPolicy, UserTokenType},
};
use tagward_client::Credentials;

use crate::{
    endpoint::{POLICY, Site},
    visitors::Visitors,
};

pub(crate) struct SignIn {
    pub(crate) site: Site,
    pub(crate) visitors: Arc<Visitors>,
}

impl SignIn {
    async fn admit(&self, user: Option<Credentials>, endpoint: &ServerEndpoint) -> Result<UserToken, Error> {
        let account = self.visitors.admit(user, self.site.channel(endpoint)).await;
        let account = account.map_err(|status| Error::new(status, "tagward did not open a session"))?;
        // The stack transfers a subscription between equal tokens: here, those of one account on one endpoint.
        Ok(UserToken(format!("{} {}", endpoint.path, account.map(|name| name.to_string()).unwrap_or_default())))
    }
}

#[async_trait]
impl AuthManager for SignIn {
    /// The policy decides what an anonymous client may do, which may be nothing.
    async fn authenticate_anonymous_token(&self, endpoint: &ServerEndpoint) -> Result<(), Error> {
        self.admit(None, endpoint).await.map(drop)
    }

    async fn authenticate_username_identity_token(
        &self,
        endpoint: &ServerEndpoint,
        user: &str,
        password: &Password,
    ) -> Result<UserToken, Error> {
        self.admit(Some(Credentials::new(user, password.get())), endpoint).await
    }

    fn user_token_policies(&self, endpoint: &ServerEndpoint) -> Vec<UserTokenPolicy> {
        let password = UserTokenPolicy {
            policy_id: user_pass_security_policy_id(endpoint),
            token_type: UserTokenType::UserName,
            security_policy_uri: POLICY.to_uri().into(),
            ..UserTokenPolicy::default()
        };
        vec![UserTokenPolicy::anonymous(), password]
    }

    // The last two bind only the standard nodes, which say nothing about the plant.

    fn effective_user_access_level(&self, _: &UserToken, level: AccessLevel, _: &NodeId) -> AccessLevel {
        level & AccessLevel::CURRENT_READ
    }

    fn is_user_executable(&self, _: &UserToken, method: &NodeId) -> bool {
        // These concern only the caller's own subscriptions.
        matches!(method.as_method_id(), Ok(MethodId::Server_GetMonitoredItems | MethodId::Server_ResendData))
    }
}
