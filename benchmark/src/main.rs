fn main() -> std::process::ExitCode {
    mrv_bench::cli::main()
}
