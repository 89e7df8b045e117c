//! Whether an account is locked or expired, or its password temporary. The attributes are those of OpenLDAP's password
//! policy overlay, the shadow schema, 389 Directory Server and FreeIPA.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::ldap::connection::Connection;
use crate::ldap::entry::Entry;
use crate::ldap::fault::Fault;
use crate::{AccountStatus, Refusal};

const LOCKED_AT: &str = "pwdAccountLockedTime";
const POLICY: &str = "pwdPolicySubentry";
const DURATION: &str = "pwdLockoutDuration";
const RESET: &str = "pwdReset";
const INACTIVE: &str = "nsAccountLock";
const UNLOCK_TIME: &str = "accountUnlockTime";
const RETRIES: &str = "passwordRetryCount";
const ENDS: [&str; 2] = ["pwdEndTime", "krbPrincipalExpiration"];
const PASSWORD_END: &str = "krbPasswordExpiration";
pub(super) const ATTRIBUTES: &[&str] = &[
    LOCKED_AT,
    POLICY,
    "pwdStartTime",
    ENDS[0],
    ENDS[1],
    "shadowExpire",
    RESET,
    INACTIVE,
    UNLOCK_TIME,
    RETRIES,
    PASSWORD_END,
];

/// This value instead of a time means that an administrator locked the account.
const PERMANENT_LOCK: &str = "00000101";

/// The account's status. A value that cannot be parsed counts as disabled.
pub(super) fn of(user: &Entry, now: Timestamp) -> AccountStatus {
    let now = now.as_second();
    let early = user.text("pwdStartTime").is_some_and(|start| seconds(start).is_none_or(|start| now < start));
    let ended = ENDS.iter().any(|end| has_passed(user, end, now));
    // In days since 1970. Tools write -1 or 0 for never.
    let expired = user
        .text("shadowExpire")
        .is_some_and(|day| day.parse::<i64>().ok().is_none_or(|day| day > 0 && now / 86_400 >= day));
    // 389 Directory Server writes the start of 1970 for a lock-out that has no end.
    let awaits_unlock = user.text(UNLOCK_TIME).and_then(seconds).is_some_and(|unlock| unlock == 0 || now < unlock)
        && user.text(RETRIES) != Some("0");
    match user.text(LOCKED_AT) {
        _ if early || ended || expired || is_set(user, INACTIVE) => AccountStatus::Disabled,
        Some(time) if time.starts_with(PERMANENT_LOCK) => AccountStatus::Disabled,
        Some(_) => AccountStatus::LockedOut,
        None if awaits_unlock => AccountStatus::LockedOut,
        None => AccountStatus::Active,
    }
}

/// Why the account's password may not be used, although the server may accept a bind with it.
pub(super) fn restriction(user: &Entry, now: Timestamp) -> Option<Refusal> {
    if is_set(user, RESET) {
        return Some(Refusal::MustChangePassword);
    }
    has_passed(user, PASSWORD_END, now.as_second()).then_some(Refusal::PasswordExpired)
}

fn is_set(user: &Entry, flag: &str) -> bool {
    user.values(flag).iter().any(|value| !value.trim_ascii().eq_ignore_ascii_case(b"false"))
}

fn has_passed(user: &Entry, time: &str, now: i64) -> bool {
    user.text(time).is_some_and(|end| seconds(end).is_none_or(|end| now >= end))
}

/// Whether a lock-out has expired. The attribute stays until the next successful bind, which never comes if a gateway
/// asserts the user. The default policy is unknown, so for a user with no policy, every policy must have expired.
pub(super) async fn lock_out_is_over(connection: &mut Connection, user: &Entry, context: &str) -> Result<bool, Fault> {
    const POLICIES: &str = "(objectClass=pwdPolicy)";
    let Some(locked_at) = user.text(LOCKED_AT).and_then(seconds) else { return Ok(false) };
    let policies = match user.text(POLICY) {
        Some(dn) => connection.read(dn, POLICIES, &[DURATION]).await?.into_iter().collect(),
        None => connection.search(context, POLICIES, &[DURATION]).await?,
    };
    let elapsed = Timestamp::now().as_second() - locked_at;
    // A duration of 0, or none, means that the lock-out never expires.
    let has_run_out = |policy: &Entry| policy.number(DURATION).is_ok_and(|duration| (1..=elapsed).contains(&duration));
    Ok(!policies.is_empty() && policies.iter().all(has_run_out))
}

/// A GeneralizedTime as seconds since 1970: `YYYYMMDDHH[MM[SS]][.fraction]`, then `Z` or an offset.
fn seconds(text: &str) -> Option<i64> {
    let (local, zone) = text.split_at(text.find(['Z', '+', '-'])?);
    let digits = local.split(['.', ',']).next().filter(|digits| matches!(digits.len(), 10 | 12 | 14))?;
    let time = DateTime::strptime("%Y%m%d%H%M%S", format!("{digits:0<14}")).ok()?;
    let east = i64::from(if zone == "Z" { 0 } else { format!("{zone:0<5}").parse::<i16>().ok()? });
    Some(Offset::UTC.to_timestamp(time).ok()?.as_second() - (east / 100 * 3600 + east % 100 * 60))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_form_of_time() {
        for text in [
            "19700102030000Z",
            "197001020300Z",
            "1970010203Z",
            "19700102030000.5Z",
            "1970010205+02",
            "197001020130-0130",
        ] {
            assert_eq!(seconds(text), Some(27 * 3600), "{text}");
        }
        for text in ["", "Z", "19700102030000", "19701302030000Z", "197001020é00Z", "1970010203Zulu"] {
            assert_eq!(seconds(text), None, "{text}");
        }
    }
}
