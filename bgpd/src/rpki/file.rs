//! Following a validator's JSON file, as rpki-client and Routinator write it.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::{Delivery, Event, Reporter};
use crate::config::RpkiFile;
use crate::rank_file::Version;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A file that cannot be used leaves the records of the last one in force, until they expire.
pub async fn follow(path: PathBuf, reporter: Reporter) {
    let (mut dump, mut next_expiry, mut seen) = (RpkiFile::default(), None, None);
    loop {
        let version = Some(Version::of(&path));
        let mut is_new = false;
        if version != seen {
            seen = version;
            let path = path.clone();
            let read = tokio::task::spawn_blocking(move || RpkiFile::read(&path)).await;
            match read.unwrap_or_else(|ended| Err(ended.into())) {
                Ok(read) => (dump, is_new) = (read, true),
                Err(error) => reporter.send(Event::Failed(error.to_string())).await,
            }
        }
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        if is_new || next_expiry.is_some_and(|expiry| expiry <= now) {
            let records;
            (records, next_expiry) = dump.current(now);
            if next_expiry.is_none() {
                dump = RpkiFile::default();
            }
            let event = match is_new {
                true => Event::Delivered(Delivery {
                    records: records.into(),
                    ..Delivery::default()
                }),
                false => Event::Lapsed(records),
            };
            reporter.send(event).await;
        }
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}
