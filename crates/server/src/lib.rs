//! The tagward service: sessions, policy sync, audit and HTTP routes.

pub mod audit;
