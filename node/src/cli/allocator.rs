//! How soon the binaries' allocator gives free memory back.

use libmimalloc_sys::{mi_option_get, mi_option_set, mi_option_t};

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
const MIMALLOCS_DELAY_MS: std::ffi::c_long = 1000;
const DELAY_MS: std::ffi::c_long = 10_000;

/// A busy worker soon needs its free batch buffers again, and each page given back costs a fault.
/// `MIMALLOC_PURGE_DELAY` still decides if it is set. Call this before any thread starts.
#[allow(unsafe_code)]
pub(super) fn keep_free_memory_longer() {
    // SAFETY: the calls take no pointers, and only read and write one number in mimalloc's table.
    unsafe {
        if mi_option_get(PURGE_DELAY) == MIMALLOCS_DELAY_MS {
            mi_option_set(PURGE_DELAY, DELAY_MS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[allow(unsafe_code)]
    fn the_option_still_has_this_number_and_this_default() {
        keep_free_memory_longer();
        // SAFETY: as above.
        assert_eq!(unsafe { mi_option_get(PURGE_DELAY) }, DELAY_MS);
    }
}
