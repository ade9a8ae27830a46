//! Fuzzes the control socket's requests against a running node.
#![no_main]

use hopvine::fuzzing::{requests, write_seed_corpus};

libfuzzer_sys::fuzz_target!(init: write_seed_corpus(requests::build_seed_inputs()), |input: &[u8]| {
    requests::fuzz_control_requests(input);
});
