//! Opens a store: locks its folder, and reads all of it before anything is written.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::{Opened, format};

const FILE: &str = "state.db";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{} is in use by another process; give each process its own state_dir", .0.display())]
    Locked(PathBuf),
    #[error("{} has format {found}, newer than the format {} that this release reads, and was left untouched; run the release that wrote it", .path.display(), format::VERSION)]
    Newer { path: PathBuf, found: i64 },
    #[error("{} is damaged ({cause}), and was left untouched; restore it from a backup, or move the folder away to start empty", .path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("cannot use {}: {cause}; check that state_dir is a writable folder with free space", .path.display())]
    Unusable { path: PathBuf, cause: String },
}

pub fn open(folder: &Path) -> Result<Opened, OpenError> {
    let path = folder.join(FILE);
    let unusable = |cause: &dyn std::fmt::Display| OpenError::Unusable { path: path.clone(), cause: cause.to_string() };
    let lock = fs::create_dir_all(folder)
        .and_then(|()| File::create(folder.join("lock")))
        .map_err(|error| unusable(&error))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::Locked(folder.into()),
        TryLockError::Error(error) => unusable(&error),
    })?;
    if !path.exists() {
        if fs::metadata(folder.join("state.db-wal")).is_ok_and(|log| log.len() > 0) {
            return Err(OpenError::Damaged { path, cause: "it is missing, and its log is not".into() });
        }
        create(folder).map_err(|error| unusable(&error))?;
    }
    let saved = inspect(&path)?;
    let connect = || {
        let database = Connection::open(&path)?;
        // FULL syncs the log at every commit, which is what makes an acknowledgment outlast a power cut.
        database.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8388608;",
        )?;
        Ok::<_, rusqlite::Error>(database)
    };
    Ok(Opened { saved, database: connect().map_err(|error| unusable(&error))?, lock })
}

/// Builds the file under another name, so that one which exists is always whole.
fn create(folder: &Path) -> io::Result<()> {
    let draft = folder.join("state.db.new");
    File::create(&draft)?;
    let script = format!(
        "PRAGMA journal_mode = OFF; PRAGMA application_id = {}; PRAGMA user_version = {}; {}",
        format::APPLICATION_ID,
        format::VERSION,
        format::TABLES
    );
    Connection::open(&draft).and_then(|database| database.execute_batch(&script)).map_err(io::Error::other)?;
    File::open(&draft)?.sync_all()?;
    fs::rename(draft, folder.join(FILE))?;
    File::open(folder)?.sync_all()
}

/// Checks and reads the store through a connection that cannot write.
fn inspect(
    path: &Path,
) -> Result<std::collections::HashMap<std::sync::Arc<str>, crate::outstation::saved::Saved>, OpenError> {
    let damaged = |cause: String| OpenError::Damaged { path: path.into(), cause };
    let failed = |error: rusqlite::Error| match error.sqlite_error_code() {
        Some(
            ErrorCode::CannotOpen
            | ErrorCode::PermissionDenied
            | ErrorCode::ReadOnly
            | ErrorCode::DiskFull
            | ErrorCode::SystemIoFailure,
        ) => OpenError::Unusable { path: path.into(), cause: error.to_string() },
        _ => damaged(error.to_string()),
    };
    // SQLite takes an empty file for a new database, and would delete the log beside it.
    if fs::metadata(path).is_ok_and(|file| file.len() == 0) {
        return Err(damaged("it is empty".into()));
    }
    let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(failed)?;
    let pragma = |name: &str| database.pragma_query_value(None, name, |row| row.get::<_, i64>(0)).map_err(failed);
    match (pragma("application_id")?, pragma("user_version")?) {
        (format::APPLICATION_ID, format::VERSION) => {}
        (format::APPLICATION_ID, found) if found > format::VERSION => {
            return Err(OpenError::Newer { path: path.into(), found });
        }
        _ => return Err(damaged("it is not a dnp3-host store".into())),
    }
    match database.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0)).map_err(failed)? {
        verdict if verdict == "ok" => format::read(&database).map_err(failed),
        verdict => Err(damaged(verdict.replace('\n', " "))),
    }
}
