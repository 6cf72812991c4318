//! Builds the modules and boots guests.
