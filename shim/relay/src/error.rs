//! Errors that say what the relay was doing, and keep their cause.

use std::fmt::{self, Display};
use std::{error, io};

#[derive(Debug)]
struct WithCause {
    what: String,
    cause: io::Error,
}

impl Display for WithCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.what, self.cause)
    }
}

impl error::Error for WithCause {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        Some(&self.cause)
    }
}

pub trait Context<T> {
    /// Puts `what` before the error's message. The error keeps its kind.
    fn context(self, what: impl Display) -> io::Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, what: impl Display) -> io::Result<T> {
        self.map_err(|cause| {
            let what = what.to_string();
            io::Error::new(cause.kind(), WithCause { what, cause })
        })
    }
}
