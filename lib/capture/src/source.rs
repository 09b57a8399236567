//! Where captures come from: files, folders and standard input.

use std::fs;
use std::path::{Path, PathBuf};

use pbgp_files::Input;
pub use pbgp_files::Progress;

use crate::{Error, Fault, Reader};

/// A symbolic link can make a folder contain itself.
const MAX_DEPTH: usize = 16;

/// A capture that has not been opened yet, so that thousands can be listed at once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// The file, or `-` for standard input.
    pub path: PathBuf,
    /// Its size on disk, unless it is a pipe.
    pub size: Option<u64>,
}

impl Source {
    /// Opens the capture, compressed or not. The [`Progress`] runs up to [`Self::size`].
    pub fn open(&self) -> Result<(Reader, Progress), Error> {
        let input = self.input()?;
        let progress = input.progress();
        Ok((Reader::new(input.name().to_owned(), input)?, progress))
    }

    /// Its bytes, for a caller that also takes other kinds of file.
    pub fn input(&self) -> Result<Input, Error> {
        Input::open(&self.path).map_err(|error| Error {
            name: error.file,
            fault: Fault::Open(error.cause),
        })
    }
}

/// The captures that `paths` name, in that order. `-` is standard input. A folder stands for all
/// files in and below it, by name, except hidden ones.
pub fn find_captures(paths: &[impl AsRef<Path>]) -> Result<Vec<Source>, Error> {
    let mut sources = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        let before = sources.len();
        add(path, 0, &mut sources)?;
        if sources.len() == before {
            return Err(error(path, Fault::EmptyFolder));
        }
    }
    Ok(sources)
}

fn add(path: &Path, depth: usize, sources: &mut Vec<Source>) -> Result<(), Error> {
    let cannot_open = |cause| error(path, Fault::Open(cause));
    let metadata = (path != Path::new("-")).then(|| fs::metadata(path));
    let metadata = metadata.transpose().map_err(cannot_open)?;
    if !metadata.as_ref().is_some_and(fs::Metadata::is_dir) {
        sources.push(Source {
            path: path.to_owned(),
            size: metadata
                .filter(fs::Metadata::is_file)
                .map(|file| file.len()),
        });
        return Ok(());
    }
    if depth == MAX_DEPTH {
        return Err(error(path, Fault::FoldersTooDeep(MAX_DEPTH)));
    }
    let entries = fs::read_dir(path).map_err(cannot_open)?;
    let names = entries.map(|entry| entry.map(|entry| entry.file_name()));
    let mut names = names.collect::<Result<Vec<_>, _>>().map_err(cannot_open)?;
    names.retain(|name| !name.as_encoded_bytes().starts_with(b"."));
    names.sort();
    names
        .iter()
        .try_for_each(|name| add(&path.join(name), depth + 1, sources))
}

fn error(path: &Path, fault: Fault) -> Error {
    Error {
        name: path.display().to_string(),
        fault,
    }
}
