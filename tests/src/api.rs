//! A plain HTTP client for the tests, which knows nothing of tagward's own types.

use std::time::Duration;

use reqwest::{
    Method,
    blocking::{Client, ClientBuilder, RequestBuilder},
    header::HeaderMap,
};
use serde_json::{Value, json};

use crate::PASSWORD;

/// One service, and the key that is shown to it.
#[derive(Clone)]
pub struct Api {
    client: Client,
    url: String,
    key: String,
}

/// A response.
#[derive(Debug)]
pub struct Reply {
    /// Its status.
    pub status: u16,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub text: String,
    /// Its body as JSON, or null.
    pub json: Value,
}

impl Reply {
    /// Sends a request. An error means that no response came.
    pub fn try_of(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send()?;
        let (status, headers, text) = (response.status().as_u16(), response.headers().clone(), response.text()?);
        Ok(Self { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text })
    }

    /// Sends a request that must get a response.
    #[track_caller]
    pub fn of(request: RequestBuilder) -> Self {
        Self::try_of(request).expect("a response")
    }

    /// Its body as JSON, if it has this status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    /// The `detail`, if it is a problem document with this status and code.
    #[track_caller]
    pub fn problem(&self, status: u16, code: &str) -> String {
        assert_eq!((self.status, &*text(&self.json, "code")), (status, code), "{}", self.text);
        assert_eq!(self.headers.get("content-type").and_then(|it| it.to_str().ok()), Some("application/problem+json"));
        text(&self.json, "detail")
    }
}

fn text(object: &Value, key: &str) -> String {
    object.get(key).and_then(Value::as_str).unwrap_or_default().to_owned()
}

impl Api {
    /// A client that shows no key and trusts no authority.
    pub fn new(url: &str) -> Self {
        Self::build(url, |client| client.tls_certs_only([]))
    }

    /// A client that shows no key, with its TLS set by `configure`.
    pub fn build(url: &str, configure: impl FnOnce(ClientBuilder) -> ClientBuilder) -> Self {
        #[expect(deprecated, reason = "ring is the one provider of this build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = configure(Client::builder().no_proxy().timeout(Duration::from_secs(120)));
        Self { client: client.build().expect("a client"), url: url.to_owned(), key: String::new() }
    }

    /// The same client with another key; an empty one sends none.
    pub fn with_key(&self, key: &str) -> Self {
        Self { key: key.to_owned(), ..self.clone() }
    }

    /// A request with the key, to be finished and given to [`Reply::of`].
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let method = Method::from_bytes(method.to_uppercase().as_bytes()).expect("a method");
        let request = self.client.request(method, format!("{}{path}", self.url));
        if self.key.is_empty() { request } else { request.bearer_auth(&self.key) }
    }

    /// GET.
    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        Reply::of(self.request("GET", path))
    }

    /// DELETE.
    #[track_caller]
    pub fn delete(&self, path: &str) -> Reply {
        Reply::of(self.request("DELETE", path))
    }

    /// POST with a JSON body.
    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request("POST", path).json(&body))
    }

    /// Sends a policy for the cluster `plant`, in YAML or JSON.
    #[track_caller]
    pub fn try_install(&self, policy: &str) -> Reply {
        Reply::of(self.request("POST", "/v1/clusters/plant/generations").body(policy.to_owned()))
    }

    /// Installs a policy for the cluster `plant`, and gives its new number.
    #[track_caller]
    pub fn install(&self, policy: &str) -> u64 {
        self.try_install(policy).expect(201).get("generation").and_then(Value::as_u64).expect("a generation")
    }

    /// Asks for a session in the cluster `plant`.
    #[track_caller]
    pub fn try_sign_in(&self, user: &str, password: &str) -> Reply {
        self.post("/v1/sessions", json!({ "cluster": "plant", "user": user, "password": password }))
    }

    /// Opens a session in the cluster `plant` with [`PASSWORD`], and gives its id.
    #[track_caller]
    pub fn sign_in(&self, user: &str) -> String {
        text(&self.try_sign_in(user, PASSWORD).expect(201), "id")
    }

    /// Opens the session that `body` asks for, and gives its id.
    #[track_caller]
    pub fn open(&self, body: Value) -> String {
        text(&self.post("/v1/sessions", body).expect(201), "id")
    }

    /// The whole answer of `/v1/authorize`.
    #[track_caller]
    pub fn authorize(&self, session: &str, operation: &str, scope: &str) -> Value {
        self.post("/v1/authorize", json!({ "session": session, "operation": operation, "scope": scope })).expect(200)
    }

    /// Its reason alone.
    #[track_caller]
    pub fn reason(&self, session: &str, operation: &str, scope: &str) -> String {
        text(&self.authorize(session, operation, scope), "reason")
    }
}
