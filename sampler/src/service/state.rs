//! The counts on disk: a folder with one rank file for each slot of the measuring interval.
//!
//! Only the newest slot changes, so a save is small. Each file is replaced atomically, so the
//! folder is whole at any moment.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pbgp_ranking::Rank;

use super::window::SlotId;

const VERSION: &str = "pbgp-sampler-state 1";

pub struct State {
    folder: PathBuf,
    /// The version file, locked for as long as this process lives.
    _lock: File,
}

impl State {
    pub fn open(folder: &Path) -> Result<Self> {
        let lock = claim(folder).with_context(|| format!("state folder {}", folder.display()))?;
        pbgp_files::remove_drafts(folder, |name| name.starts_with("slot-"));
        Ok(Self {
            folder: folder.to_owned(),
            _lock: lock,
        })
    }

    /// Every readable slot. The others are set aside, with a warning.
    pub fn load(&self) -> Result<BTreeMap<SlotId, Rank>> {
        let mut slots = BTreeMap::new();
        let files =
            fs::read_dir(&self.folder).with_context(|| self.folder.display().to_string())?;
        for id in files
            .flatten()
            .filter_map(|file| slot_id(file.file_name().to_str()?))
        {
            let path = self.path(id);
            match read_slot(&path) {
                Ok(slot) => drop(slots.insert(id, slot)),
                Err(error) => {
                    let aside = path.with_extension("damaged");
                    tracing::warn!(
                        "{error}; going on without it, and moving it to {}",
                        aside.display()
                    );
                    fs::rename(&path, aside).with_context(|| path.display().to_string())?;
                }
            }
        }
        Ok(slots)
    }

    pub fn save(&self, id: SlotId, slot: &Rank) -> io::Result<()> {
        slot.save(self.path(id))
    }

    pub fn remove(&self, id: SlotId) {
        // It may never have been saved, and one left behind is too old to count after a restart.
        let _ = fs::remove_file(self.path(id));
    }

    fn path(&self, id: SlotId) -> PathBuf {
        self.folder.join(format!("slot-{id}.tsv"))
    }
}

fn slot_id(name: &str) -> Option<SlotId> {
    let digits = name.strip_prefix("slot-")?.strip_suffix(".tsv")?;
    digits
        .parse()
        .ok()
        .filter(|id: &SlotId| id.to_string() == digits)
}

fn read_slot(path: &Path) -> Result<Rank> {
    let slot = Rank::load(path)?;
    let timed = slot
        .header
        .measured_from
        .and(slot.header.measured_to)
        .is_some();
    ensure!(
        timed,
        "{}: does not say when it was measured",
        path.display()
    );
    Ok(slot)
}

fn claim(folder: &Path) -> Result<File> {
    fs::create_dir_all(folder)?;
    let mut file = File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(folder.join("version"))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another pbgp-sampler is using it"),
        result => result?,
    }
    let mut version = String::new();
    (&file).take(100).read_to_string(&mut version)?;
    match version.trim() {
        "" => file.write_all(format!("{VERSION}\n").as_bytes())?,
        VERSION => {}
        other => bail!("its version is {other:?}, and this program reads {VERSION:?}"),
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_released_version_opens_whole() {
        let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("../released/5a50279/sampler");
        let config = super::super::config::Config::load(&released.join("sampler.toml")).unwrap();
        let copy = tempfile::tempdir().unwrap();
        for file in fs::read_dir(config.state_folder())
            .unwrap()
            .map(Result::unwrap)
        {
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        let slots = State::open(copy.path()).unwrap().load().unwrap();
        let bytes = slots
            .values()
            .flat_map(Rank::entries)
            .map(|entry| entry.bytes);
        assert_eq!(Vec::from_iter(bytes), [40_000, 7000, 600].map(Some));
    }
}
