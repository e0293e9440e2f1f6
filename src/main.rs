fn main() -> std::process::ExitCode {
    ecfs::main()
}
