//! Renders audit records. Each decision links to its explanation.

use maud::{Markup, html};
use tagward_store::{AuditEntry, AuditKind, AuditRecord};

use super::widgets::{self, Tone};
use crate::{audit::split_detail, console::fields::Link};

pub(crate) fn table(entries: &[AuditEntry]) -> Markup {
    let rows = html! {
        @for AuditEntry { record, .. } in entries {
            tr {
                td { (widgets::time(record.time)) }
                td { (outcome(record)) }
                td { @if record.user.is_some() || record.session.is_some() { (widgets::user(record.user.as_deref())) } }
                td { (record.operation.as_deref().unwrap_or_default()) }
                td.wide { (details(record)) }
                td { @if let Some(reason) = &record.reason { code { (reason) } } }
                td { @if let Some(cluster) = &record.cluster { (cluster) } }
                td title=[record.session.as_deref().map(|id| format!("Session {id}"))] {
                    (record.key_name.as_deref().unwrap_or_default())
                }
                td { @if let Some(link) = why(record, record.scope.as_ref()) { a href=(link) { "Why" } } }
            }
        }
    };
    widgets::table(
        &["Time (UTC)", "Outcome", "User", "Operation", "Scope or detail", "Reason", "Cluster", "By", ""],
        rows,
    )
}

fn outcome(record: &AuditRecord) -> Markup {
    match (record.verdict, record.kind) {
        (Some(verdict), _) => widgets::verdict(verdict),
        (None, AuditKind::Decision) => Tone::Plain.badge("outcome"),
        (None, AuditKind::SignIn) => Tone::Plain.badge("signed in"),
        (None, AuditKind::SignInFailed) => Tone::Warn.badge("sign-in failed"),
        (None, AuditKind::Admin) => Tone::Info.badge("admin"),
        (None, AuditKind::Gap) => Tone::Bad.badge("records lost"),
        (None, kind) => Tone::Plain.badge(kind),
    }
}

fn details(record: &AuditRecord) -> Markup {
    let (write, detail) = split_detail(record);
    let signatures = [
        ("signed", &record.signer, &write.signer_full_name, &write.signer_meaning),
        ("verified", &record.verifier, &write.verifier_full_name, &write.verifier_meaning),
    ];
    html! {
        @if let Some(scope) = &record.scope { code { (scope) } }
        @if let Some(with) = &record.with { span.dim { " with " } code { (with) } }
        @if let Some(stamp) = record.stamp.filter(|_| record.kind == AuditKind::Admin) {
            "generation " (stamp.generation) @if record.detail.is_some() { ": " }
        }
        @if let Some(detail) = &detail { " " (detail) }
        @if record.count > 1 { " " span.tag { (widgets::number(record.count)) " times" } }
        @for scope in record.scopes.iter().filter(|scope| Some(*scope) != record.scope.as_ref()) {
            div { code { (scope) } @if let Some(link) = why(record, Some(scope)) { " " a href=(link) { "Why" } } }
        }
        @if let Some(value) = &write.value { div { span.dim { "value " } code { bdi { (value) } } } }
        @if let Some(status) = write.upstream_status_text() { div { span.dim { "upstream status " } (status) } }
        @if let Some(id) = &write.write_id { div.dim { "write " code { (id) } } }
        @for (verb, by, full_name, meaning) in signatures {
            @if let Some(by) = by {
                div.dim {
                    (verb) " by " bdi { (by.user) }
                    @if let Some(full_name) = full_name { ", " bdi { (full_name) } }
                    @if let Some(meaning) = meaning { ", as " bdi { (meaning) } }
                    @if let Some(comment) = &by.comment { ": " q { (comment) } }
                }
            }
        }
    }
}

fn why(record: &AuditRecord, scope: Option<&String>) -> Option<Link> {
    record.verdict?;
    let link = Link::to("/why")
        .with("cluster", record.cluster.as_ref()?)
        .with("operation", record.operation.as_ref()?)
        .with("scope", scope?)
        .with_optional("with", record.with.as_ref())
        .with_optional("user", record.user.as_ref())
        .with_optional("signer", record.signer.as_ref().map(|by| &by.user))
        .with_optional("verifier", record.verifier.as_ref().map(|by| &by.user))
        .with_optional("gateway", record.key_name.as_ref())
        .with_optional("session", record.session.as_ref())
        .with_optional("recorded", record.reason.as_ref())
        .with_optional("under", record.stamp.map(|stamp| stamp.generation));
    Some(link)
}
