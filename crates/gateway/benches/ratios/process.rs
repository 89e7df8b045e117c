//! A server that the benchmark has started, and what Linux says it has used.

use std::{
    fs,
    io::{self, BufRead, BufReader},
    process::{Child, Command, Stdio},
    thread,
};

use tagward_bench::Fallible;

/// It is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    /// Where it serves.
    pub(crate) url: String,
    /// The line of its output that said so.
    pub(crate) announcement: String,
}

impl Process {
    /// Starts the command, and waits for a word of its output that begins with `scheme`.
    pub(crate) fn start(command: &mut Command, scheme: &str) -> Fallible<Self> {
        let mut process =
            Self { child: command.stdout(Stdio::piped()).spawn()?, url: String::new(), announcement: String::new() };
        let mut output = BufReader::new(process.child.stdout.take().ok_or("no output")?);
        (process.url, process.announcement) = (&mut output)
            .lines()
            .map_while(Result::ok)
            .find_map(|line| {
                Some((line.split([' ', '"']).find(|word| word.starts_with(scheme))?.to_owned(), line.clone()))
            })
            .ok_or_else(|| format!("{} ended before it served", command.get_program().display()))?;
        thread::spawn(move || io::copy(&mut output, &mut io::sink()));
        Ok(process)
    }

    fn number(&self, file: &str, key: &str) -> Fallible<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))?;
        let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().nth(1));
        Ok(value.ok_or_else(|| format!("no {key} in {file}"))?.parse()?)
    }

    /// `VmRSS` or `VmHWM`, in bytes.
    pub(crate) fn memory(&self, key: &str) -> Fallible<f64> {
        Ok(self.number("status", key)? * 1024.0)
    }

    pub(crate) fn bytes_written(&self) -> Fallible<f64> {
        self.number("io", "wchar")
    }

    /// Of all its threads.
    pub(crate) fn processor_seconds(&self) -> Fallible<f64> {
        let mut nanoseconds = 0.0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let statistics = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += statistics.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanoseconds / 1e9)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
