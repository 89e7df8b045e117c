//! Writes values and arguments as text for the audit trail, leaving out what may be a password.
//!
//! The mirror stops formatting at its limit, so a large array costs nothing.

use std::fmt::{self, Display, Formatter};

use opcua::types::{ByteStringBody, Variant};

const WITHHELD: &str = "(withheld)";
/// A name that holds one of these is taken for that of a secret.
const SECRET_PARTS: [&str; 10] =
    ["passw", "passphrase", "passcode", "pwd", "secret", "token", "credential", "kennwort", "privatekey", "apikey"];
/// These count only as whole words, unlike in `Bypass`, `Keypad` or `Spindle`.
const SECRET_WORDS: [&str; 5] = ["pass", "pw", "pin", "key", "psk"];

/// The words of a name such as `userPIN_2`, in lower case.
fn words(name: &str) -> Vec<String> {
    let (mut words, letters) = (Vec::<String>::new(), name.chars().collect::<Vec<char>>());
    for (position, letter) in letters.iter().enumerate().filter(|(_, letter)| letter.is_alphabetic()) {
        let (before, after) = (position.checked_sub(1).and_then(|it| letters.get(it)), letters.get(position + 1));
        let capital_begins = |before: &char| {
            letter.is_uppercase() && (before.is_lowercase() || after.is_some_and(|it| it.is_lowercase()))
        };
        match words.last_mut().filter(|_| before.is_some_and(|it| it.is_alphabetic() && !capital_begins(it))) {
            Some(word) => word.extend(letter.to_lowercase()),
            None => words.push(letter.to_lowercase().collect()),
        }
    }
    words
}

fn is_secret(name: &str) -> bool {
    let words = words(name);
    SECRET_PARTS.iter().any(|part| words.concat().contains(part))
        || words.iter().any(|word| SECRET_WORDS.contains(&word.as_str()))
}

/// With `text` false, strings are withheld.
fn write(f: &mut Formatter<'_>, value: &Variant, text: bool) -> fmt::Result {
    match value {
        Variant::Empty => f.write_str("null"),
        Variant::String(_) | Variant::LocalizedText(_) | Variant::QualifiedName(_) if !text => f.write_str(WITHHELD),
        Variant::String(string) => write!(f, "{:?}", string.as_ref()),
        Variant::LocalizedText(localized) => write!(f, "{:?}", localized.text.as_ref()),
        Variant::QualifiedName(name) => write!(f, "{}:{:?}", name.namespace_index, name.name.as_ref()),
        Variant::StatusCode(status) => write!(f, "{status}"),
        // Bytes and structures can hold anything, and their parts have no names to judge by.
        Variant::ByteString(bytes) => write!(f, "({} bytes)", bytes.len()),
        Variant::XmlElement(_) => f.write_str("(XML)"),
        Variant::DiagnosticInfo(_) => f.write_str("(diagnostics)"),
        Variant::ExtensionObject(object) => match object.inner_as::<ByteStringBody>() {
            Some(body) => write!(f, "(structure {}, {} bytes)", body.encoding_id(), body.raw_body().len()),
            None => f.write_str("(structure)"),
        },
        Variant::Variant(inner) => write(f, inner, text),
        Variant::DataValue(inner) => write(f, inner.value.as_ref().unwrap_or(&Variant::Empty), text),
        Variant::Array(array) => {
            f.write_str("[")?;
            for (position, element) in array.values.iter().enumerate() {
                f.write_str(if position == 0 { "" } else { ", " })?;
                write(f, element, text)?;
            }
            f.write_str("]")
        }
        plain => write!(f, "{plain}"),
    }
}

/// A value that goes by `name`. A Boolean is never a secret.
pub(crate) fn value_text<'a>(name: &str, value: &'a Variant) -> impl Display + use<'a> {
    let secret = is_secret(name) && !matches!(value, Variant::Boolean(_));
    fmt::from_fn(move |f| if secret { f.write_str(WITHHELD) } else { write(f, value, true) })
}

/// The arguments of a call. Text is withheld where the argument's name is unknown, or the method's suggests a secret.
pub(crate) fn arguments_text<'a>(
    method: &str,
    names: &'a [String],
    arguments: &'a [Variant],
) -> impl Display + use<'a> {
    // Arguments in the wrong number may be in the wrong places too.
    let trusted = names.len() == arguments.len() && (!is_secret(method) || names.iter().any(|name| is_secret(name)));
    let withhold_all = is_secret(method) && !trusted;
    fmt::from_fn(move |f| {
        f.write_str("(")?;
        for (position, argument) in arguments.iter().enumerate() {
            f.write_str(if position == 0 { "" } else { ", " })?;
            match names.get(position).filter(|_| trusted) {
                Some(name) => write!(f, "{name}: {}", value_text(name, argument))?,
                None if withhold_all || names.iter().any(|name| is_secret(name)) => f.write_str(WITHHELD)?,
                None => write(f, argument, false)?,
            }
        }
        f.write_str(")")
    })
}

#[cfg(test)]
mod tests {
    use opcua::types::ByteString;

    use super::*;

    #[test]
    fn a_name_tells_whether_its_value_is_withheld() {
        for name in
            ["Password", "SignerPassword", "user_pwd", "PIN", "userPINCode", "API-Key", "Users/Pass/3", "PassWord"]
        {
            assert_eq!(value_text(name, &1234.into()).to_string(), WITHHELD, "{name}");
        }
        for name in ["Setpoint", "Bypass", "Spindle", "Keypad", "Compass"] {
            assert_eq!(value_text(name, &1234.into()).to_string(), "1234", "{name}");
        }
        assert_eq!(value_text("KeySwitch", &true.into()).to_string(), "true");
        assert_eq!(value_text("Recipes", &vec!["a\n", "b"].into()).to_string(), r#"["a\n", "b"]"#);
    }

    #[test]
    fn arguments_are_withheld_where_a_password_could_be_among_them() {
        let arguments: [Variant; 3] = ["olga".into(), "s3cret".into(), ByteString::from(b"abc").into()];
        let text = |method, names: &[&str]| {
            arguments_text(method, &names.iter().map(|it| it.to_string()).collect::<Vec<_>>(), &arguments).to_string()
        };
        assert_eq!(
            text("Login", &["User", "Password", "Id"]),
            r#"(User: "olga", Password: (withheld), Id: (3 bytes))"#
        );
        assert_eq!(text("Login", &[]), "((withheld), (withheld), (3 bytes))");
        assert_eq!(text("Login", &["Password", "User"]), "((withheld), (withheld), (withheld))");
        assert_eq!(text("SetPassword", &["User", "New", "Id"]), "((withheld), (withheld), (withheld))");
    }
}
