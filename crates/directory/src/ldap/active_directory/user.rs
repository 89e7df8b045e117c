//! Reads a user's entry in Active Directory: its id, its name and its account status.

use jiff::Timestamp;
use tagward_core::{AccountId, Name};

use crate::account::Credential;
use crate::ldap::entry::Entry;
use crate::ldap::fault::Fault;
use crate::{Account, AccountStatus};

const CONTROL: &str = "userAccountControl";
const COMPUTED_CONTROL: &str = "msDS-User-Account-Control-Computed";
const EXPIRES: &str = "accountExpires";
pub(super) const ATTRIBUTES: &[&str] = &["objectGUID", "sAMAccountName", CONTROL, COMPUTED_CONTROL, EXPIRES];

const DISABLED: i64 = 2;
const LOCKED_OUT: i64 = 16;
/// Windows counts time in tenths of a microsecond from 1601.
const TICKS_PER_SECOND: i64 = 10_000_000;
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;

pub(super) fn account(user: &Entry) -> Result<Account, Fault> {
    let name = user.required("sAMAccountName", |bytes| str::from_utf8(bytes).ok()?.parse::<Name>().ok())?;
    Ok(Account {
        id: user.required("objectGUID", |bytes| Some(AccountId::new(&guid_text(bytes.try_into().ok()?))))?,
        full_name: user.full_name(&name),
        name,
        status: status(user)?,
        credential: Credential::BindAs(user.dn.clone()),
    })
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
    fn a_guid_reads_as_on_windows() {
        let (bytes, text) = (std::array::from_fn(|index| index as u8), "03020100-0504-0706-0809-0a0b0c0d0e0f");
        assert_eq!(guid_text(bytes), text);
        assert_eq!(guid(&AccountId::new(text)), Some(bytes));
    }
}
