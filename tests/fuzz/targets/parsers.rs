//! Fuzzes every wire parser with the same input.

#![no_main]

libfuzzer_sys::fuzz_target!(init: hopvine::fuzzing::write_seed_corpus(hopvine::fuzzing::build_seed_inputs()), |input: &[u8]| hopvine::fuzzing::fuzz_wire_parsers(input));
