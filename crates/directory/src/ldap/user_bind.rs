//! Reads the answer to a user's bind. Each kind of server gives the cause of a refusal in its own way.

use ldap3::LdapResult;
use ldap3::asn1::{TagClass, parse_tag};
use ldap3::controls::{Control, RawControl};

use super::fault::code;
use crate::Refusal;

/// OpenLDAP and 389 Directory Server answer with this control if the request has it.
const PASSWORD_POLICY: &str = "1.3.6.1.4.1.42.2.27.8.5.1";
/// 389 Directory Server sends this control for a password that has expired or must be changed.
const PASSWORD_EXPIRED: &str = "2.16.840.1.113730.3.4.4";

/// Asks for the state of the password. A server that does not know the control ignores it.
pub(super) fn request_control() -> RawControl {
    RawControl { ctype: PASSWORD_POLICY.to_owned(), crit: false, val: None }
}

/// Whether the user may sign in, or `None` if the answer is about the server and not the user.
pub(super) fn verdict(result: &LdapResult) -> Option<Result<(), Refusal>> {
    let control = |oid| result.ctrls.iter().map(|Control(_, raw)| raw).find(|raw| raw.ctype == oid);
    let by_policy = control(PASSWORD_POLICY).and_then(|raw| policy_refusal(raw.val.as_deref()?));
    let by_control = by_policy.or(control(PASSWORD_EXPIRED).map(|_| Refusal::PasswordExpired));
    Some(Err(match result.rc {
        // The bind succeeds with a password that is good only for changing it.
        code::SUCCESS => return Some(by_control.map_or(Ok(()), Err)),
        code::INVALID_CREDENTIALS => by_control.or(windows_refusal(&result.text)).unwrap_or(Refusal::WrongPassword),
        code::NO_PASSWORD => Refusal::WrongPassword,
        code::CONSTRAINT => Refusal::LockedOut,
        code::NO_SUCH_OBJECT => Refusal::UnknownUser,
        _ => return None,
    }))
}

/// The control's value is a sequence of an optional warning, tagged 0, and an optional error, tagged 1.
fn policy_refusal(value: &[u8]) -> Option<Refusal> {
    let mut refusal = None;
    for part in parse_tag(value).ok()?.1.expect_constructed()? {
        match (part.class, part.id) {
            // A count of grace sign-ins. Each signature would use up one of those that are left to change the password.
            (TagClass::Context, 0) => {
                let is_grace = part.expect_constructed().is_some_and(|choice| choice.iter().any(|it| it.id == 1));
                refusal = is_grace.then_some(Refusal::PasswordExpired);
            }
            (TagClass::Context, 1) => {
                return Some(match part.expect_primitive().as_deref() {
                    Some([0]) => Refusal::PasswordExpired,
                    Some([1]) => Refusal::LockedOut,
                    Some([2]) => Refusal::MustChangePassword,
                    _ => Refusal::Unwilling,
                });
            }
            _ => {}
        }
    }
    refusal
}

/// Active Directory has no control for it. Its message has a field with a Windows error number, as in `data 773`.
fn windows_refusal(message: &str) -> Option<Refusal> {
    let number = message.split(',').find_map(|field| field.trim().strip_prefix("data "))?;
    Some(match u32::from_str_radix(number, 16).ok()? {
        0x530 => Refusal::LogonHours,
        0x531 => Refusal::Workstation,
        0x532 => Refusal::PasswordExpired,
        0x533 | 0x701 => Refusal::Disabled,
        0x773 => Refusal::MustChangePassword,
        0x775 => Refusal::LockedOut,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_that_the_password_will_expire_refuses_nobody() {
        assert_eq!(policy_refusal(&[0x30, 0]), None);
        assert_eq!(policy_refusal(&[0x30, 5, 0xA0, 3, 0x80, 1, 60]), None);
        assert_eq!(policy_refusal(&[0x30, 5, 0xA0, 3, 0x81, 1, 2]), Some(Refusal::PasswordExpired));
        assert_eq!(policy_refusal(&[0x30, 8, 0xA0, 3, 0x80, 1, 60, 0x81, 1, 2]), Some(Refusal::MustChangePassword));
    }

    #[test]
    fn an_unknown_number_from_windows_gives_no_cause() {
        let of = |data| windows_refusal(&format!("80090308: LdapErr: DSID-0C09044E, comment: x, data {data}, v4563\0"));
        assert_eq!(["532", "52e", "zz"].map(of), [Some(Refusal::PasswordExpired), None, None]);
    }
}
