//! Reads the files that a configuration names, and remembers how each was.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::text::{self, TextError};
use super::document::{FilePosition, Problems};

/// Enough to tell that files have changed. Links are followed, so a ConfigMap's swap shows as
/// another inode.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fingerprints(BTreeMap<PathBuf, Option<Fingerprint>>);

#[derive(Clone, Debug, PartialEq)]
struct Fingerprint {
    inode: u64,
    length: u64,
    modified_secs: i64,
    modified_nanos: i64,
}

/// `None` for a file that is absent, which is a state to watch like any other.
fn fingerprint(path: &Path) -> Option<Fingerprint> {
    let file = path.metadata().ok()?;
    Some(Fingerprint {
        inode: file.ino(),
        length: file.len(),
        modified_secs: file.mtime(),
        modified_nanos: file.mtime_nsec(),
    })
}

impl Fingerprints {
    /// The same files, as they are now.
    pub fn retake(&self) -> Self {
        Self(
            self.0
                .keys()
                .map(|path| (path.clone(), fingerprint(path)))
                .collect(),
        )
    }
}

pub(super) struct Files {
    pub folder: PathBuf,
    pub read: RefCell<Fingerprints>,
}

impl Files {
    pub fn new(folder: &Path) -> Self {
        Self {
            folder: folder.into(),
            read: RefCell::default(),
        }
    }

    pub fn bytes(&self, path: &Path) -> Result<Vec<u8>, TextError> {
        let path = self.folder.join(path);
        // Taken before the read, so that a change at any later moment shows.
        self.read
            .borrow_mut()
            .0
            .entry(path.clone())
            .or_insert_with(|| fingerprint(&path));
        text::read_bytes(&path)
    }

    /// `name` is what messages call the file.
    pub fn text(
        &self,
        path: &Path,
        name: &Arc<str>,
        problems: &Problems,
    ) -> Result<String, TextError> {
        let decoded = text::decode(&self.bytes(path)?)?;
        if decoded.guessed {
            problems.warn(
                &FilePosition::whole_file(name),
                "",
                "read as Windows-1252, since it is not UTF-8; \
                 if names look wrong, save it as UTF-8",
            );
        }
        Ok(decoded.text)
    }
}
