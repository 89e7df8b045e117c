//! The wire types of tagward's HTTP interface.
