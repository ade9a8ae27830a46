//! Fuzzes the WebSocket listener, and the handling of responses from servers and proxies.
#![no_main]

use hopvine::fuzzing::{streams, write_seed_corpus};

libfuzzer_sys::fuzz_target!(init: write_seed_corpus(streams::build_seed_inputs()), |input: &[u8]| {
    streams::fuzz_stream_parsers(input);
});
