//! What decisions, requests and installs cost, as ratios within one run. `make bench` runs it.
//!
//! Arguments name the sections to run; without any, all run.

mod audit;
mod cerbos;
mod compiling;
mod decisions;
mod hard_cases;
mod hash_trie;
mod installs;
mod load;
mod machine;
mod mirror;
mod plans;
mod requests;
mod rig;
mod sessions;
mod sign_ins;
mod swaps;

use tagward_bench::Fallible;

type Section = (&'static str, fn() -> Fallible);

const SECTIONS: [Section; 11] = [
    ("decisions", decisions::run),
    ("hard-cases", hard_cases::run),
    ("requests", requests::run),
    ("mirror", mirror::run),
    ("compiling", compiling::run),
    ("plans", plans::run),
    ("installs", installs::run),
    ("swaps", swaps::run),
    ("sessions", sessions::run),
    ("sign-ins", sign_ins::run),
    ("audit", audit::run),
];

fn main() -> Fallible {
    let named: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let known = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = named.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(format!("there is no section `{unknown}`: they are {}", known.join(", ")).into());
    }
    let wanted = |(name, _): &&Section| named.is_empty() || named.iter().any(|it| it == name);
    SECTIONS.iter().filter(wanted).try_for_each(|(_, run)| run())
}
