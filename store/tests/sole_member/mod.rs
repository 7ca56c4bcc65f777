//! A committee of one, whose member owns the stores of the tests.

use mrv_config::{Agreement, Authority, Committee, Settings};
use mrv_crypto::KeyPair;

// Unit tests share this file, and they cannot name the crate.
use super::Owner;

pub(crate) fn committee() -> Committee {
    let key = KeyPair::from_seed([1; 32]).public();
    let only = Authority::on_host(key, 1, "127.0.0.1", 1, &mut (1..)).unwrap();
    Committee::new(vec![only]).unwrap()
}

pub(crate) fn owner() -> Owner {
    let committee = committee();
    Owner {
        key: committee.authorities()[0].name,
        agreement: Agreement::new(&committee, &Settings::default()),
    }
}
