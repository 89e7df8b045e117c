//! Prints the table, a row at a time, in Markdown.

use std::time::Duration;

/// What a ratio should be.
#[derive(Clone, Copy)]
pub enum Target {
    /// It is there for comparison.
    None,
    /// No more than this.
    AtMost(f64),
    /// No less than this.
    AtLeast(f64),
}

/// What the two sides of a ratio are.
#[derive(Clone, Copy)]
pub enum Unit {
    /// Times.
    Seconds,
    /// Rates.
    PerSecond,
    /// Sizes.
    Bytes,
}

/// Three significant digits.
fn number(value: f64) -> String {
    let magnitude = value.abs().max(0.01).log10().floor() as i32;
    let step = 10_f64.powi(magnitude - 2);
    format!("{:.*}", (2 - magnitude).clamp(0, 2) as usize, (value / step).round() * step)
}

impl Unit {
    fn show(self, value: f64) -> String {
        let scaled = |start: f64, units: [&str; 4]| {
            let step = (start.max(1.0).log10() as usize / 3).min(3);
            format!("{} {}", number(start / 1e3_f64.powi(step as i32)), units.get(step).unwrap_or(&""))
        };
        match self {
            Self::Seconds => scaled(Duration::from_secs_f64(value).as_nanos() as f64, ["ns", "µs", "ms", "s"]),
            Self::PerSecond => scaled(value, ["/s", "k/s", "M/s", "G/s"]),
            Self::Bytes => scaled(value, ["B", "kB", "MB", "GB"]),
        }
    }
}

/// The value below which `share` of the samples lie.
pub fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    let index = ((samples.len() as f64 * share) as usize).min(samples.len().saturating_sub(1));
    samples.get(index).copied().unwrap_or(f64::NAN)
}

fn line([what, first, second, ratio, spread, target]: [&str; 6]) {
    println!("| {what:66} | {first:>9} | {second:>9} | {ratio:>7} | {spread:>15} | {target:16} |");
}

/// The names of the columns.
pub fn head() {
    line(["A ÷ B", "A", "B", "Ratio", "Spread", "Target"]);
    line(["---", "--:", "--:", "--:", "--:", "---"]);
}

/// Each round measured both sides. The ratio is the median of the rounds', and the spread their middle half.
pub fn row(what: &str, unit: Unit, first: &[f64], second: &[f64], target: Target) {
    let ratios = || first.iter().zip(second).map(|(first, second)| first / second);
    let [low, ratio, high] = [0.25, 0.5, 0.75].map(|share| quantile(ratios(), share));
    let judged = |sign: &str, bound: f64, met: bool| format!("{sign} {bound}{}", if met { "" } else { " **missed**" });
    let target = match target {
        Target::None => String::new(),
        Target::AtMost(bound) => judged("≤", bound, ratio <= bound),
        Target::AtLeast(bound) => judged("≥", bound, ratio >= bound),
    };
    let spread = if first.len() > 1 { format!("{} to {}", number(low), number(high)) } else { String::new() };
    let [first, second] = [first, second].map(|side| unit.show(quantile(side.iter().copied(), 0.5)));
    line([what, &first, &second, &number(ratio), &spread, &target]);
}

/// A row of times.
pub fn times(what: &str, first: &[f64], second: &[f64], target: Target) {
    row(what, Unit::Seconds, first, second, target);
}

/// A row of bytes, against the most that they should be.
pub fn budget(what: &str, bytes: f64, most: f64) {
    row(what, Unit::Bytes, &[bytes], &[most], Target::AtMost(1.0));
}
