fn main() -> std::process::ExitCode {
    dnp3_host::main()
}
