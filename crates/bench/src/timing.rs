//! Times contestants by turns, so that whatever else the machine does falls on all alike.

use std::{hint::black_box, time::Instant};

use crate::Fallible;

/// Gives one figure each time that it is called.
pub type Contestant<'a, T = f64> = &'a mut dyn FnMut() -> Fallible<T>;

/// Each contestant's figure in each round.
pub fn by_turns<T, const N: usize>(rounds: usize, mut contestants: [Contestant<'_, T>; N]) -> Fallible<[Vec<T>; N]> {
    let mut figures = [(); N].map(|()| Vec::new());
    for _ in 0..rounds {
        for (contestant, figures) in contestants.iter_mut().zip(&mut figures) {
            figures.push(contestant()?);
        }
    }
    Ok(figures)
}

/// The seconds that `work` takes. Its result is dropped afterwards.
pub fn seconds<T>(work: impl FnOnce() -> Fallible<T>) -> Fallible<f64> {
    let began = Instant::now();
    let _result = black_box(work()?);
    Ok(began.elapsed().as_secs_f64())
}

/// Asks every question once.
pub fn pass<Q>(questions: &[Q], allows: &impl Fn(&Q) -> bool) {
    black_box(black_box(questions).iter().filter(|question| allows(question)).count());
}

/// The seconds for one question. Two passes first take the caches over from the contestant before.
pub fn each<Q>(questions: &[Q], allows: impl Fn(&Q) -> bool) -> impl FnMut() -> Fallible<f64> {
    move || {
        (0..2).for_each(|_| pass(questions, &allows));
        let began = Instant::now();
        pass(questions, &allows);
        Ok(began.elapsed().as_secs_f64() / questions.len() as f64)
    }
}
