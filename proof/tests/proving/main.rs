//! Proofs that hold, and every way that we know to make one that does not.

mod forgery;
mod refusals;
mod sound;
mod world;
