//! The evaluator against the model: a second reading, properties, worked cases, and the words that users see.
#![cfg(test)]

mod agreement;
mod allocation;
mod cases;
mod digest;
mod explanation;
mod faults;
mod plain;
mod plant;
mod principals;
mod properties;
mod random;
