//! Tests the binaries for other systems, in meshes with Linux nodes. `scripts/test-ports` builds and
//! runs these tests.

#[path = "../lab/mod.rs"]
mod lab;

mod arm;
mod driver;
mod windows;

fn get_binary_path(environment_variable: &str) -> String {
    std::env::var(environment_variable).unwrap_or_else(|_| {
        panic!("{environment_variable} is not set: run these tests with `scripts/test-ports`")
    })
}
