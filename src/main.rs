use shardkeep::config::{Config, ConfigError};

#[global_allocator]
static ALLOCATOR: shardkeep::Allocator = shardkeep::Allocator;

fn main() {
    let error = match Config::from_command_line(std::env::args_os()) {
        Err(ConfigError::Help(help)) => help.exit(),
        Err(error) => error.into(),
        Ok(loaded) => match shardkeep::run(loaded) {
            Err(error) => error,
        },
    };
    eprintln!("shardkeep: {error:#}");
    shardkeep::exit_unannounced(1)
}
