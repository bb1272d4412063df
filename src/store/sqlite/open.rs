//! Opens a store: locks its folder, and reads all of it before anything is written.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::{APPLICATION_ID, FORMAT, Sqlite, TABLES, format1, read};
use crate::store::{Backend, Contents};

const FILE: &str = "state.db";
/// More than the statements that a batch can use, so that none is compiled twice.
const CACHED_STATEMENTS: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{} is in use by another process; give each process its own state_dir", .0.display())]
    Locked(PathBuf),
    #[error(
        "{} has format {found}, newer than the format {FORMAT} that this release reads, and was left untouched; run \
         the release that wrote it",
        .path.display()
    )]
    Newer { path: PathBuf, found: i64 },
    #[error(
        "{} is damaged ({cause}), and was left untouched; restore it from a backup, or move the folder away to start \
         empty",
        .path.display()
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("cannot use {}: {cause}; check that state_dir is a writable folder with free space", .path.display())]
    Unusable { path: PathBuf, cause: String },
    #[error(
        "{} could not be migrated to format {FORMAT} ({cause}), and was left untouched; it needs free space of about \
         its own size",
        .path.display()
    )]
    NotMigrated { path: PathBuf, cause: String },
}

fn unusable(path: &Path, cause: impl Display) -> OpenError {
    OpenError::Unusable { path: path.into(), cause: cause.to_string() }
}

fn damaged(path: &Path, cause: impl Display) -> OpenError {
    OpenError::Damaged { path: path.into(), cause: cause.to_string() }
}

/// A store that has been read, and not yet written to.
pub struct Opened {
    pub contents: Contents,
    path: PathBuf,
    format: i64,
    lock: File,
}

pub fn open(folder: &Path) -> Result<Opened, OpenError> {
    let path = folder.join(FILE);
    fs::create_dir_all(folder).map_err(|error| unusable(&path, error))?;
    let lock = File::create(folder.join("lock")).map_err(|error| unusable(&path, error))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::Locked(folder.into()),
        TryLockError::Error(error) => unusable(&path, error),
    })?;
    if !path.exists() {
        if fs::metadata(folder.join("state.db-wal")).is_ok_and(|log| log.len() > 0) {
            return Err(damaged(&path, "it is missing, and its log is not"));
        }
        create(folder).map_err(|error| unusable(&path, error))?;
    }
    let (format, contents) = inspect(&path)?;
    Ok(Opened { contents, path, format, lock })
}

impl Opened {
    /// Migrates the store if it is older, and starts its thread. Until now the release that wrote it can still open it.
    pub fn start(self) -> Result<(Box<dyn Backend>, Contents), OpenError> {
        let Self { contents, path, format, lock } = self;
        let mut database = connect(&path).map_err(|error| unusable(&path, error))?;
        if format < FORMAT {
            if let Err(error) = format1::migrate(&mut database, &contents) {
                // Closing would otherwise fold an earlier process's log into the file.
                let _ = database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
                return Err(OpenError::NotMigrated { path, cause: error.to_string() });
            }
            tracing::info!(from = format, to = FORMAT, "migrated the store to a newer format");
        }
        let backend = Sqlite::start(database, lock).map_err(|error| unusable(&path, error))?;
        Ok((Box::new(backend), contents))
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let database = Connection::open(path)?;
    database.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    // FULL syncs the log at every commit, which is what makes an acknowledgment outlast a power cut.
    database
        .execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8388608;")?;
    Ok(database)
}

/// Builds the file under another name, so that one which exists is always whole.
fn create(folder: &Path) -> io::Result<()> {
    let draft = folder.join("state.db.new");
    File::create(&draft)?;
    let script = format!(
        "PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {TABLES}"
    );
    Connection::open(&draft).and_then(|database| database.execute_batch(&script)).map_err(io::Error::other)?;
    File::open(&draft)?.sync_all()?;
    fs::rename(draft, folder.join(FILE))?;
    File::open(folder)?.sync_all()
}

/// Checks and reads the store through a connection that cannot write. Returns its format too.
fn inspect(path: &Path) -> Result<(i64, Contents), OpenError> {
    let failed = |error: rusqlite::Error| match error.sqlite_error_code() {
        Some(
            ErrorCode::CannotOpen
            | ErrorCode::PermissionDenied
            | ErrorCode::ReadOnly
            | ErrorCode::DiskFull
            | ErrorCode::SystemIoFailure,
        ) => unusable(path, error),
        _ => damaged(path, error),
    };
    // SQLite takes an empty file for a new database, and would delete the log beside it.
    if fs::metadata(path).is_ok_and(|file| file.len() == 0) {
        return Err(damaged(path, "it is empty"));
    }
    let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(failed)?;
    let pragma = |name: &str| database.pragma_query_value(None, name, |row| row.get::<_, i64>(0)).map_err(failed);
    let format = pragma("user_version")?;
    if pragma("application_id")? != APPLICATION_ID || format < 1 {
        return Err(damaged(path, "it is not a dnp3-host store"));
    }
    if format > FORMAT {
        return Err(OpenError::Newer { path: path.into(), found: format });
    }
    let verdict: String = database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
    if verdict != "ok" {
        return Err(damaged(path, verdict.replace('\n', " ")));
    }
    let contents = if format == 1 { format1::contents(&database) } else { read::contents(&database) };
    Ok((format, contents.map_err(failed)?))
}
