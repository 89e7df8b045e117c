//! The OPC UA sessions of clients. Each activated one has a tagward session, which ends with it or with its user.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use opcua::{
    crypto::{self, random},
    sync::Mutex,
    types::{
        ActivateSessionRequest, ActivateSessionResponse, ByteString, CloseSessionRequest, CloseSessionResponse,
        CreateSessionRequest, CreateSessionResponse, Guid, NodeId, ResponseHeader, SignatureData, StatusCode,
    },
};
use tagward_client::Mirror;

use super::{endpoints::Endpoints, sign_in};
use crate::{
    pki::Side,
    services::{Caller, Services},
    wire::{Result, Security, encode},
};

/// The bounds on a session's timeout, in milliseconds, and what a client gets that asks for none.
const TIMEOUT_MS: (f64, f64, f64) = (1000.0, 3_600_000.0, 60_000.0);
const NONCE_BYTES: usize = 32;

/// The secure channel on which a request came.
#[derive(Clone)]
pub(super) struct Peer {
    pub(super) channel_id: u32,
    pub(super) address: SocketAddr,
    pub(super) security: Arc<Security>,
}

struct Session {
    id: u32,
    peer: Peer,
    application: String,
    /// What the next activation must sign. It is taken while one is in progress.
    nonce: Option<ByteString>,
    timeout: Duration,
    last_request: Instant,
    /// `None` until it is activated.
    caller: Option<Arc<Caller>>,
}

impl Session {
    /// An administrator may have closed its tagward session.
    fn has_ended(&self) -> bool {
        let timeout = if self.caller.is_some() { self.timeout } else { self.timeout.min(Duration::from_secs(60)) };
        self.last_request.elapsed() > timeout || self.caller.as_ref().is_some_and(|caller| caller.session.is_closed())
    }
}

pub(crate) struct Sessions {
    pub(super) endpoints: Endpoints,
    pub(super) services: Services,
    mirror: Mirror,
    /// By authentication token.
    table: Mutex<HashMap<NodeId, Session>>,
    last_id: AtomicU32,
}

impl Sessions {
    pub(crate) fn new(endpoints: Endpoints, services: Services, mirror: Mirror) -> Self {
        Self { endpoints, services, mirror, table: Mutex::default(), last_id: AtomicU32::new(0) }
    }

    pub(crate) fn count(&self) -> usize {
        self.table.lock().len()
    }

    /// The id for a new session or channel.
    pub(super) fn next_id(&self) -> u32 {
        self.last_id.fetch_add(1, Relaxed).wrapping_add(1).max(1)
    }

    fn check_certificate(&self, peer: &Peer) -> Result<()> {
        let Some(certificate) = &peer.security.peer else { return Ok(()) };
        self.endpoints.pki.check(Side::Client, certificate, peer.security.policy).map_err(|fault| {
            tracing::warn!("the certificate of the client at {} {}", peer.address, fault.cause);
            fault.status
        })
    }

