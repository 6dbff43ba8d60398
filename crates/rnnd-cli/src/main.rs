//! The `rnnd` program.

fn main() -> std::process::ExitCode {
    rnnd_cli::main(std::env::args_os()).into()
}
