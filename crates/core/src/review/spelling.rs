//! Whether one name of a tag is a misspelling of another, or just its neighbour.
//!
//! Plants name things in series: `line-1` and `line-2`, `PumpA` and `PumpB`, `LAH` and `LAHH`. None of those may
//! count, because people stop reading a warning that is often wrong.

use crate::fold;

/// Words of a plant that are one letter away from another, so neither is a typing error.
const PLANT_WORDS: &str = "valve value filler filter fitter state stage start smart timer times heater header mixer \
    mixed miner meter metre motor rotor cooler cooker boiler broiler roller sealer scaler dryer drier input inout \
    reset preset present count counter drain train strain brine brake break blend bleed close closed clock block \
    steam stream spare space stop step stops steps plant plate place press pressed trip trim tripped read ready lead \
    load loads head heat feed fed fill fail full fall from form tank task hold hood wort work unit until limit level \
    lever line lane lime link mode model code node open opened sample simple speed seed spend split spill water wafer \
    waste paste weight height wrap warp cure curve curd";

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{AD}' | '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}')
}

/// The segment without invisible characters, and with single ordinary spaces between its words, if that differs.
pub(super) fn without_stray_spaces(segment: &str) -> Option<String> {
    if segment.bytes().all(|byte| byte.is_ascii_graphic()) {
        return None;
    }
    let visible: String = segment.chars().filter(|c| !is_invisible(*c)).collect();
    // The ideographic space is the ordinary one in Chinese and Japanese.
    let words = visible.trim().split(|c: char| c.is_whitespace() && c != '\u{3000}').filter(|word| !word.is_empty());
    Some(words.collect::<Vec<_>>().join(" ")).filter(|tidy| tidy != segment)
}

/// The numbers in a name, without leading zeros.
pub(super) fn numbers(name: &str) -> impl Iterator<Item = &str> {
    name.split(|c: char| !c.is_numeric())
        .filter(|digits| !digits.is_empty())
        .map(|digits| digits.trim_start_matches('0'))
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || is_invisible(c) || matches!(c, '-' | '_' | '.' | '‐'..='—' | '−')
}

/// The words and numbers of a name: `OCmd_start2` has `O`, `Cmd`, `start` and `2`.
fn words(name: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for part in name.split(is_separator).filter(|part| !part.is_empty()) {
        let chars: Vec<_> = part.char_indices().collect();
        let mut start = 0;
        for (index, [(_, before), (at, c)]) in chars.array_windows().enumerate() {
            let lower_follows = chars.get(index + 2).is_some_and(|(_, next)| next.is_lowercase());
            let capital = c.is_uppercase() && (before.is_lowercase() || lower_follows);
            if capital || before.is_numeric() != c.is_numeric() {
                words.extend(part.get(start..*at));
                start = *at;
            }
        }
        words.extend(part.get(start..));
    }
    words
}

/// A name, prepared for comparing with many others.
pub(super) struct Spelling<'a> {
    name: &'a str,
    words: Vec<&'a str>,
    /// The folded words, joined.
    skeleton: String,
    letters: u128,
}

/// A set of the name's ASCII letters. One typing error changes at most two of them.
fn letters(name: &str) -> u128 {
    name.bytes().filter(u8::is_ascii_alphabetic).fold(0, |set, byte| set | 1 << byte.to_ascii_lowercase())
}

impl<'a> Spelling<'a> {
    pub(super) fn of(name: &'a str) -> Self {
        let words = words(name);
        let skeleton = words
            .iter()
            .map(|word| fold(word.trim_start_matches('0')) + if word.starts_with(char::is_numeric) { "#" } else { "" })
            .collect();
        Self { name, words, skeleton, letters: letters(name) }
    }

    /// Whether the names differ only in case, separators and leading zeros, or by one typing error in one word.
    pub(super) fn is_misspelling_of(&self, name: &str) -> bool {
        if self.name.len().abs_diff(name.len()) > 8 || (self.letters ^ letters(name)).count_ones() > 2 {
            return false;
        }
        let other = Spelling::of(name);
        // A sign is no separator: `24V-` is not `24V`.
        let is_signed = |name: &str| name.starts_with('-') || name.ends_with('-');
        if self.skeleton == other.skeleton {
            return !self.skeleton.is_empty() && is_signed(self.name) == is_signed(name);
        }
        let mut different = self.words.iter().zip(&other.words).filter(|(own, other)| fold(own) != fold(other));
        match (different.next(), different.next()) {
            (Some((own, other)), None) => self.words.len() == words(name).len() && is_typing_error(own, other),
            _ => false,
        }
    }
}

