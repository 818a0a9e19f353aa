//! The newer commands that the server runs itself.