    pub(super) fn create(&self, peer: &Peer, request: &CreateSessionRequest) -> Result<Vec<u8>> {
        let (security, identity) = (&peer.security, &self.endpoints.pki.identity);
        if !self.endpoints.offers(security.policy, security.mode) {
            return Err(StatusCode::BadSecurityModeRejected);
        }
        let mut server_signature = SignatureData::null();
        if security.peer.is_some() {
            if !security.is_peer(&request.client_certificate) {
                return Err(StatusCode::BadSecurityChecksFailed);
            }
            if request.client_nonce.len() < NONCE_BYTES {
                return Err(StatusCode::BadNonceInvalid);
            }
            self.check_certificate(peer)?;
            let signed = crypto::create_signature_data(
                &identity.key,
                security.policy,
                &request.client_certificate,
                &request.client_nonce,
            );
            server_signature = signed.map_err(|error| error.status())?;
        }

        // `maxResponseMessageSize` is ignored, as many servers do: node-opcua asks for less than it can read. The limit
        // in the client's Hello holds.
        let timeout_ms = Some(request.requested_session_timeout).filter(|it| *it > 0.0).unwrap_or(TIMEOUT_MS.2);
        let timeout_ms = timeout_ms.clamp(TIMEOUT_MS.0, TIMEOUT_MS.1);
        let (token, nonce) = (NodeId::new(0, random::byte_string(32)), random::byte_string(NONCE_BYTES));
        let session = Session {
            id: self.next_id(),
            peer: peer.clone(),
            application: request.client_description.application_uri.as_ref().to_owned(),
            nonce: Some(nonce.clone()),
            timeout: Duration::from_secs_f64(timeout_ms / 1000.0),
            last_request: Instant::now(),
            caller: None,
        };
        self.insert(token.clone(), session)?;
        encode(&CreateSessionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            session_id: NodeId::new(1, Guid::new()),
            authentication_token: token,
            revised_session_timeout: timeout_ms,
            server_nonce: nonce,
            server_certificate: identity.certificate.as_byte_string(),
            server_endpoints: Some(self.endpoints.describe(&request.endpoint_url)),
            server_software_certificates: None,
            server_signature,
            max_request_message_size: self.services.limits.message_bytes as u32,
        })
    }

    /// A session that was never activated makes room, so that nobody can fill the table without signing in.
    fn insert(&self, token: NodeId, session: Session) -> Result<()> {
        let mut table = self.table.lock();
        if table.len() >= self.services.limits.sessions {
            let unused = table.iter().filter(|(_, it)| it.caller.is_none()).min_by_key(|(_, it)| it.last_request);
            let Some(unused) = unused.map(|(token, _)| token.clone()) else {
                tracing::warn!("refused a session from {}: limits.sessions is {}", session.peer.address, table.len());
                return Err(StatusCode::BadTooManySessions);
            };
            table.remove(&unused);
        }
        table.insert(token, session);
        Ok(())
    }

    pub(super) async fn activate(&self, peer: &Peer, request: &ActivateSessionRequest) -> Result<Vec<u8>> {
        let token = &request.request_header.authentication_token;
        let (nonce, application) = self.begin_activation(peer, token)?;
        let opened = self.sign_in(peer, request, &nonce, &application).await;

        let mut table = self.table.lock();
        let session = table.get_mut(token).ok_or(StatusCode::BadSessionIdInvalid)?;
        // After a failure the session is as it was, with its former user.
        (session.nonce, session.last_request) = (Some(nonce), Instant::now());
        let (opened, new_channel) = (opened?, session.peer.channel_id != peer.channel_id);
        if new_channel && session.caller.as_ref().is_some_and(|caller| caller.session.user() != opened.user()) {
            return Err(StatusCode::BadIdentityChangeNotSupported);
        }
        self.services.hub.activated(session.id, &opened, new_channel);
        (session.peer, session.caller) = (peer.clone(), Some(Arc::new(Caller::new(session.id, opened))));
        encode(&ActivateSessionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_nonce: session.nonce.insert(random::byte_string(NONCE_BYTES)).clone(),
            ..Default::default()
        })
    }

    /// An activated session may move to a new channel, but only to one that is secured in the same way.
    fn begin_activation(&self, peer: &Peer, token: &NodeId) -> Result<(ByteString, String)> {
        let mut table = self.table.lock();
        let session = table.get_mut(token).filter(|it| !it.has_ended()).ok_or(StatusCode::BadSessionIdInvalid)?;
        let (before, now) = (&session.peer.security, &peer.security);
        if (before.policy, before.mode) != (now.policy, now.mode) {
            return Err(StatusCode::BadTcpEndpointUrlInvalid);
        }
        if now.peer.as_ref().is_some_and(|certificate| !before.is_peer(&certificate.as_byte_string())) {
            return Err(StatusCode::BadSecurityChecksFailed);
        }
        if session.caller.is_none() && session.peer.channel_id != peer.channel_id {
            return Err(StatusCode::BadSecureChannelIdInvalid);
        }
        session.last_request = Instant::now();
        Ok((session.nonce.take().ok_or(StatusCode::BadNonceInvalid)?, session.application.clone()))
    }

    async fn sign_in(
        &self,
        peer: &Peer,
        request: &ActivateSessionRequest,
        nonce: &ByteString,
        application: &str,
    ) -> Result<tagward_client::Session> {
        let (security, identity) = (&peer.security, &self.endpoints.pki.identity);
        if let Some(certificate) = &security.peer {
            self.check_certificate(peer)?;
            crypto::verify_signature_data(
                &request.client_signature,
                security.policy,
                certificate,
                &identity.certificate,
                nonce.as_ref(),
            )
            .map_err(|_| StatusCode::BadApplicationSignatureInvalid)?;
        }
        let user = sign_in::credentials(&request.user_identity_token, nonce, security.mode, identity)?;
        sign_in::open(
            &self.mirror,
            user,
            self.endpoints.channel(security, peer.address.ip(), application),
            peer.address,
        )
        .await
    }

    fn on_channel<'a>(table: &'a mut HashMap<NodeId, Session>, peer: &Peer, token: &NodeId) -> Result<&'a mut Session> {
        let session = table.get_mut(token).filter(|it| !it.has_ended()).ok_or(StatusCode::BadSessionIdInvalid)?;
        if session.peer.channel_id == peer.channel_id {
            Ok(session)
        } else {
            Err(StatusCode::BadSecureChannelIdInvalid)
        }
    }

    /// Who sent a request.
    pub(super) fn caller(&self, peer: &Peer, token: &NodeId) -> Result<Arc<Caller>> {
        let mut table = self.table.lock();
        let session = Self::on_channel(&mut table, peer, token)?;
        session.last_request = Instant::now();
        session.caller.clone().ok_or(StatusCode::BadSessionNotActivated)
    }

    pub(super) fn close(&self, peer: &Peer, request: &CloseSessionRequest) -> Result<Vec<u8>> {
        let (mut table, token) = (self.table.lock(), &request.request_header.authentication_token);
        self.services.hub.closed(Self::on_channel(&mut table, peer, token)?.id, request.delete_subscriptions);
        table.remove(token);
        encode(&CloseSessionResponse { response_header: ResponseHeader::new_good(&request.request_header) })
    }

    /// Closes the sessions whose clients have fallen silent, for ever.
    pub(crate) async fn expire(&self) {
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let ended: Vec<_> = self.table.lock().extract_if(|_, it| it.has_ended()).map(|(_, it)| it).collect();
            for session in ended {
                tracing::debug!("the session of {} has ended", session.peer.address);
                self.services.hub.closed(session.id, session.caller.is_some_and(|caller| caller.session.is_closed()));
            }
        }
    }

    /// Ends every session, and waits until the service knows.
    pub(crate) async fn close_all(&self) -> Result<(), tagward_client::Error> {
        self.table.lock().clear();
        self.services.hub.clear();
        self.mirror.flush().await
    }
}
