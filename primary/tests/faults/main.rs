//! The rules that keep a faulty member, or a second history, from harming one primary.

mod checkpoints;
mod corners;
mod grants;
mod harness;
mod header_commits;
mod histories;
mod lost_store;
mod low_disk;
mod roll_call;
mod votes;
