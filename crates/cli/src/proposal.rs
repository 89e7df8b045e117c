//! A proposed policy change: shows its plan, asks for confirmation, and installs it if the plan is still valid.

use std::io::{BufRead, IsTerminal, Write};

use anyhow::{anyhow, bail};
use reqwest::{RequestBuilder, header};
use serde::de::DeserializeOwned;
use tagward_api::{Code, Installed, PlanReport, Problem, ProblemFault, SessionLoss, SessionLosses};

use crate::{
    Status,
    output::{self, BAD, BOLD, DIM, GOOD, Output, counted, printable},
    progress,
    remote::Remote,
};

/// The text output lists at most this many sessions. The JSON has more.
const SESSIONS_SHOWN: usize = 20;

/// A document or a stored generation, and the service that plans or installs it.
pub(crate) struct Proposal<'a> {
    pub(crate) remote: &'a Remote,
    /// The name of the source, as shown in fault messages.
    pub(crate) source: String,
}

impl Proposal<'_> {
    /// Sends a request, and shows each fault that the service finds.
    pub(crate) async fn send<T: DeserializeOwned>(
        &self,
        doing: &'static str,
        request: RequestBuilder,
    ) -> anyhow::Result<T> {
        let spinner = progress::spinner(doing);
        let answer = self.remote.send(request).await;
        drop(spinner);
        answer.map_err(|error| match error.downcast_ref::<Problem>() {
            Some(problem) if !problem.faults.is_empty() => {
                problem.faults.iter().for_each(|fault| remark("error", &self.source, fault, ""));
                refused(problem.faults.len())
            }
            Some(Problem { code: Code::GenerationConflict, detail, .. }) => {
                anyhow!("nothing was installed: the policy changed after the plan was made ({detail}); plan again")
            }
            _ => error,
        })
    }

    /// Shows the plan on standard error, asks unless `yes`, and sends `install` with the plan's base as `If-Match`.
    pub(crate) async fn carry_out(
        &self,
        plan: &PlanReport,
        yes: bool,
        install: RequestBuilder,
        output: Output,
    ) -> anyhow::Result<Status> {
        remarks(&self.source, plan);
        if !plan.faults.is_empty() {
            return Err(refused(plan.faults.len()));
        }
        if !plan.failed_tests.is_empty() {
            output::tell(format_args!("Nothing was installed: {} failed.", counted(plan.failed_tests.len(), "test")));
            return Ok(Status::Refused);
        }
        let cluster = &plan.cluster;
        if plan.differs {
            output::tell(text(plan, &self.source, None));
            if !yes && !agrees(&format!("Install this as the next generation of {cluster}?"))? {
                output::tell("Nothing was installed.");
                return Ok(Status::Refused);
            }
        }
        let install = install.header(header::IF_MATCH, format!("\"{}\"", plan.current));
        let installed: Installed = self.send("installing", install).await?;
        let is_new = |fault: &&ProblemFault| {
            fault.place.is_empty() || plan.warnings.iter().all(|it| it.fault.place != fault.place)
        };
        installed.warnings.iter().filter(is_new).for_each(|fault| remark("warning", &self.source, fault, ""));
        output.show(&installed, |Installed { generation, changed, .. }| match changed {
            true => format!("Installed generation {generation} of {cluster}.\n"),
            false => format!("Nothing differs from generation {generation} of {cluster}.\n"),
        })?;
        Ok(Status::Success)
    }
}

fn refused(faults: usize) -> anyhow::Error {
    anyhow!("nothing was installed: the service found {}", counted(faults, "fault"))
}

/// Asks for confirmation if standard input is a terminal. Any answer except yes means no.
pub(crate) fn agrees(question: &str) -> anyhow::Result<bool> {
    if !std::io::stdin().is_terminal() {
        return Ok(true);
    }
    write!(anstream::stderr(), "{BOLD}{question}{BOLD:#} [y/N] ")?;
    let mut answer = Vec::new();
    if let Err(error) = std::io::stdin().lock().read_until(b'\n', &mut answer) {
        bail!("cannot read the answer: {error}");
    }
    Ok(matches!(answer.trim_ascii().to_ascii_lowercase().as_slice(), b"y" | b"yes"))
}

fn remark(label: &str, source: &str, fault: &ProblemFault, code: &str) {
    let line = fault.line.map(|line| format!(":{line}")).unwrap_or_default();
    output::tell(format_args!("{label}: {source}{line}: {}{code}", printable(&fault.to_string())));
}

/// Shows a plan's warnings, failed tests and faults on standard error.
pub(crate) fn remarks(source: &str, plan: &PlanReport) {
    plan.warnings.iter().for_each(|it| remark("warning", source, &it.fault, &format!(" [{}]", it.code)));
    if plan.warnings_omitted > 0 {
        output::tell(format_args!("warning: {source}: and {} more", plan.warnings_omitted));
    }
    plan.failed_tests.iter().for_each(|fault| remark("failed", source, fault, ""));
    plan.faults.iter().for_each(|fault| remark("error", source, fault, ""));
}

/// The plan's effect and the affected sessions, as text. `against` names the base if that is not a generation.
pub(crate) fn text(plan: &PlanReport, source: &str, against: Option<&str>) -> String {
    let base = match (against, plan.base) {
        (Some(file), _) => file.to_owned(),
        (None, 0) => "no policy".to_owned(),
        (None, number) => format!("generation {number}"),
    };
    let mut lines = vec![format!("{BOLD}Plan for {}: {source} against {base}{BOLD:#}", plan.cluster)];
    lines.extend(plan.current_rejected.iter().map(|why| {
        format!("The latest generation is not enforced, so the plan is against what is: {}", printable(why))
    }));
    lines.push(String::new());
    lines.extend(plan.effect.to_string().lines().map(printable).map(|line| match line.chars().next() {
        Some('-') => format!("{BAD}{line}{BAD:#}"),
        Some('+') => format!("{GOOD}{line}{GOOD:#}"),
        _ if line.starts_with("    now: ") => format!("{DIM}{line}{DIM:#}"),
        _ => line,
    }));
    lines.extend(plan.sessions.iter().filter(|_| plan.has_effect).flat_map(sessions));
    lines.join("\n") + "\n"
}

fn sessions(found: &SessionLosses) -> Vec<String> {
    let SessionLosses { open, checked, stopped, losing, listed } = found;
    let among = counted(*checked as usize, "open session");
    let heading = match (losing, stopped) {
        (0, None) => "No open session loses access.".to_owned(),
        (0, Some(_)) => format!("No loss was found in the {among} checked."),
        _ => format!("{losing} of {among}{} would lose access:", if stopped.is_some() { " checked" } else { "" }),
    };
    let mut lines = vec![format!("\n{BOLD}{heading}{BOLD:#}")];
    for SessionLoss { gateway, id, user, loses, more } in listed.iter().take(SESSIONS_SHOWN) {
        let user = user.as_ref().map_or("(anonymous)", |user| user.as_str());
        lines.push(format!("  {user}, session {} of {gateway}", printable(id)));
        lines.extend(loses.iter().map(|line| format!("      {}", printable(line))));
        lines.extend((*more > 0).then(|| format!("      and {more} more")));
    }
    let rest = losing.saturating_sub(listed.len().min(SESSIONS_SHOWN) as u64);
    lines.extend((rest > 0).then(|| format!("  and {}", counted(rest as usize, "more session"))));
    lines.extend(stopped.iter().map(|why| {
        let of = if open > checked { format!(" of the {open}") } else { String::new() };
        format!("{BAD}Not all{of} were checked:{BAD:#} {}.", printable(why))
    }));
    lines
}
