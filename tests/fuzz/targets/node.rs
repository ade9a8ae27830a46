//! Fuzzes a whole node with arbitrary messages from a member that has valid keys.

#![no_main]

libfuzzer_sys::fuzz_target!(init: hopvine::fuzzing::write_seed_corpus(hopvine::fuzzing::build_seed_inputs()), |script: &[u8]| {
    hopvine::fuzzing::fuzz_node(script);
});
