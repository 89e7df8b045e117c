//! Gives each distinct value a small integer, counting from 0.

use foldhash::HashMap;

#[derive(Debug)]
pub(crate) struct Interner<T> {
    numbers: HashMap<T, u32>,
    pub(crate) values: Vec<T>,
}

impl<T: Clone + Eq + std::hash::Hash> Interner<T> {
    pub(crate) fn new() -> Self {
        Self { numbers: HashMap::default(), values: Vec::new() }
    }

    pub(crate) fn number(&mut self, value: &T) -> u32 {
        self.find(value).unwrap_or_else(|| {
            let number = self.values.len() as u32;
            self.numbers.insert(value.clone(), number);
            self.values.push(value.clone());
            number
        })
    }

    pub(crate) fn find(&self, value: &T) -> Option<u32> {
        self.numbers.get(value).copied()
    }

    pub(crate) fn value(&self, number: u32) -> Option<&T> {
        self.values.get(number as usize)
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }
}
