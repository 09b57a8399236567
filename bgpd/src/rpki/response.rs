//! What a cache's response does to the records that it has sent before.

use std::collections::BTreeMap;
use std::sync::Arc;

use pbgp_policy::Roa;
use pbgp_wire::Asn;

use super::pdu::{self, ErrorCode, Fault, Record};
use super::records::{MAX_RECORDS, Records, missing};

/// All that one connection has brought. After a fault it is of no use.
#[derive(Default)]
pub struct Database {
    records: Arc<Records>,
    /// By customer, and by family in the early layout.
    aspas: BTreeMap<(Asn, Option<u8>), Vec<Asn>>,
}

impl Database {
    pub fn records(&self) -> Arc<Records> {
        Arc::clone(&self.records)
    }
}

/// A response that has yet to end.
pub struct Response {
    /// In the order that they came, each with whether it is announced.
    roas: Vec<(Roa, bool)>,
    has_aspas: bool,
    size: usize,
}

impl Response {
    pub fn to(database: &Database) -> Self {
        Self {
            roas: Vec::new(),
            has_aspas: false,
            size: database.records.roas().len()
                + database.aspas.values().map(Vec::len).sum::<usize>(),
        }
    }

    pub fn add(&mut self, record: Record, database: &mut Database) -> Result<(), Fault> {
        self.size += 1;
        match record {
            Record::Prefix { roa, is_announced } => self.roas.push((roa, is_announced)),
            Record::Aspa {
                customer,
                family,
                providers,
                is_announced,
            } => {
                self.has_aspas = true;
                self.size += providers.len();
                let (aspas, key) = (&mut database.aspas, (customer, family));
                if is_announced {
                    aspas.insert(key, providers);
                } else if providers.is_empty() || aspas.get(&key) == Some(&providers) {
                    // StayRTR 0.5 withdraws the old providers, by name, after it has announced the new.
                    if aspas.remove(&key).is_none() && family.is_none() {
                        let text = format!("a withdrawal for AS {customer}, which has no ASPA");
                        return Err(Fault::new(ErrorCode::UNKNOWN_WITHDRAWAL, text));
                    }
                }
            }
            Record::RouterKey => {}
        }
        match self.size {
            ..=MAX_RECORDS => Ok(()),
            _ => Err(Fault::new(
                ErrorCode::INTERNAL_ERROR,
                format!("more than {MAX_RECORDS} records"),
            )),
        }
    }

    pub fn finish(self, database: &mut Database, version: u8) -> Result<(), Fault> {
        if self.has_aspas || !self.roas.is_empty() {
            let roas = patch(database.records.roas(), self.roas, version)?;
            let aspas = database.aspas.iter().map(|(key, list)| (key.0, &list[..]));
            database.records = Records::new(roas, aspas).into();
        }
        Ok(())
    }
}

/// `known` after `changes`, each of which must change something.
fn patch(known: &[Roa], mut changes: Vec<(Roa, bool)>, version: u8) -> Result<Vec<Roa>, Fault> {
    changes.sort_by_key(|&(roa, _)| roa);
    let (mut added, mut removed) = (Vec::new(), Vec::new());
    for history in changes.chunk_by(|a, b| a.0 == b.0) {
        let roa = history[0].0;
        let mut is_active = known.binary_search(&roa).is_ok();
        for &(_, is_announced) in history {
            if std::mem::replace(&mut is_active, is_announced) == is_announced {
                let (code, text) = match is_announced {
                    true => (
                        ErrorCode::DUPLICATE,
                        format!("a second announcement for {}", roa.prefix),
                    ),
                    false => (
                        ErrorCode::UNKNOWN_WITHDRAWAL,
                        format!("a withdrawal for {} that it had not announced", roa.prefix),
                    ),
                };
                return Err(Fault::new(code, text).about(&pdu::encode_prefix(
                    version,
                    roa,
                    is_announced,
                )));
            }
        }
        if is_active {
            added.push(roa)
        } else {
            removed.push(roa)
        }
    }
    added.extend(missing(known, &removed));
    Ok(added)
}
