//! `tagward audit`

use std::path::PathBuf;

use anyhow::Context;
use jiff::Timestamp;
use reqwest::Method;
use tagward_api::{AuditQuery, ChainHead, DetailedAuditPage, DetailedVerification, Verification, Verify};
use tagward_core::{Name, Path, Verdict};

use super::audit_output::{Format, csv_header, render};
use crate::{
    Status,
    output::{self, Output, counted},
    remote::{Connection, Remote},
};

const PAGE: usize = 5000;

/// Search the audit trail, the newest record first
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward audit --since 8h --scope uns/brewing --verdict Allow --all --format csv")]
pub(crate) struct Audit {
    #[command(subcommand)]
    action: Option<Action>,
    /// From this time on: 2026-03-01T06:00:00Z, a date in UTC, or so long ago, as in 8h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// With this user, signer or verifier
    #[arg(long)]
    user: Option<Name>,
    /// At or below this path
    #[arg(long, value_name = "PATH")]
    scope: Option<Path>,
    /// Allow, NotGranted or Denied
    #[arg(long)]
    verdict: Option<Verdict>,
    /// Of this kind
    #[arg(long, value_parser = ["sign_in", "sign_in_failed", "decision", "admin", "gap", "checkpoint"])]
    kind: Option<String>,
    /// In this cluster [default: all that the key sees]
    #[arg(long)]
    cluster: Option<Name>,
    /// At most so many records
    #[arg(long, default_value = "100")]
    limit: std::num::NonZeroUsize,
    /// Every record that matches
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Go on where an earlier search stopped
    #[arg(long, value_name = "CURSOR")]
    after: Option<String>,
    /// The form of the output; --json is --format json
    #[arg(long, default_value = "table")]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Look for altered and removed records, and print the chains' heads to keep elsewhere
    #[command(after_help = "Example:\n  tagward audit verify --heads last-week.txt > today.txt")]
    Verify {
        /// What an earlier run printed. Each chain must still pass through its head
        #[arg(long, value_name = "FILE")]
        heads: Option<PathBuf>,
    },
}

fn time(text: &str) -> Result<Timestamp, String> {
    let ago = || Timestamp::now().checked_sub(humantime::parse_duration(text).ok()?).ok();
    let found = text.parse().ok().or_else(|| format!("{text}T00:00:00Z").parse().ok()).or_else(ago);
    found.ok_or_else(|| "write a time with its offset (2026-03-01T06:00:00Z), a date, or a duration (8h)".into())
}

impl Audit {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let remote = self.connection.open()?;
        if let Some(Action::Verify { heads }) = self.action {
            return verify(&remote, heads, output).await;
        }
        let mut query = AuditQuery::default();
        (query.since, query.until, query.user, query.scope) = (self.since, self.until, self.user, self.scope);
        (query.verdict, query.kind, query.cluster, query.after) = (self.verdict, self.kind, self.cluster, self.after);
        let format = if output.json { Format::Json } else { self.format };
        if format == Format::Csv {
            output::print(csv_header()?)?;
        }
        let mut wanted = if self.all { usize::MAX } else { self.limit.get() };
        while wanted > 0 {
            query.limit = Some(wanted.min(PAGE));
            let page: DetailedAuditPage = remote.send(remote.request(Method::GET, &["audit"]).query(&query)).await?;
            output::print(render(&page.records, format)?)?;
            wanted = wanted.saturating_sub(page.records.len());
            query.after = page.next;
            if query.after.is_none() {
                break;
            }
        }
        query.after.inspect(|cursor| output::tell(format_args!("There are more: use --all, or --after {cursor}")));
        Ok(Status::Success)
    }
}

/// Reads what `verify` printed, in either form.
fn read_heads(file: &PathBuf) -> anyhow::Result<Vec<ChainHead>> {
    let bytes = std::fs::read(file)?;
    let text = tagward_formats::text::decode(&bytes)?;
    if let Ok(earlier) = serde_json::from_str::<Verification>(text.as_str()) {
        return Ok(earlier.heads);
    }
    let head = |line: &str| {
        let (hash, (seq, chain)) =
            line.trim().split_once(' ').and_then(|(hash, rest)| Some((hash, rest.split_once(' ')?)))?;
        Some(ChainHead { chain: chain.to_owned(), seq: seq.parse().ok()?, hash: hash.to_owned() })
    };
    let lines = (1..).zip(text.as_str().lines()).filter(|(_, line)| !line.trim().is_empty());
    lines
        .map(|(number, line)| head(line).with_context(|| format!("line {number} is not `HASH NUMBER CHAIN`")))
        .collect()
}

async fn verify(remote: &Remote, heads: Option<PathBuf>, output: Output) -> anyhow::Result<Status> {
    let mut request = Verify::default();
    if let Some(file) = heads {
        request.heads = read_heads(&file).with_context(|| file.display().to_string())?;
        // `--heads FILE > FILE` empties the file. Verifying against no heads would wrongly report an intact trail.
        anyhow::ensure!(!request.heads.is_empty(), "{}: it holds no chain head", file.display());
    }
    let answer: DetailedVerification =
        remote.send(remote.request(Method::POST, &["audit", "verify"]).json(&request)).await?;
    let found = &answer.verification;
    let line = |ChainHead { chain, seq, hash }: &ChainHead| format!("{hash} {seq} {}\n", output::printable(chain));
    output.show(&answer, |_| found.heads.iter().map(line).collect())?;
    found.faults.iter().for_each(|fault| output::tell(format_args!("broken: {}", output::printable(fault))));
    for ChainHead { chain, seq, .. } in &found.pruned {
        output::tell(format_args!(
            "warning: record {seq} of chain {chain} has been pruned, so its head was not checked"
        ));
    }
    let outcome = match (found.faults.is_empty(), answer.gaps, answer.lost_events) {
        (false, ..) => "THE TRAIL IS NOT AS IT WAS WRITTEN".into(),
        (true, 0, _) => "the trail is whole".into(),
        (true, gaps, events) => {
            let size = match events {
                0 => "unknown size".into(),
                _ => format!("at least {}", counted(events as usize, "event")),
            };
            let gaps = counted(gaps as usize, "gap");
            format!("none was altered, but the trail has {gaps} of {size}. See `tagward audit --kind gap`")
        }
    };
    output::tell(format_args!("Checked {}: {outcome}.", counted(found.records as usize, "record")));
    Ok(Status::of(found.faults.is_empty()))
}
