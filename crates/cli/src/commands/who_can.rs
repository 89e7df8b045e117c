//! `tagward who-can`

use tagward_api::{AskWhoCan, WhoCanReport};
use tagward_core::{
    Operation, Scope,
    review::{Holder, Part, Who, WhoCan},
};

use super::{
    access_review::{ReviewOptions, block, caveats, grounds, joined},
    check::scope,
};
use crate::{
    Status,
    output::{BOLD, Output},
};

const EXAMPLES: &str = "\
Examples:
  tagward who-can Write uns/brewing/line-1/kettle/setpoint
  tagward who-can Write galaxy/Utilities/Boilers/B1/FiringRate --people --format csv > review.csv";

const COLUMNS: [&str; 9] = ["generation", "operation", "scope", "who", "verdict", "what", "roles", "only", "because"];

/// Show who can do an operation at a scope, who is denied it, and why
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct WhoCanDo {
    /// What is to be done, such as Read or Write
    operation: Operation,
    /// Where: a path, or a scope in JSON such as '{"id": "i=2253"}'
    #[arg(value_parser = scope)]
    scope: Scope,
    /// Expand groups to people through the directory, and judge each with all their groups
    #[arg(long)]
    people: bool,
    #[command(flatten)]
    options: ReviewOptions,
}

impl WhoCanDo {
    pub(super) async fn run(mut self, output: Output) -> anyhow::Result<Status> {
        self.options.cluster = self.options.cluster.or_else(|| self.scope.cluster().cloned());
        let mut question = AskWhoCan::new(self.operation, self.scope.clone());
        (question.people, question.generation) = (self.people, self.options.generation);
        let report: WhoCanReport = self.options.ask("who-can", &question).await?;
        let mut caveats =
            caveats(judged(&report).chain([&report.answer]).any(|it| it.incomplete), report.people.as_ref());
        if self.people && report.answer.allowed.iter().any(|it| names_nobody(it) && it.ability.part != Part::Request) {
            caveats.push("a line is for people in no particular group, so more can do it than are named".into());
        }
        self.options.show(output, (&report, caveats), text, |report| self.rows(report))?;
        Ok(Status::Success)
    }

    /// With `--people`, each member's row replaces the rows of their groups.
    fn rows(&self, report: &WhoCanReport) -> Vec<[String; COLUMNS.len()]> {
        let general = verdicts(&report.answer).filter(|(_, holder)| !self.people || names_nobody(holder));
        let row = |(verdict, Holder { who, roles, ability, when, because, .. }): (&str, &Holder)| {
            let [only, because] = grounds(when, because);
            let (generation, operation, scope) = (report.generation, self.operation, self.scope.to_string());
            let (who, roles) = (joined(who, " + "), joined(roles, ", "));
            [
                generation.to_string(),
                operation.to_string(),
                scope,
                who,
                verdict.into(),
                ability.to_string(),
                roles,
                only,
                because,
            ]
        };
        let rows = general.chain(judged(report).flat_map(verdicts)).map(row);
        [COLUMNS.map(str::to_owned)].into_iter().chain(rows).collect()
    }
}

fn judged(report: &WhoCanReport) -> impl Iterator<Item = &WhoCan> {
    report.people.iter().flat_map(|people| &people.listed).map(|person| &person.answer)
}

fn verdicts(answer: &WhoCan) -> impl Iterator<Item = (&'static str, &Holder)> {
    answer.allowed.iter().map(|holder| ("allowed", holder)).chain(answer.denied.iter().map(|holder| ("denied", holder)))
}

fn names_nobody(holder: &Holder) -> bool {
    !holder.who.iter().any(|who| matches!(who, Who::Group(_) | Who::User(_)))
}

fn text(report: &WhoCanReport) -> String {
    let mut text = block(&report.answer, 0);
    for (verdict, heading) in [("allowed", "People who can"), ("denied", "People who are denied")] {
        let holders = judged(report).flat_map(verdicts).filter(|(given, _)| *given == verdict);
        let lines: String = holders.map(|(_, holder)| block(holder, 0)).collect();
        if report.people.is_some() && (verdict == "allowed" || !lines.is_empty()) {
            text +=
                &format!("\n{BOLD}{heading}:{BOLD:#}\n{}", if lines.is_empty() { "Nobody by name.\n" } else { &lines });
        }
    }
    text
}
