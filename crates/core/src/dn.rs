//! Distinguished names (RFC 4514), parsed so that every spelling of one compares equal.

use std::{
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
};

use crate::{
    text::fold,
    text::{ParseError, Quoted, as_text},
};

/// The distinguished name of a directory entry.
#[derive(Debug, Clone)]
pub struct Dn {
    spelling: Box<str>,
    /// The normalised form. It contains commas only between RDNs.
    key: Box<str>,
}

/// The attributes and values of one RDN.
type Rdn = Vec<(String, String)>;

impl Dn {
    /// The DN as it was written.
    pub fn as_str(&self) -> &str {
        &self.spelling
    }

    /// The normalised form, which is equal for every spelling.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The value of the first RDN, without escapes, unless that RDN has several.
    pub fn rdn_value(&self) -> Option<String> {
        let mut rdn = parse(&self.spelling).ok()?.into_iter().next()?;
        rdn.pop().filter(|_| rdn.is_empty()).map(|(_, value)| value)
    }

    /// Whether `parent` is this entry's direct parent.
    pub fn is_directly_under(&self, parent: &Dn) -> bool {
        self.key.split_once(',').is_some_and(|(_, rest)| rest == parent.key())
    }

    /// Whether this is `base` or lies anywhere below it.
    pub fn is_within(&self, base: &Dn) -> bool {
        self.key.strip_suffix(base.key()).is_some_and(|rest| rest.is_empty() || rest.ends_with(','))
    }

    /// Whether `text` begins as a DN does, with an attribute and `=`.
    pub(crate) fn has_form(text: &str) -> bool {
        text.split_once('=').is_some_and(|(attribute, _)| attribute_key(attribute).is_some())
    }
}

fn attribute_key(text: &str) -> Option<String> {
    let text = text.trim_matches(' ').to_ascii_lowercase();
    let word = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    let oid = text.contains('.') && text.split('.').all(|n| !n.is_empty() && n.bytes().all(|b| b.is_ascii_digit()));
    let short = match text.as_str() {
        "commonname" | "2.5.4.3" => "cn",
        "organizationname" | "2.5.4.10" => "o",
        "organizationalunitname" | "2.5.4.11" => "ou",
        "domaincomponent" | "0.9.2342.19200300.100.1.25" => "dc",
        "userid" | "0.9.2342.19200300.100.1.1" => "uid",
        other => other,
    };
    (word || oid).then(|| short.to_owned())
}

fn parse(text: &str) -> Result<Vec<Rdn>, &'static str> {
    let (mut rdns, mut rdn, mut rest) = (Vec::new(), Rdn::new(), text);
    loop {
        let (attribute, after) = rest.split_once('=').ok_or("each part must be `attribute=value`")?;
        let attribute = attribute_key(attribute).ok_or(r"an attribute is malformed; write a comma in a value `\,`")?;
        let mut chars = after.trim_start_matches(' ').chars();
        let (value, separator) = parse_value(&mut chars)?;
        rest = chars.as_str();
        rdn.push((attribute, value));
        if separator != Some('+') {
            rdns.push(std::mem::take(&mut rdn));
        }
        if separator.is_none() {
            return Ok(rdns);
        }
    }
}

