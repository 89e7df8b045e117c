//! Reads a user's entry in Active Directory: its id, its name and its account status.

use jiff::Timestamp;
use tagward_core::{AccountId, Name};

use crate::account::Credential;
use crate::ldap::entry::Entry;
use crate::ldap::fault::Fault;
use crate::{Account, AccountStatus, Refusal};

const CONTROL: &str = "userAccountControl";
const COMPUTED_CONTROL: &str = "msDS-User-Account-Control-Computed";
const EXPIRES: &str = "accountExpires";
const PASSWORD_SET: &str = "pwdLastSet";
const WORKSTATIONS: &str = "userWorkstations";
const HOURS: &str = "logonHours";
pub(super) const ATTRIBUTES: &[&str] =
    &["objectGUID", "sAMAccountName", CONTROL, COMPUTED_CONTROL, EXPIRES, PASSWORD_SET, WORKSTATIONS, HOURS];

const DISABLED: i64 = 2;
const LOCKED_OUT: i64 = 16;
const PASSWORD_EXPIRED: i64 = 0x80_0000;
/// Windows counts time in tenths of a microsecond from 1601.
const TICKS_PER_SECOND: i64 = 10_000_000;
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;

pub(super) fn account(user: &Entry) -> Result<Account, Fault> {
    let name = name(user)?;
    Ok(Account {
        id: user.required("objectGUID", |bytes| Some(AccountId::new(&guid_text(bytes.try_into().ok()?))))?,
        full_name: user.full_name(&name),
        name,
        status: status(user)?,
        restriction: restriction(user, Timestamp::now())?,
        credential: Credential::BindAs(user.dn.clone()),
    })
}

pub(super) fn name(user: &Entry) -> Result<Name, Fault> {
    user.required("sAMAccountName", |bytes| str::from_utf8(bytes).ok()?.parse().ok())
}

/// All three attributes are required. If one were hidden from us, a disabled user's sessions would stay open.
fn status(user: &Entry) -> Result<AccountStatus, Fault> {
    // Both 0 and the largest number mean "never".
    let expires = user.number(EXPIRES)?;
    let expired =
        expires != 0 && expires / TICKS_PER_SECOND - SECONDS_FROM_1601_TO_1970 <= Timestamp::now().as_second();
    Ok(if user.number(CONTROL)? & DISABLED != 0 || expired {
        AccountStatus::Disabled
    } else if user.number(COMPUTED_CONTROL)? & LOCKED_OUT != 0 {
        AccountStatus::LockedOut
    } else {
        AccountStatus::Active
    })
}

/// What the entry says against a sign-in. The bind decides: this only lets `doctor` name a cause without a password.
fn restriction(user: &Entry, now: Timestamp) -> Result<Option<Refusal>, Fault> {
    Ok(if user.number(COMPUTED_CONTROL)? & PASSWORD_EXPIRED != 0 {
        Some(if user.text(PASSWORD_SET) == Some("0") { Refusal::MustChangePassword } else { Refusal::PasswordExpired })
    } else if user.values(HOURS).iter().any(|hours| !allows_hour(hours, now)) {
        Some(Refusal::LogonHours)
    } else {
        user.text(WORKSTATIONS).map(|_| Refusal::Workstation)
    })
}

/// `hours` has a bit for each hour of the week in UTC, from Sunday. The first of January 1970 was a Thursday.
fn allows_hour(hours: &[u8], now: Timestamp) -> bool {
    let hour = usize::try_from((now.as_second() / 3600 + 4 * 24) % (7 * 24)).unwrap_or_default();
    hours.get(hour / 8).is_none_or(|byte| byte >> (hour % 8) & 1 == 1)
}

/// A GUID as Windows shows it.
fn guid_text(bytes: [u8; 16]) -> String {
    let mut text = format!("{:032x}", u128::from_be_bytes(swap_fields(bytes)));
    [20, 16, 12, 8].into_iter().for_each(|place| text.insert(place, '-'));
    text
}

/// The `objectGUID` that an id stands for, unless the id came from another kind of directory.
pub(super) fn guid(id: &AccountId) -> Option<[u8; 16]> {
    Some(swap_fields(u128::from_str_radix(&id.as_str().replace('-', ""), 16).ok()?.to_be_bytes()))
}

/// The first three fields are stored little-endian.
fn swap_fields(mut bytes: [u8; 16]) -> [u8; 16] {
    [(0, 3), (1, 2), (4, 5), (6, 7)].into_iter().for_each(|(one, other)| bytes.swap(one, other));
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logon_hours_begin_on_sunday() {
        let mut hours = [0; 21];
        hours[3] = 0b10;
        let times = ["2024-01-01T00:59:59Z", "2024-01-01T01:00:00Z", "2024-01-02T01:00:00Z"];
        assert_eq!(times.map(|time| allows_hour(&hours, time.parse().unwrap())), [false, true, false]);
    }

    #[test]
    fn a_guid_reads_as_on_windows() {
        let (bytes, text) = (std::array::from_fn(|index| index as u8), "03020100-0504-0706-0809-0a0b0c0d0e0f");
        assert_eq!(guid_text(bytes), text);
        assert_eq!(guid(&AccountId::new(text)), Some(bytes));
    }
}
