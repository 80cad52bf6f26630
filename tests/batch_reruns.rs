//! A batch that is run again, after things have changed around it.
