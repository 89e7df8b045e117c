//! Protection against other sites: cookies, the CSRF token of forms, and the security headers of every response.

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::Response,
};
use secrecy::{ExposeSecret, SecretString};
use tagward_store::KeyHash;

use super::fields::{Fields, Link};
use crate::{
    error::{AccessError, Error, Result},
    settings::Settings,
};

const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(crate) fn with_headers(mut response: Response) -> Response {
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub(crate) fn redirect(to: &Link) -> Response {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::SEE_OTHER;
    response.headers_mut().extend(HeaderValue::try_from(to.as_str()).map(|to| (header::LOCATION, to)));
    response
}

/// The value of a cookie: random, and never stored.
pub(crate) struct Secret(SecretString);

impl Secret {
    pub(crate) fn random() -> Result<Self> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).map_err(Error::internal)?;
        Ok(Self(hex::encode(bytes).into()))
    }

    /// Its hash, under which the store keeps the sign-in.
    pub(crate) fn hash(&self) -> KeyHash {
        KeyHash::of(self.0.expose_secret())
    }

    /// The CSRF token that a form must send back. It cannot be computed from the stored hash, nor reveal the cookie.
    pub(crate) fn token(&self) -> String {
        KeyHash::of(format!("form {}", self.0.expose_secret())).to_string()
    }

    pub(crate) fn check_token(&self, form: &Fields) -> Result<()> {
        // Compare hashes, so that timing reveals nothing about the token.
        if KeyHash::of(form.text("token")) == KeyHash::of(self.token()) { Ok(()) } else { Err(invalid_form()) }
    }
}

pub(crate) fn invalid_form() -> Error {
    let detail = "the form is out of date, or did not come from this console: load the page again. Nothing was changed";
    AccessError::Forbidden(detail).into()
}

/// Refuses a POST that the browser says came from elsewhere, even from another port or a sibling host.
pub(crate) fn check_origin(headers: &HeaderMap) -> Result<()> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let ours = match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => origin.split_once("://").is_some_and(|(_, host)| Some(host) == text("host")),
        // The browser gave no origin. The CSRF token is still checked.
        (None, None) => true,
    };
    if ours { Ok(()) } else { Err(invalid_form()) }
}

/// One of the console's two cookies.
pub(crate) struct Cookie {
    name: String,
    attributes: &'static str,
}

impl Cookie {
    /// The cookie of a signed-in administrator.
    pub(crate) fn sign_in(settings: &Settings) -> Self {
        Self::named("tagward_console", settings)
    }

    /// The cookie that ties the sign-in form to one browser.
    pub(crate) fn sign_in_form(settings: &Settings) -> Self {
        Self::named("tagward_form", settings)
    }

    fn named(name: &str, settings: &Settings) -> Self {
        if settings.tls.is_some() || settings.console.behind_tls_proxy {
            // With this prefix, browsers do not let a sibling host set the cookie.
            Self { name: format!("__Host-{name}"), attributes: "Path=/; Secure" }
        } else {
            Self { name: name.to_owned(), attributes: "Path=/console" }
        }
    }

    /// Reads the cookie. If there are two with this name, both are ignored, because another site has set one.
    pub(crate) fn read(&self, headers: &HeaderMap) -> Option<Secret> {
        let lines = headers.get_all(header::COOKIE).iter();
        let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut ours =
            pairs.filter_map(|pair| pair.trim_ascii().strip_prefix(self.name.as_bytes())?.strip_prefix(b"="));
        let value = ours.next().filter(|value| value.len() == 64 && value.iter().all(u8::is_ascii_hexdigit))?;
        ours.next().is_none().then(|| Secret(String::from_utf8_lossy(value).into_owned().into()))
    }

    /// Sets the cookie, or removes it if there is no secret.
    pub(crate) fn set(&self, mut response: Response, secret: Option<&Secret>) -> Response {
        let Self { name, attributes } = self;
        let value = secret.map_or("; Max-Age=0", |secret| secret.0.expose_secret());
        if let Ok(mut line) = HeaderValue::try_from(format!("{name}={value}; {attributes}; HttpOnly; SameSite=Strict"))
        {
            line.set_sensitive(true);
            response.headers_mut().append(header::SET_COOKIE, line);
        }
        response
    }
}
