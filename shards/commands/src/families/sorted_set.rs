//! This family has no commands yet.

pub(super) fn commands() -> Vec<crate::Command> {
    Vec::new()
}
