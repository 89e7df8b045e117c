//! The PostgreSQL servers: a primary, its standby, and the former primaries.

use tagward_testbed::Postgres;

pub(super) struct Servers<'a> {
    first: &'a Postgres,
    /// Each was made as a standby of the one before.
    later: Vec<Postgres>,
}

impl<'a> Servers<'a> {
    pub(super) fn new(first: &'a Postgres) -> Self {
        Self { first, later: vec![first.standby()] }
    }

    /// Each server that is or was the primary, in that order.
    pub(super) fn primaries(&self) -> Vec<&Postgres> {
        std::iter::once(self.first).chain(&self.later[..self.later.len() - 1]).collect()
    }

    pub(super) fn primary(&self) -> &Postgres {
        self.primaries().pop().unwrap()
    }

    pub(super) fn former_primary(&self) -> Option<&Postgres> {
        self.primaries().into_iter().rev().nth(1)
    }

    pub(super) fn standby(&self) -> &Postgres {
        self.later.last().unwrap()
    }

    /// Of the primary and the standby. A server keeps its place when it is promoted.
    pub(super) fn ports(&self) -> [u16; 2] {
        let mut ports = [self.primary().port(), self.standby().port()];
        ports.rotate_left(self.primaries().len() % 2);
        ports
    }

    /// Crashes the primary, and promotes the standby, which gets a standby of its own.
    pub(super) fn fail_over(&mut self) {
        self.primary().kill();
        self.standby().promote();
        self.later.push(self.standby().standby());
    }
}
