//! Fuzzes the config, policy and scenario parsers, and `set`.
#![no_main]

use hopvine::fuzzing::{files, write_seed_corpus};

libfuzzer_sys::fuzz_target!(init: write_seed_corpus(files::build_seed_inputs()), |input: &[u8]| files::fuzz_file_parsers(input));
