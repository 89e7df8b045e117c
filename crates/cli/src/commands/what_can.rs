//! `tagward what-can`

use tagward_api::{AskWhatCan, WhatCanReport};
use tagward_core::{
    GroupName,
    review::{Access, WhatCan, words},
};

use super::{
    access_review::{ReviewOptions, block, caveats, grounds, joined},
    check::ChannelOptions,
};
use crate::{
    Status,
    output::{BOLD, Output, printable},
};

const EXAMPLES: &str = "\
Without a channel option it answers for every kind of channel, and states the conditions.

Examples:
  tagward what-can olga
  tagward what-can uma --security-mode Sign --zone ControlRoom
  tagward what-can --group contractors --people --format csv > review.csv";

const COLUMNS: [&str; 8] = ["generation", "who", "at", "reach", "except", "what", "only", "because"];

/// Show all that a user or a group can do, and why
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct WhatCanDo {
    /// Who. Their groups come from the directory, unless --group is given
    #[arg(required_unless_present_any = ["groups", "anonymous"])]
    user: Option<String>,
    /// A group that the user is in; may be repeated. Without a user: any member
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<GroupName>,
    /// A session without a user
    #[arg(long, conflicts_with_all = ["user", "groups"])]
    anonymous: bool,
    /// Expand the groups to people through the directory, and judge each with all their groups
    #[arg(long, requires = "groups", conflicts_with_all = ["user", "anonymous"])]
    people: bool,
    #[command(flatten)]
    options: ReviewOptions,
    #[command(flatten)]
    channel: Option<ChannelOptions>,
}

impl WhatCanDo {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let mut question = AskWhatCan::default();
        (question.user, question.groups) = (self.user, Some(self.groups).filter(|groups| !groups.is_empty()));
        (question.people, question.generation) = (self.people, self.options.generation);
        question.channel = self.channel.map(Into::into);
        let report: WhatCanReport = self.options.ask("what-can", &question).await?;
        let mut caveats = caveats(answers(&report).any(|(_, answer)| answer.incomplete), report.people.as_ref());
        caveats.extend(report.disabled.then(|| "the account is disabled, so it can do nothing".into()));
        self.options.show(output, (&report, caveats), text, rows)?;
        Ok(Status::Success)
    }
}

/// The answer for the user or group that was asked about, followed by one for each member.
fn answers(report: &WhatCanReport) -> impl Iterator<Item = (String, &WhatCan)> {
    let who = match &report.user {
        Some(user) => format!("user:{user}"),
        None if report.groups.is_empty() => "an anonymous session".to_owned(),
        None => format!("group:{}", joined(&report.groups, " + group:")),
    };
    let people = report.people.iter().flat_map(|people| &people.listed);
    [(who, &report.answer)].into_iter().chain(people.map(|person| (format!("user:{}", person.user), &person.answer)))
}

fn text(report: &WhatCanReport) -> String {
    let groups = match (&report.user, report.groups.as_slice()) {
        (None, _) => String::new(),
        (_, []) => " (in no group)".to_owned(),
        (_, groups) => printable(&format!(" (in {})", joined(groups, "; "))),
    };
    let section = |(who, answer)| format!("{BOLD}{who}{BOLD:#}{groups} can:\n{}", lines(answer));
    joined(answers(report).map(section), "\n")
}

/// A trusted application's access is the same for everyone who uses it, so it is listed last.
fn lines(answer: &WhatCan) -> String {
    let needs_trust = |line: &&Access| {
        !line.when.is_empty() && line.when.iter().all(|condition| condition.trusted_application == Some(true))
    };
    let (through, own): (Vec<_>, Vec<_>) = answer.access.iter().partition(needs_trust);
    let mut text = block(if answer.access.is_empty() { "Nothing.".into() } else { joined(own, "\n") }, 2);
    if !through.is_empty() {
        text += &format!("  {BOLD}Through a trusted application:{BOLD:#}\n{}", block(joined(through, "\n"), 4));
    }
    text
}

/// With `--people`, the members' rows replace the group's.
fn rows(report: &WhatCanReport) -> Vec<[String; COLUMNS.len()]> {
    let mut rows = vec![COLUMNS.map(str::to_owned)];
    for (who, answer) in answers(report).skip(usize::from(report.people.is_some())) {
        rows.extend(answer.access.iter().map(|Access { area, abilities, when, because, .. }| {
            let [only, because] = grounds(when, because);
            let (at, reach, except) =
                (area.extent.at.to_string(), area.extent.reach.to_string(), joined(&area.except, " | "));
            [report.generation.to_string(), who.clone(), at, reach, except, words(abilities), only, because]
        }));
    }
    rows
}
