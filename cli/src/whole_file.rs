//! A file that appears whole or not at all. It is opened before anything is paid.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use agentpay_protocol::Result;
use agentpay_protocol::home::file_error;
use tempfile::NamedTempFile;

pub struct WholeFile {
    path: PathBuf,
    sink: Sink,
    is_private: bool,
}

enum Sink {
    /// It gets its name once it is whole.
    Draft(NamedTempFile),
    /// A pipe or a device, which must not be replaced.
    Special(File),
}

impl WholeFile {
    pub fn open(typed: &Path) -> Result<Self> {
        let path = typed
            .canonicalize()
            .or_else(|_| std::path::absolute(typed))
            .map_err(|error| file_error("write", typed, &error))?;
        let sink = match path.metadata() {
            _ if typed.to_string_lossy().ends_with('/') => Err(std::io::ErrorKind::IsADirectory.into()),
            Ok(found) if !found.is_file() => File::options().write(true).open(&path).map(Sink::Special),
            _ => NamedTempFile::new_in(path.parent().unwrap_or(&path)).map(Sink::Draft),
        };
        Ok(Self { sink: sink.map_err(|error| file_error("write", typed, &error))?, path, is_private: false })
    }

    /// For a secret: only its owner can read it, whatever the file that it replaces allowed.
    pub fn private(self, is_private: bool) -> Self {
        Self { is_private, ..self }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let file = match &mut self.sink {
            Sink::Draft(draft) => draft.as_file_mut(),
            Sink::Special(file) => file,
        };
        file.write_all(bytes).map_err(|error| file_error("write", &self.path, &error))
    }

    pub fn fill(mut self, bytes: &[u8]) -> Result<()> {
        self.write(bytes).and_then(|()| self.finish())
    }

    /// A file that is replaced keeps its permissions.
    pub fn finish(self) -> Result<()> {
        let Sink::Draft(draft) = self.sink else { return Ok(()) };
        let old = self.path.metadata().ok().filter(|_| !self.is_private);
        let kept = old.map_or(Ok(()), |old| draft.as_file().set_permissions(old.permissions()));
        let placed = kept
            .and_then(|()| draft.as_file().sync_all())
            .and_then(|()| draft.persist(&self.path).map_err(|failure| failure.error));
        placed.map(drop).map_err(|error| file_error("write", &self.path, &error))
    }
}
