use std::process::ExitCode;

/// Unlike the system's, it gives memory back once a crowd of connections has gone.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> ExitCode {
    wirehub::run()
}
