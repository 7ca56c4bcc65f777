//! The rules that keep a faulty member, a slow network or a second history from harming one primary.

mod allowance;
mod checkpoints;
mod corners;
mod grants;
mod harness;
mod header_commits;
mod histories;
mod look_ahead;
mod lost_store;
mod low_disk;
mod roll_call;
mod shared_votes;
mod votes;
