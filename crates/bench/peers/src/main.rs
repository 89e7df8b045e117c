//! The rows of the table that compare a decision with Cedar's and Casbin's, in one process.

mod casbin_rows;
mod cedar;

use tagward_bench::{
    Fallible,
    table::{self, Target},
    timing::{by_turns, each},
    workload::{USUAL_ROWS, Workload},
};
use tagward_core::Operation;

/// An engine that scans every row has time for only so many of the questions.
const FEW: usize = 100;

fn main() -> Fallible {
    let workload = Workload::new(USUAL_ROWS)?;
    let (ours, questions) = (workload.compile()?, workload.questions.as_slice());
    let texts: Vec<(Operation, String)> = questions.iter().map(|(op, scope)| (*op, scope.to_string())).collect();
    let from_text = |(op, text): &(Operation, String)| text.parse().is_ok_and(|scope| ours.allows(&(*op, scope)));
    let capitals: Vec<_> = texts.iter().map(|(op, text)| (*op, text.to_uppercase())).collect();
    workload.agrees("the text", texts.iter().map(from_text))?;
    workload.agrees("the text in capitals", capitals.iter().map(from_text))?;
    let (sliced, requests) = cedar::one_policy(&workload)?;
    for cedar in &sliced {
        workload.agrees("Cedar", requests.iter().map(|request| cedar.allows(request)))?;
    }

    let [first, second] = &sliced;
    let [parsed, text, folded, first, second] = by_turns(
        15,
        [
            &mut each(questions, |asked| ours.allows(asked)),
            &mut each(&texts, from_text),
            &mut each(&capitals, from_text),
            &mut each(&requests, |request| first.allows(request)),
            &mut each(&requests, |request| second.allows(request)),
        ],
    )?;
    let best: Vec<f64> = first.iter().zip(second).map(|(first, second)| first.min(second)).collect();
    table::head();
    table::times("Cedar at its best ÷ a decision", &best, &parsed, Target::AtLeast(10.0));
    table::times("Cedar at its best ÷ a decision from text", &best, &text, Target::AtLeast(5.0));
    table::times("Cedar at its best ÷ a decision from text in capitals", &best, &folded, Target::AtLeast(5.0));

    let few = questions.get(..FEW).ok_or("too few questions")?;
    let (cedar, requests) = cedar::policy_per_row(&workload, few)?;
    workload.agrees("Cedar with a policy per row", requests.iter().map(|request| cedar.allows(request)))?;
    let (casbin, few) = (casbin_rows::Casbin::new(&workload)?, texts.get(..FEW).ok_or("too few questions")?);
    workload.agrees("Casbin", few.iter().map(|asked| casbin.allows(asked)))?;
    let [parsed, cedar, casbin] = by_turns(
        3,
        [
            &mut each(questions, |asked| ours.allows(asked)),
            &mut each(&requests, |request| cedar.allows(request)),
            &mut each(few, |asked| casbin.allows(asked)),
        ],
    )?;
    table::times("Cedar with a policy per row ÷ a decision", &cedar, &parsed, Target::AtLeast(10_000.0));
    table::times("Casbin ÷ a decision", &casbin, &parsed, Target::AtLeast(10_000.0));
    Ok(())
}
