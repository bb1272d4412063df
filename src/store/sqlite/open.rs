//! Opens a store: locks its folder, and reads all of it before anything is written.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::{APPLICATION_ID, FORMAT, Sqlite, TABLES, added, format1, read, write};
use crate::outstation::saved::Saved;
use crate::store::{Backend, Contents};

const FILE: &str = "state.db";
const LOG: &str = "state.db-wal";
/// A store is built under this name, so that one which has the real name is always whole.
const DRAFT: &str = "state.db.new";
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
    OpenError::Unusable {
        path: path.into(),
        cause: cause.to_string(),
    }
}

fn damaged(path: &Path, cause: impl Display) -> OpenError {
    OpenError::Damaged {
        path: path.into(),
        cause: cause.to_string(),
    }
}

/// A store that has been read, and not yet written to.
pub struct Opened {
    pub contents: Contents,
    folder: PathBuf,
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
        if has_log(folder) {
            return Err(damaged(&path, "it is missing, and its log is not"));
        }
        draft(folder, &Contents::default()).map_err(|error| unusable(&path, error))?;
        adopt_draft(folder).map_err(|error| unusable(&path, error))?;
    }
    let (format, contents) = inspect(&path)?;
    Ok(Opened {
        contents,
        folder: folder.into(),
        format,
        lock,
    })
}

impl Opened {
    /// Migrates the store if it is older, and starts its thread. Until now the release that wrote
    /// it can still open it.
    pub fn start(self) -> Result<(Box<dyn Backend>, Contents), OpenError> {
        let Self {
            contents,
            folder,
            format,
            lock,
        } = self;
        let path = folder.join(FILE);
        if format < FORMAT {
            let prepared = draft(&folder, &contents).and_then(|()| retire_log(&folder));
            if let Err(error) = prepared {
                let _ = fs::remove_file(folder.join(DRAFT));
                return Err(OpenError::NotMigrated {
                    path,
                    cause: error.to_string(),
                });
            }
            adopt_draft(&folder).map_err(|error| unusable(&path, error))?;
            tracing::info!(
                from = format,
                to = FORMAT,
                "migrated the store to a newer format"
            );
        }
        let database = connect(&path).map_err(|error| unusable(&path, error))?;
        let backend = Sqlite::start(database, lock).map_err(|error| unusable(&path, error))?;
        Ok((Box::new(backend), contents))
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let database = Connection::open(path)?;
    database.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    // FULL syncs the log at every commit, which is what makes an acknowledgment outlast a power
    // cut.
    database
        .execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8388608;")?;
    added::prepare(&database)?;
    Ok(database)
}

fn has_log(folder: &Path) -> bool {
    fs::metadata(folder.join(LOG)).is_ok_and(|log| log.len() > 0)
}

/// Writes a store of the present format beside the real one, and checks that all of `contents` can
/// be read back.
fn draft(folder: &Path, contents: &Contents) -> io::Result<()> {
    let path = folder.join(DRAFT);
    File::create(&path)?;
    let copy = fill(&path, contents).map_err(io::Error::other)?;
    for (name, saved) in &contents.outstations {
        if copy.outstations.get(name).map(census) != Some(census(saved)) {
            return Err(io::Error::other(format!(
                "the copy of {name:?} is not whole"
            )));
        }
    }
    File::open(&path)?.sync_all()
}

fn fill(path: &Path, contents: &Contents) -> rusqlite::Result<Contents> {
    let mut database = Connection::open(path)?;
    database.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
         PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {TABLES}"
    ))?;
    added::prepare(&database)?;
    let transaction = database.transaction()?;
    for (name, saved) in &contents.outstations {
        write::whole(&transaction, name, saved)?;
    }
    transaction.commit()?;
    read::contents(&database)
}

/// How many points and attributes an outstation has, and how many events each of its masters.
fn census(saved: &Saved) -> Vec<usize> {
    let mut counts = vec![saved.points.points.len(), saved.points.attributes.len()];
    counts.extend(saved.masters.iter().map(|master| master.events.len()));
    counts
}

/// Folds the log of a process that was killed into its own file. Beside the new file, it would be
/// taken for that one's.
fn retire_log(folder: &Path) -> io::Result<()> {
    if has_log(folder) {
        let database = Connection::open(folder.join(FILE)).map_err(io::Error::other)?;
        database
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
            .map_err(io::Error::other)?;
    }
    if has_log(folder) {
        return Err(io::Error::other("another program has it open"));
    }
    Ok(())
}

fn adopt_draft(folder: &Path) -> io::Result<()> {
    fs::rename(folder.join(DRAFT), folder.join(FILE))?;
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
    let database =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(failed)?;
    let pragma = |name: &str| {
        database
            .pragma_query_value(None, name, |row| row.get::<_, i64>(0))
            .map_err(failed)
    };
    let format = pragma("user_version")?;
    if pragma("application_id")? != APPLICATION_ID || format < 1 {
        return Err(damaged(path, "it is not a dnp3-host store"));
    }
    if format > FORMAT {
        return Err(OpenError::Newer {
            path: path.into(),
            found: format,
        });
    }
    let verdict: String = database
        .query_row("PRAGMA quick_check(1)", [], |row| row.get(0))
        .map_err(failed)?;
    if verdict != "ok" {
        return Err(damaged(path, verdict.replace('\n', " ")));
    }
    let contents = if format == 1 {
        format1::contents(&database)
    } else {
        read::contents(&database)
    };
    Ok((format, contents.map_err(failed)?))
}
