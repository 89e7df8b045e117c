//! For gateways: a [`Client`] of the tagward service, and a [`Mirror`] that decides in the gateway's own process.
//!
//! Any failure is a refusal.
//!
//! ```no_run
//! use tagward_client::{Client, Mirror, Monitored, OpenSession, Operation, Scope};
//!
//! # async fn gateway(key: &str, password: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::builder(["https://tagward-1:8470", "https://tagward-2:8470"], key).build()?;
//! let mirror = Mirror::connect(client, "brewery".parse()?).await?;
//! let session = mirror.open(OpenSession::with_password(mirror.cluster().clone(), "op1", password)).await?;
//!
//! // In a synchronous hook: no I/O and no lock.
//! let level: Scope = "uns/brewing/line-1/kettle/level".parse()?;
//! let status = session.authorize(Operation::Read, &level).status_code();
//!
//! // For a subscription: hear when the answer may differ.
//! let (mut item, mut changes) = (Monitored::new(Operation::Read, level), session.changes());
//! while !session.is_closed() {
//!     println!("publish with status {:#x}", item.check(&session).status_code());
//!     changes.next().await;
//! }
//! # Ok(())
//! # }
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

pub use tagward_api::{
    Authorize, Code, Credentials, Event, Heartbeat, ListedSession, OpenSession, PolicyState, Problem, SessionEvent,
    SessionInfo, SessionState,
};
pub use tagward_core::{
    Channel, Evidence, Group, Name, Operation, Path, Reason, Rights, Scope, SecurityMode, Stamp, Verdict,
};

pub use self::{
    builder::Builder,
    client::Client,
    error::Error,
    events::Events,
    mirror::{Changes, Mirror, Session, Status},
    monitored::Monitored,
    ruling::Ruling,
};
