//! The values of the NamespaceMetadata properties, in the XML encoding of OPC 10000-6. Each function reads one `<Value>`.

use std::borrow::Cow;

use crate::syntax::{SyntaxError, Xml};

/// A role's id as it is written, its mask, and its offset.
pub(super) type Entry<'a> = (Cow<'a, str>, u32, usize);

pub(super) fn number(text: Option<Cow<'_, str>>, at: usize) -> Result<Option<u32>, SyntaxError> {
    let parse =
        |text: Cow<'_, str>| text.trim().parse().map_err(|_| SyntaxError::new(at, format!("`{text}` is not a mask")));
    text.map(parse).transpose()
}

/// A list of `RolePermissionType` structures. Any other form is an error, since it cannot be told what it allows.
pub(super) fn role_permissions<'a>(xml: &mut Xml<'a>) -> Result<Vec<Entry<'a>>, SyntaxError> {
    let mut entries = Vec::new();
    while let Some(element) = xml.child()? {
        match element.name {
            "ListOfExtensionObject" | "ExtensionObject" | "Body" | "ListOfRolePermissionType" => {
                entries.append(&mut role_permissions(xml)?);
            }
            "TypeId" => xml.skip()?,
            "RolePermissionType" => entries.push(role_permission(xml, element.at)?),
            name => return Err(unexpected(name, "DefaultRolePermissions", element.at)),
        }
    }
    Ok(entries)
}

fn role_permission<'a>(xml: &mut Xml<'a>, at: usize) -> Result<Entry<'a>, SyntaxError> {
    let (mut role, mut mask) = (None, None);
    while let Some(field) = xml.child()? {
        match field.name {
            "RoleId" if role.is_none() => role = text(xml)?,
            "Permissions" if mask.is_none() => mask = number(Some(xml.text()?), field.at)?,
            name => return Err(unexpected(name, "DefaultRolePermissions", field.at)),
        }
    }
    let role = role.ok_or_else(|| SyntaxError::new(at, "this role permission has no RoleId"))?;
    Ok((role.into(), mask.unwrap_or(0), at))
}

pub(super) fn mask(xml: &mut Xml<'_>) -> Result<Option<u32>, SyntaxError> {
    let mut mask = None;
    while let Some(element) = xml.child()? {
        match element.name {
            "UInt16" | "UInt32" | "Byte" | "Int16" | "Int32" | "AccessRestrictionType" if mask.is_none() => {
                mask = number(Some(xml.text()?), element.at)?;
            }
            name => return Err(unexpected(name, "DefaultAccessRestrictions", element.at)),
        }
    }
    Ok(mask)
}

/// The text of the `<String>` or `<Identifier>` inside the open element.
pub(super) fn text(xml: &mut Xml<'_>) -> Result<Option<String>, SyntaxError> {
    let mut text = None;
    while let Some(element) = xml.child()? {
        match element.name {
            "String" | "Identifier" => text = Some(xml.text()?.into_owned()),
            _ => xml.skip()?,
        }
    }
    Ok(text.filter(|text| !text.is_empty()))
}

fn unexpected(name: &str, property: &str, at: usize) -> SyntaxError {
    SyntaxError::new(at, format!("<{name}> cannot be read in the value of {property}: give the default on <Model>"))
}