/// Reads one value and the separator that ends it.
fn parse_value(chars: &mut std::str::Chars<'_>) -> Result<(String, Option<char>), &'static str> {
    const BAD_ESCAPE: &str = "a backslash must come before a special character or two hex digits";
    if chars.as_str().starts_with('#') {
        return Err(r"a value in hexadecimal form is not supported; write a leading `#` as `\#`");
    }
    // `kept` leaves out the spaces at the end that were not escaped.
    let (mut bytes, mut kept) = (Vec::new(), 0);
    let separator = loop {
        let c = chars.next();
        match c {
            None | Some(',' | '+') => break c,
            Some('"' | ';' | '<' | '>') => return Err("each of \" ; < > needs a backslash before it"),
            Some('\0') => return Err("it holds a NUL character"),
            Some('\\') => bytes.push(match chars.next().ok_or(BAD_ESCAPE)? {
                c @ (' ' | '"' | '#' | '+' | ',' | ';' | '<' | '=' | '>' | '\\' | '/') => c as u8,
                high => {
                    let digits = high.to_digit(16).zip(chars.next().and_then(|low| low.to_digit(16)));
                    digits.map(|(high, low)| (high * 16 + low) as u8).ok_or(BAD_ESCAPE)?
                }
            }),
            Some(c) => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
        if c != Some(' ') {
            kept = bytes.len();
        }
    };
    bytes.truncate(kept);
    if bytes.is_empty() {
        return Err("a value is empty");
    }
    Ok((String::from_utf8(bytes).map_err(|_| "an escaped value is not UTF-8")?, separator))
}

fn rdn_key(rdn: &Rdn) -> String {
    let key = |(attribute, value): &(String, String)| {
        // Directories ignore spaces at the ends of a value, and count a run of them as one.
        let value = fold(value).split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
        format!("{attribute}={}", value.replace('\\', r"\5c").replace(',', r"\2c").replace('+', r"\2b"))
    };
    let mut parts: Vec<String> = rdn.iter().map(key).collect();
    parts.sort();
    parts.join("+")
}

impl FromStr for Dn {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let rdns = parse(text).map_err(|why| ParseError::new(format!("{} is not a DN: {why}", Quoted(text))))?;
        Ok(Self { spelling: text.into(), key: rdns.iter().map(rdn_key).collect::<Vec<_>>().join(",").into() })
    }
}

impl fmt::Display for Dn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.spelling)
    }
}

impl PartialEq for Dn {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Dn {}

impl Hash for Dn {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

as_text!(Dn, { "type": "string" });

#[cfg(test)]
mod tests {
    use super::*;

    fn dn(text: &str) -> Dn {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_dn_are_equal() {
        assert_eq!(dn(r"cn=Ops\, Night,ou=groups"), dn(r"CN = ops\2C  night , OU=Groups"));
        assert_eq!(dn(r"cn=Qualit\C3\A4t,dc=x"), dn("2.5.4.3=QUALITÄT,domainComponent=x"));
        assert_eq!(dn("cn=a+uid=b,dc=x"), dn("uid=b+cn=a,dc=x"));
    }

    #[test]
    fn an_escaped_separator_separates_nothing() {
        let hostile = dn(r"cn=admins\,ou=groups,dc=x");
        assert_ne!(hostile, dn("cn=admins,ou=groups,dc=x"));
        assert!(!hostile.is_within(&dn("ou=groups,dc=x")));
        assert!(hostile.is_directly_under(&dn("dc=x")));
        assert_eq!(hostile.rdn_value().unwrap(), "admins,ou=groups");
        assert_ne!(dn(r"cn=a\+uid=b"), dn("cn=a+uid=b"));
        assert_ne!(dn(r"cn=a\\2cb"), dn(r"cn=a\2cb"));
    }

    #[test]
    fn ancestry_goes_by_whole_rdns() {
        let group = dn("cn=a,ou=sub,ou=groups,dc=x");
        assert!(group.is_within(&dn("ou=groups,dc=x")) && group.is_within(&group));
        assert!(!group.is_directly_under(&dn("ou=groups,dc=x")));
        assert!(!group.is_within(&dn("u=groups,dc=x")));
        assert_eq!(dn("cn=a+uid=b,dc=x").rdn_value(), None);
    }

    #[test]
    fn malformed_dns_are_refused() {
        for text in ["", "cn", "cn=", "cn=a,", "cn=a,,dc=x", "cn=Ops, Night,dc=x", r"cn=a\", r"cn=\ff", "cn=#04", "=a"]
        {
            assert!(text.parse::<Dn>().is_err(), "{text:?}");
        }
    }
}
