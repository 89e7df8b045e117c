//! Why a document was not accepted, and how that is shown.

use std::fmt::{self, Write};

use tagward_core::{Fault, Faults};

use crate::text::{self, Position};

/// A fault, and where it is in the file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Located {
    /// The place in the document, the message and the suggestion.
    pub fault: Fault,
    /// `None` where it concerns the whole file.
    pub position: Option<Position>,
}

impl fmt::Display for Located {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.position.iter().try_for_each(|position| write!(f, "{position}: "))?;
        self.fault.fmt(f)
    }
}

/// How far reading came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RejectionKind {
    /// Past the limit on bytes, on rows or on what aliases may expand to.
    TooLarge,
    /// Not text, or not one whole YAML or JSON document.
    Malformed,
    /// Well formed, but not a valid policy.
    Invalid,
}

/// Every fault of a document, in the order of the file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejection {
    /// How far reading came.
    pub kind: RejectionKind,
    /// Never empty.
    pub faults: Vec<Located>,
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Faults(self.faults.iter().map(|located| located.fault.clone()).collect()).fmt(f)
    }
}

impl std::error::Error for Rejection {}

/// Shows faults for a terminal: each under `label` (such as `error`), with its file, line and source line.
///
/// ```
/// use tagward_formats::policy;
///
/// let text = b"cluster: brewery\nnamespaces: 7\n";
/// let rejection = policy::read(text, &Default::default()).unwrap_err();
/// let shown = policy::render("error", "plant.yaml", text, &rejection.faults);
/// assert!(shown.contains("--> plant.yaml:2:13"));
/// ```
pub fn render(label: &str, file: &str, bytes: &[u8], faults: &[Located]) -> String {
    let text = text::decode(bytes).ok();
    let text = text.as_ref().map_or("", text::Text::as_str);
    let mut cursor = Cursor { text, rest: text, position: Position { line: 1, column: 1 } };
    let mut shown = String::new();
    for Located { fault, position } in faults {
        let _ = writeln!(shown, "{label}: {fault}");
        let Some(position) = *position else {
            let _ = writeln!(shown, "  --> {file}");
            continue;
        };
        let _ = writeln!(shown, "  --> {file}:{position}");
        if let Some((before, after)) = cursor.around(position) {
            let (line, indent) = (position.line.to_string(), before.chars().count());
            let _ = writeln!(shown, " {line} | {before}{after}\n {:1$} | {2:indent$}^", "", line.len(), "");
        }
    }
    shown
}

/// Moves on through the text, so that many faults in one long line of JSON cost one pass.
struct Cursor<'a> {
    text: &'a str,
    rest: &'a str,
    position: Position,
}

impl Cursor<'_> {
    const CONTEXT: usize = 100;

    /// The line's text before and after a position.
    fn around(&mut self, to: Position) -> Option<(String, String)> {
        if to < self.position {
            (self.rest, self.position) = (self.text, Position { line: 1, column: 1 });
        }
        while self.position.line < to.line {
            self.rest = self.rest.split_once('\n')?.1;
            self.position = Position { line: self.position.line + 1, column: 1 };
        }
        let mut chars = self.rest.chars();
        chars.by_ref().take(to.column.saturating_sub(self.position.column)).for_each(drop);
        (self.rest, self.position) = (chars.as_str(), to);
        let offset = self.text.len() - self.rest.len();
        let piece = |chars: &mut dyn Iterator<Item = char>| -> Vec<char> {
            let mut piece: Vec<_> = chars.take_while(|c| *c != '\n').take(Self::CONTEXT + 1).collect();
            piece.iter_mut().filter(|c| c.is_control()).for_each(|c| *c = ' ');
            piece.iter_mut().skip(Self::CONTEXT).for_each(|c| *c = '…');
            piece
        };
        let before = piece(&mut self.text.get(..offset)?.chars().rev());
        let after = piece(&mut self.rest.chars());
        (!self.text.is_empty()).then(|| (before.iter().rev().collect(), after.iter().collect()))
    }
}
