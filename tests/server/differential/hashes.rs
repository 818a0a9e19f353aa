use super::generator::{Generator, Step};

pub fn generate(_: &mut Generator) -> Vec<Step> {
    Vec::new()
}
