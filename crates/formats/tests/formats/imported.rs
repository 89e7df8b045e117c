//! Runs an import, reads its output as a user's next command would, and asks the evaluator about it.

use tagward_core::{Channel, Document, Group, GroupName, Limits, Policy, Question, Scope, SecurityMode};
use tagward_formats::import::{self, Format, Import, ImportBuilder, ImportError, Options, Severity, Source};
use tagward_formats::policy;

pub(crate) type Files<'a> = &'a [(&'a str, &'a str)];

pub(crate) fn options() -> Options {
    Options::new("c".parse().unwrap(), "ns".parse().unwrap())
}

pub(crate) fn document(yaml: &str) -> Document {
    policy::read(yaml.as_bytes(), &Limits::default()).unwrap()
}

pub(crate) fn builder(format: Format) -> ImportBuilder {
    ImportBuilder::new(format, options())
}

/// An import into this policy.
pub(crate) fn builder_into(format: Format, policy: &Document) -> ImportBuilder {
    let mut options = options();
    options.into = Some(policy.clone());
    ImportBuilder::new(format, options)
}

pub(crate) fn run(builder: ImportBuilder, files: Files<'_>) -> Result<Import, ImportError> {
    let sources: Vec<_> = files.iter().map(|(name, text)| Source { name, bytes: text.as_bytes() }).collect();
    builder.run(&sources, &|_| ())
}

pub(crate) fn attempt(format: Format, files: Files<'_>, options: Options) -> Result<Import, ImportError> {
    run(ImportBuilder::new(format, options), files)
}

#[track_caller]
pub(crate) fn fails(result: Result<Import, ImportError>, expected: &str) {
    let said = result.map(|import| import.document).unwrap_err().to_string();
    assert!(said.lines().any(|line| line.starts_with("error: ") && line.contains(expected)), "{said}");
}

/// There is one warning for each of the `expected` texts, and it holds that text.
#[track_caller]
pub(crate) fn warns(import: &Import, expected: &[&str]) {
    let said = warnings(import);
    assert!(said.len() == expected.len() && said.iter().zip(expected).all(|(said, it)| said.contains(it)), "{said:#?}");
}

#[track_caller]
pub(crate) fn imported_with(format: Format, files: Files<'_>, options: Options) -> Import {
    let import = attempt(format, files, options).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(document(&policy::to_yaml(&import.document)), import.document);
    import
}

#[track_caller]
pub(crate) fn imported(format: Format, files: Files<'_>) -> Import {
    imported_with(format, files, options())
}

#[track_caller]
pub(crate) fn refusal(format: Format, files: Files<'_>) -> String {
    attempt(format, files, options()).map(drop).unwrap_err().to_string()
}

pub(crate) fn warnings(import: &Import) -> Vec<String> {
    import.remarks.iter().filter(|remark| remark.severity == Severity::Warning).map(ToString::to_string).collect()
}

/// Each line is `WHO OPERATION SCOPE REASON`. `WHO` is `-` or a user, then any of `+group`, `+@zone`, `+Sign`.
#[track_caller]
pub(crate) fn decides(document: &Document, lines: &str) {
    let policy = Policy::compile(document).unwrap();
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (who, rest) = line.split_once(' ').unwrap();
        let (operation, rest) = rest.split_once(' ').unwrap();
        let (scope, expected) = rest.rsplit_once(' ').unwrap();
        let mut parts = who.split('+');
        let user = parts.next().filter(|user| *user != "-").map(|user| user.parse().unwrap());
        let (mut channel, mut groups) = (Channel::default(), Vec::new());
        for part in parts {
            match (part.strip_prefix('@'), part.parse::<SecurityMode>()) {
                (Some(zone), _) => channel.zones.push(zone.parse().unwrap()),
                (_, Ok(mode)) => channel.security_mode = mode,
                _ => groups.push(Group::from(part.parse::<GroupName>().unwrap())),
            }
        }
        let scope = if scope.starts_with("nsu=") { Scope::by_id(scope) } else { scope.parse().unwrap() };
        let principal = policy.principal(user.as_ref(), &groups, &channel);
        let reason = policy.decide(&principal, &Question::new(operation.parse().unwrap(), &scope));
        assert_eq!(reason.as_str(), expected, "{line}");
    }
}

/// Every way of saving the files, and either order of them, gives the same policy.
#[track_caller]
pub(crate) fn survives_saving(format: Format, files: Files<'_>) {
    let clean = imported(format, files).document;
    let saved: Vec<_> = files.iter().map(|(_, text)| crate::saved_again(text)).collect();
    for way in 0..saved[0].len() {
        let mut sources: Vec<_> =
            files.iter().zip(&saved).map(|((name, _), ways)| Source { name, bytes: &ways[way] }).collect();
        sources.rotate_left(way % files.len());
        assert_eq!(import::import(format, &sources, options(), &|_| ()).unwrap().document, clean, "way {way}");
    }
}

/// No beginning of a JSON or XML file passes for the whole.
#[track_caller]
pub(crate) fn refuses_every_cut(format: Format, text: &str) {
    for (at, _) in text.trim_end().char_indices().step_by(3) {
        assert!(attempt(format, &[("cut", &text[..at])], options()).is_err(), "{}", &text[..at]);
    }
}
