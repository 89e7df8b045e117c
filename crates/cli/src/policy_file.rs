//! A policy document on disk, and its faults shown at their lines.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use reqwest::{RequestBuilder, header};
use tagward_api::{PlanWarning, ProblemFault};
use tagward_core::{Document, Fault, Limits, Name, Policy, review::Warning};
use tagward_formats::policy::{self, Located};

use crate::{
    output::{self, counted},
    progress,
};

pub(crate) struct PolicyFile {
    path: PathBuf,
    pub(crate) bytes: Vec<u8>,
}

impl PolicyFile {
    /// `-` is standard input.
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let read = match path.as_os_str() == "-" {
            true => std::io::stdin().read_to_end(&mut bytes),
            false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
        };
        read.with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path: path.to_owned(), bytes })
    }

    pub(crate) fn name(&self) -> String {
        self.path.display().to_string()
    }

    /// Parses the document, showing every fault on failure. It applies no limits: the service's may be higher.
    pub(crate) fn document(&self) -> anyhow::Result<Document> {
        if let Some(warning) = tagward_formats::text::decode(&self.bytes).ok().and_then(|text| text.warning()) {
            output::tell(format_args!("warning: {}: {warning}", self.name()));
        }
        progress::during("reading", || policy::read(&self.bytes, &Limits::NONE)).map_err(|rejection| {
            self.show_located("error", &rejection.faults);
            anyhow!("{} has {}", self.name(), counted(rejection.faults.len(), "fault"))
        })
    }

    pub(crate) fn compile(&self) -> anyhow::Result<(Document, Policy)> {
        let document = self.document()?;
        let policy = progress::during("compiling", || Policy::compile(&document)).with_context(|| self.name())?;
        Ok((document, policy))
    }

    /// Fails if the document's cluster is not the one that was asked for.
    pub(crate) fn require_cluster(&self, named: &Name, asked: Option<Name>) -> anyhow::Result<()> {
        match asked.filter(|asked| asked != named) {
            Some(asked) => bail!("{} is for the cluster {named}, not {asked}", self.name()),
            None => Ok(()),
        }
    }

    /// Adds the file's text as the request's body, so that the service can report faults with line numbers.
    pub(crate) fn sent_in(&self, request: RequestBuilder) -> RequestBuilder {
        request.header(header::CONTENT_TYPE, "application/yaml").body(self.bytes.clone())
    }

    /// The faults with their lines, as the service would give them.
    pub(crate) fn locate(&self, faults: impl IntoIterator<Item = Fault>) -> Vec<ProblemFault> {
        let wire = |Located { fault: Fault { place, message, suggestion, .. }, position, .. }| {
            let (line, column) = position.map(|position| (position.line, position.column)).unzip();
            ProblemFault { place: place.to_string(), line, column, message, suggestion }
        };
        policy::locate(&self.bytes, faults).into_iter().map(wire).collect()
    }

    pub(crate) fn locate_warnings(&self, warnings: &[Warning]) -> Vec<PlanWarning> {
        let faults = self.locate(warnings.iter().map(|it| Fault::new(it.place.clone(), &it.message)));
        warnings.iter().zip(faults).map(|(it, fault)| PlanWarning { code: it.code.to_string(), fault }).collect()
    }

    /// Shows faults on standard error, each under `label` and with its line.
    pub(crate) fn show(&self, label: &str, faults: Vec<Fault>) {
        if !faults.is_empty() {
            self.show_located(label, &policy::locate(&self.bytes, faults));
        }
    }

    fn show_located(&self, label: &str, faults: &[Located]) {
        output::tell(policy::render(label, &self.name(), &self.bytes, faults).trim_end());
    }
}
