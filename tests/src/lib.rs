//! Throw-away servers, and the tests that run the real binary against them.
