fn main() -> std::process::ExitCode {
    ripcache::run()
}
