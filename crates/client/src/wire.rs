//! Reads the answers of a service that may be newer than this client.
//!
//! An unknown key is ignored. An unknown reason refuses the one question, session or policy that it is about, and the
//! rest of the answer is still used. The types of `tagward_api` cannot do this, because their enums have no value for
//! "unknown" and the service uses them to validate requests.

use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use tagward_api::{MirrorSettings, PolicyState, SessionState};
use tagward_core::{Document, Evidence, Operation, Quoted, Reason, Rights, Stamp, Verdict};

use crate::Error;

/// A `T`, or a value that this client does not know.
#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum MaybeKnown<T> {
    Known(T),
    Unknown(Value),
}

impl<T> MaybeKnown<T> {
    pub(crate) fn known(self) -> Option<T> {
        if let Self::Known(value) = self { Some(value) } else { None }
    }
}

/// The lenient form of [`tagward_api::Answer`].
#[derive(Deserialize)]
pub(crate) struct Answer {
    verdict: MaybeKnown<Verdict>,
    reason: MaybeKnown<Reason>,
    status_code: u32,
}

impl Answer {
    /// The reason, or an error if it is unknown. `granted` is an error too unless the verdict and the status code are
    /// those of an Allow, and the answer is not part of a batch that is refused as a whole.
    pub(crate) fn into_reason(self, batch_refused: bool) -> Result<Reason, Error> {
        let allowed = self.verdict.known() == Some(Verdict::Allow) && self.status_code == 0 && !batch_refused;
        match self.reason {
            MaybeKnown::Unknown(reason) => {
                let word = Quoted(reason.as_str().unwrap_or_default());
                Err(Error::bad_answer(format!("this client does not know the reason {word}")))
            }
            MaybeKnown::Known(Reason::Granted) if !allowed => {
                Err(Error::bad_answer("the verdict and its reason disagree"))
            }
            MaybeKnown::Known(reason) => Ok(reason),
        }
    }
}

/// The lenient form of [`tagward_api::Decision`].
#[derive(Deserialize)]
pub(crate) struct Decision {
    #[serde(flatten)]
    pub(crate) answer: Answer,
    pub(crate) stamp: Option<Stamp>,
    pub(crate) valid_for_ms: Option<u64>,
    pub(crate) provenance: Vec<MaybeKnown<Evidence>>,
}

/// The lenient form of [`tagward_api::Batch`].
#[derive(Deserialize)]
pub(crate) struct Batch<T> {
    pub(crate) stamp: Option<Stamp>,
    pub(crate) valid_for_ms: Option<u64>,
    pub(crate) refusal: Option<de::IgnoredAny>,
    pub(crate) results: Vec<T>,
}

/// The lenient form of [`tagward_api::Permitted`].
#[derive(Deserialize)]
pub(crate) struct Permitted {
    operations: Vec<MaybeKnown<Operation>>,
}

impl Permitted {
    pub(crate) fn into_rights(self) -> Rights {
        self.operations.into_iter().filter_map(MaybeKnown::known).collect()
    }
}

/// The lenient form of [`tagward_api::MirroredPolicy`]. The document stays strict: a new key might restrict access.
#[derive(Deserialize)]
pub(crate) struct MirroredPolicy {
    pub(crate) state: Lenient<PolicyState>,
    pub(crate) settings: MirrorSettings,
    pub(crate) document: Document,
}

/// A session, an event or a policy state, read after its unknown values have been replaced with known ones.
pub(crate) struct Lenient<T>(pub(crate) T);

impl<'de, T: de::DeserializeOwned> Deserialize<'de> for Lenient<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut json = Value::deserialize(deserializer)?;
        replace_unknown(&mut json);
        T::deserialize(json).map(Self).map_err(de::Error::custom)
    }
}

/// Turns an unknown `refusal` into `no_grant`, an unknown session state into a refusing one, and removes unknown keys
/// from a channel.
fn replace_unknown(json: &mut Value) {
    const CHANNEL_KEYS: [&str; 5] = ["security_mode", "application", "trusted_application", "endpoint", "zones"];
    let Some(object) = json.as_object_mut() else { return };
    if object.get("state").is_some_and(|state| SessionState::deserialize(state).is_err()) {
        let membership = object.get_mut("session").and_then(|session| session.get_mut("membership")?.as_object_mut());
        let state = membership.map_or("closed", |membership| {
            membership.insert("refusal".into(), Reason::NoGrant.as_str().into());
            "disabled"
        });
        object.insert("state".into(), state.into());
    }
    for (key, value) in object {
        match (key.as_str(), value) {
            ("refusal", value) if Option::<Reason>::deserialize(&*value).is_err() => {
                *value = Reason::NoGrant.as_str().into()
            }
            ("channel", Value::Object(channel)) => channel.retain(|key, _| CHANNEL_KEYS.contains(&key.as_str())),
            ("session" | "membership", value) => replace_unknown(value),
            _ => {}
        }
    }
}
