//! Finds permissions and restrictions in places where the NodeSet2 schema does not have them, or spelt otherwise.

use crate::import::table::plain;
use crate::syntax::{Element, SyntaxError, Xml};

/// The first such element or attribute since it was last taken, with its offset.
#[derive(Default)]
pub(super) struct Strays(Option<(usize, String)>);

/// Each of the names has one of these, in whatever case it begins.
const STEMS: [&str; 4] = ["ission", "iction", "ISSION", "ICTION"];

fn bears_on_access(name: &str) -> bool {
    if name.len() < "Permissions".len() || !STEMS.iter().any(|stem| name.contains(stem)) {
        return false;
    }
    let word = plain(name.rsplit(':').next().unwrap_or(name));
    let word = word.strip_prefix("default").unwrap_or(&word).trim_end_matches('s');
    matches!(word, "rolepermission" | "permission" | "accessrestriction" | "restriction" | "hasnopermission")
}

impl Strays {
    pub(super) fn take(&mut self) -> Option<(usize, String)> {
        self.0.take()
    }

    /// For a place outside any node, where there is nothing that could be closed instead.
    pub(super) fn refuse(&mut self) -> Result<(), SyntaxError> {
        let Some((at, key)) = self.take() else { return Ok(()) };
        Err(SyntaxError::new(at, format!("`{key}` is not read in this place: put it on its node or on its <Model>")))
    }

    pub(super) fn check_name(&mut self, element: &Element<'_>) {
        if bears_on_access(element.name) {
            self.0.get_or_insert_with(|| (element.at, element.name.to_owned()));
        }
    }

    /// Checks the attributes that are not `expected`. One that restricts nothing is harmless.
    pub(super) fn check_attributes(&mut self, element: &Element<'_>, expected: &[&str]) -> Result<(), SyntaxError> {
        if element.has_attribute_ending(&["ions", "ion"])
            && let Some((name, value)) =
                element.find_attribute(|name| !expected.contains(&name) && bears_on_access(name))?
            && !(name.contains("AccessRestrictions") && value.trim() == "0")
        {
            self.0.get_or_insert_with(|| (element.at, name.to_owned()));
        }
        Ok(())
    }

    /// Passes over an element that is not read, and checks all that is in it.
    pub(super) fn skip<'a>(&mut self, element: &Element<'a>, xml: &mut Xml<'a>) -> Result<(), SyntaxError> {
        let mut check = |element: &Element<'a>| {
            self.check_name(element);
            self.check_attributes(element, &[])
        };
        check(element)?;
        xml.skip_with(&mut check)
    }

    /// Passes over a `<Value>`. Its structures are data, and may have fields of any name.
    pub(super) fn skip_value(&mut self, xml: &mut Xml<'_>) -> Result<(), SyntaxError> {
        while let Some(element) = xml.child()? {
            self.check_name(&element);
            xml.skip()?;
        }
        Ok(())
    }
}
