//! Particular crashes and kinds of damage, one a test.
