//! For gateways: a [`Client`] of the tagward service, and a [`Mirror`] that decides in the gateway's own process.
//!
//! Every failure is a refusal. The client ignores events and keys that it does not know, and a reason that it does not
//! know refuses only the item that has it, so it keeps working with a newer service.
//!
//! ```
//! # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/mod.rs")); }
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (url, key, password) = (mock::Mock::start().url, "key", "password");
//! use tagward_client::{Client, Mirror, OpenSession, Operation};
//!
//! let client = Client::builder([url], key).build()?;
//! let mirror = Mirror::connect(client, "brewery".parse()?).await?;
//! let session = mirror.open(OpenSession::with_password(mirror.cluster().clone(), "op1", password)).await?;
//!
//! // No I/O and no lock, so this can be called from a synchronous hook.
//! let reason = session.authorize(Operation::Read, &"uns/brewing/line-1/kettle/level".parse()?);
//! assert_eq!(reason.status_code(), 0);
//! # Ok(()) }
//! ```

mod builder;
mod client;
mod clock;
mod error;
mod events;
mod mirror;
mod monitored;
mod ruling;
mod transport;
mod wire;

pub use tagward_api::{
    Authorize, AuthorizeRequest, Code, Credentials, Event, Heartbeat, ListedSession, OpenSession, PolicyState, Problem,
    SessionEvent, SessionInfo, SessionState, SignedBy,
};
pub use tagward_core::{
    Channel, Evidence, Group, Name, Operation, Path, Policy, Reason, Rights, Scope, SecurityMode, Stamp, Verdict,
};

pub use self::{
    builder::Builder,
    client::Client,
    error::Error,
    events::Events,
    mirror::{Changes, Decider, Mirror, PendingWrite, Session, Status, WriteRequest},
    monitored::Monitored,
    ruling::Ruling,
};
