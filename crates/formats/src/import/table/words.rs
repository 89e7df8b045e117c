//! The words that every kind of table shares: yes and no, classifications, lists, and the headings of remarks.

use tagward_core::Classification;

use crate::import::report::Flaw;

/// Reduces a heading or a keyword to its letters and digits, in lower case.
pub(in crate::import) fn plain(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Reads a tick. A spreadsheet saves its TRUE and FALSE in its own language.
pub(in crate::import) fn ticked(cell: &str) -> Result<bool, String> {
    match &*cell.to_lowercase() {
        "x" | "y" | "1" | "✓" | "✔" | "☑" | "yes" | "ja" | "oui" | "sí" | "sì" | "si" | "sim" => Ok(true),
        "" | "-" | "n" | "0" | "☐" | "no" | "nein" | "nee" | "nej" | "non" | "não" => Ok(false),
        "true" | "wahr" | "vrai" | "verdadero" | "verdadeiro" | "vero" | "waar" | "sant" | "sand" | "sann" | "tosi"
        | "prawda" | "pravda" | "igaz" | "doğru" | "истина" | "істина" | "αληθες" | "αληθές" => {
            Ok(true)
        }
        "false" | "falsch" | "faux" | "falso" | "onwaar" | "falskt" | "falsk" | "usann" | "epätosi" | "fałsz"
        | "nepravda" | "hamis" | "yanliş" | "yanlış" | "ложь" | "хибність" | "ψευδες" | "ψευδές" => {
            Ok(false)
        }
        _ => Err(format!("`{cell}` is neither yes nor no: write x, yes, true or 1, or leave the cell empty")),
    }
}

/// Reads a cell of a column that says whether its row is in force.
pub(in crate::import) fn enabled(cell: &str) -> Result<bool, String> {
    match &*cell.to_lowercase() {
        "" => Err("this row does not say whether it is enabled: write yes or no".to_owned()),
        "active" | "enabled" | "on" => Ok(true),
        "inactive" | "disabled" | "off" => Ok(false),
        _ => ticked(cell).map_err(|_| format!("`{cell}` does not say whether this row is enabled: write yes or no")),
    }
}

/// Reads a classification: as a number, as `Operate` or as `MxSecurityOperate`.
pub(in crate::import) fn classification(cell: &str) -> Result<Option<Classification>, Flaw> {
    let word = plain(cell);
    match word.strip_prefix("mxsecurity").unwrap_or(&word) {
        "undefined" => Ok(None),
        "readonly" => Ok(Some(Classification::ViewOnly)),
        word if word.starts_with(char::is_alphabetic)
            && let Ok(known) = word.parse() =>
        {
            Ok(Some(known))
        }
        _ => Ok(Classification::parse_declared(cell)?),
    }
}

/// The items of a cell that holds a list.
pub(in crate::import) fn items(cell: &str) -> impl Iterator<Item = &str> {
    cell.split([',', ';', '|', '+', '\n', '\r']).map(str::trim).filter(|item| !item.is_empty())
}

/// Whether a [`plain`] heading is that of a column for people, which cannot bear on access.
pub(in crate::import) fn is_remark(heading: &str) -> bool {
    const TEXTS: &str = "note desc rationale purpose explanation memo info detail why history source link documentation \
        freetext kommentar bemerkung anmerkung beschreibung begründung commentaire remarque comentario comentário \
        observacione descripción commento opmerking";
    /// These may begin or end a longer heading, as in "Reason for access".
    const TEXT_PARTS: [&str; 8] =
        ["comment", "comments", "notes", "remark", "remarks", "description", "reason", "justification"];
    const REFERENCES: &str = "ticket changerequest workorder wo moc jira reference ref audit";
    const PEOPLE: &str = "requester requestor approver reviewer author sponsor contact manager owner dataowner \
        businessowner responsible signature signoff timestamp revision version";
    // What has happened to a row without changing its force. "Revoked" or "disabled" is not among them.
    const EVENTS: &str = "request requested approval approved add added creation created entry entered modification \
        modified change changed update updated edit edited review reviewed check checked granted assigned authorised \
        authorized signed signedoff submitted raised verified issued beantragt genehmigt freigegeben erstellt geändert geprüft";
    // "Reason revoked" or "Commented out" says that a row no longer holds.
    const ENDS_A_ROW: [&str; 8] = ["revo", "remov", "reject", "deni", "deny", "disab", "expir", "commentedout"];
    if ENDS_A_ROW.iter().any(|stem| heading.contains(stem)) {
        return false;
    }
    let heading = heading.trim_end_matches(|c: char| c.is_ascii_digit());
    let among = |words: &str, word: &str| words.split(' ').any(|known| known == word);
    let without = |endings: &'static [&str]| endings.iter().filter_map(move |ending| heading.strip_suffix(ending));
    let after = |starts: &'static [&str]| starts.iter().filter_map(move |start| heading.strip_prefix(start));
    let event = |word: &str| among(EVENTS, word.strip_prefix("last").unwrap_or(word));
    without(&["", "s", "en", "e"]).any(|word| among(TEXTS, word))
        || without(&TEXT_PARTS).chain(after(&TEXT_PARTS)).chain(without(&["ticket"])).next().is_some()
        || without(&["", "id", "no", "nr", "number", "ref", "url", "link"]).any(|word| among(REFERENCES, word))
        || without(&["id", "no", "nr", "number", "ref"]).any(|word| among("rule change request", word))
        || without(&["", "name", "email"]).chain(after(&["nameof"])).any(|word| among(PEOPLE, word))
        || without(&["by", "byname", "on", "at", "date", "time", "von", "am"]).any(event)
        || after(&["dateof", "date", "when", "last", "next"]).any(event)
        || among("added created entered requested modified updated changed", heading)
}

/// Whether a heading is that of a column of row numbers. Its cells must bear that out.
pub(super) fn is_numbering(heading: &str) -> bool {
    let words =
        "no nr num number row rowno rownumber rowid id index idx seq sequence sno srno slno itemno item pos lfdnr";
    matches!(heading, "#" | "№" | "N°" | "Nº") || words.split(' ').any(|word| word == plain(heading))
}

pub(super) fn is_row_number(cell: &str) -> bool {
    cell.trim_start_matches('#').trim_end_matches(['.', ')']).bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether a [`plain`] heading seems to say when a row begins or ends.
pub(super) fn is_about_time(heading: &str) -> bool {
    ["expir", "until", "valid", "enddate", "startdate", "ends", "duration"].iter().any(|word| heading.contains(word))
}
