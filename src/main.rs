fn main() -> std::process::ExitCode {
    hopvine::cli::main()
}
