//! All of the crate's tests, in one program so that they share their generators and link once.

mod cases;
mod properties;
mod reference;
mod theorems;
mod vectors;
mod world;