/// Whether `typed` is `word` with two letters swapped, or with one left out, added or replaced.
fn is_typing_error(typed: &str, word: &str) -> bool {
    // A short word in capitals is a code, such as an instrument's.
    let is_code = |word: &str| word.len() <= 4 && !word.contains(char::is_lowercase);
    let is_word = |word: &str| word.chars().all(|c| c.is_lowercase() || c.is_uppercase());
    let is_numeral = |word: &str| word.chars().all(|c| "ivx".contains(c));
    if (is_code(typed) && is_code(word)) || !is_word(typed) || !is_word(word) {
        return false;
    }
    let (typed, word) = (fold(typed), fold(word));
    if is_numeral(&typed) || PLANT_WORDS.split(' ').any(|known| known == typed) {
        return false;
    }
    let [typed, word] = [typed, word].map(|text| text.chars().collect::<Vec<_>>());
    let start = typed.iter().zip(&word).take_while(|(a, b)| a == b).count();
    let [typed_rest, word_rest] = [&typed, &word].map(|chars| chars.get(start..).unwrap_or_default());
    let end = typed_rest.iter().rev().zip(word_rest.iter().rev()).take_while(|(a, b)| a == b).count();
    let [wrong, right] = [typed_rest, word_rest].map(|rest| rest.get(..rest.len() - end).unwrap_or_default());
    // A last letter can number a series, as in `phasea` or `axisx`.
    let numbers_series = |letter: &char| end == 0 && "abcdlruvwxyz".contains(*letter);
    let length = typed.len().max(word.len());
    match (wrong, right) {
        ([a, b], [c, d]) => a == d && b == c && length >= 3,
        ([a], [b]) => length >= 5 && start > 0 && !(numbers_series(a) && numbers_series(b)),
        ([letter], []) if start.checked_sub(1).and_then(|before| typed.get(before)) == Some(letter) => length >= 4,
        ([letter], []) | ([], [letter]) => length >= if start == 0 { 6 } else { 4 } && !numbers_series(letter),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
        text.split(", ").map(|pair| pair.split_once('/').unwrap())
    }

    #[test]
    fn typing_errors_are_misspellings() {
        let cases = "knfie/knife, ketle/kettle, kettel/kettle, kettlle/kettle, knifr/knife, knufe/knife, vta/vat, vatt/vat, \
            pmp-1/pump-1, lnie-1/line-1, line1/line-1, line_1/line-1, line 1/line-1, line–1/line-1, line-01/line-1, \
            Kettle/kettle, FeedPmup/FeedPump, set point/setpoint, KETLE/KETTLE, kühelr/kühler, kuhler/kühler, pumps/pump";
        for (typed, meant) in pairs(cases) {
            assert!(Spelling::of(typed).is_misspelling_of(meant), "{typed}");
        }
    }

    #[test]
    fn neighbours_are_not() {
        let cases = "line-2/line-1, B2/B1, line-10/line-1, line-12/line-21, 1-11/11-1, pump-a/pump-b, PumpA/PumpB, pumpa/pumpb, \
            pump/pumpa, axisx/axisy, tank-1a/tank-1b, LAHH/LAH, FT-101/TT-101, FIC101/FCI101, OCmd_Start/PCmd_Start, \
            HiLim/LoLim, HiHiLim/HiLim, min/max, inlet/outlet, east/west, valve/value, filler/filter, flow/low, \
            heater/beater, zone-vii/zone-viii, 24V-/24V, 24V+/24V, PV/SV, kp/ki, vat/vet, 一号泵/二号泵";
        for (one, other) in pairs(cases) {
            assert!(
                !Spelling::of(one).is_misspelling_of(other) && !Spelling::of(other).is_misspelling_of(one),
                "{one}"
            );
        }
    }
}
