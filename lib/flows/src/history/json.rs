//! Every JSON object that has a destination and bytes, wherever it stands: on a line of its own, in an
//! array, or under a key.
//!
//! A general parser spends most of its time on the dozens of keys that mean nothing here. Records have
//! theirs in the same order, so this one expects each key where the last record had it.

use std::collections::HashMap;

use pbgp_files::{FileKind, Input, LineError, Lines, MAX_LINE_BYTES};
use pbgp_ranking::Column;

use super::TextFault;
use super::row::{Rows, Values, is_blank, is_record};
use super::words::{begins_with, below, equal, find_short};

const MOST_DEPTH: usize = 32;
/// Keys past these are looked up each time.
const MOST_KEYS: usize = 1024;

type Meaning = Option<(Column, usize)>;

/// An object that is open.
#[derive(Default)]
struct Object {
    /// By [`Column`], the best value so far, and the doubt about its key.
    values: [(Vec<u8>, Option<usize>); Column::COUNT],
    /// The keys of the last object at this depth, each from its first quote to its colon.
    keys: Vec<(Vec<u8>, Meaning)>,
    next_key: usize,
}

#[derive(Default)]
struct Scanner {
    objects: Vec<Object>,
    depth: usize,
    meanings: HashMap<Vec<u8>, Meaning>,
    /// Some object was no record.
    has_others: bool,
    is_done: bool,
}

pub(super) fn read(lines: &mut Lines<Input>, rows: &mut Rows) -> Result<(), TextFault> {
    let mut scanner = Scanner::default();
    rows.place = ("record", 1);
    loop {
        let scanned = scanner.scan(lines.buffer(), rows)?;
        lines.consume(scanned);
        if scanner.is_done {
            return Ok(());
        } else if lines.buffer().len() > MAX_LINE_BYTES {
            return Err(TextFault::Json(
                "a string is over 64 KiB long, or has lost its quote",
            ));
        } else if !lines.refill()? {
            break;
        }
    }
    if scanner.depth > 0 {
        return Err(LineError::Io(std::io::ErrorKind::UnexpectedEof.into()).into());
    } else if rows.place.1 == 1 && scanner.has_others {
        return Err(TextFault::NoRecords(FileKind::Json));
    }
    Ok(())
}

impl Scanner {
    /// Returns how much of `text` it has used. The rest is the beginning of a string or a member.
    fn scan(&mut self, text: &[u8], rows: &mut Rows) -> Result<usize, TextFault> {
        let mut at = 0;
        while let Some(&byte) = text.get(at) {
            match byte {
                b'"' => match self.member(&text[at..]) {
                    Some(length) => at += length - 1,
                    None => break,
                },
                b'{' => self.open()?,
                b'}' => {
                    self.close(rows)?;
                    if self.is_done {
                        break;
                    }
                }
                0 => return Err(LineError::Nul.into()),
                _ => {}
            }
            at += 1;
        }
        Ok(at)
    }

    fn open(&mut self) -> Result<(), TextFault> {
        if self.depth == MOST_DEPTH {
            return Err(TextFault::Json(
                "objects nest more than 32 deep, or have lost their ends",
            ));
        } else if self.depth == self.objects.len() {
            self.objects.push(Object::default());
        }
        let object = &mut self.objects[self.depth];
        for (text, doubt) in &mut object.values {
            text.clear();
            *doubt = None;
        }
        (object.next_key, self.depth) = (0, self.depth + 1);
        Ok(())
    }

    fn close(&mut self, rows: &mut Rows) -> Result<(), TextFault> {
        self.depth = self
            .depth
            .checked_sub(1)
            .ok_or(TextFault::Json("an object ends that has not begun"))?;
        let values = &self.objects[self.depth].values;
        if !is_record(|column| values[column as usize].1.is_some()) {
            self.has_others = true;
            return Ok(());
        }
        let mut texts = Values::default();
        for (text, (bytes, _)) in texts
            .iter_mut()
            .zip(values)
            .filter(|(_, (bytes, _))| !bytes.is_empty())
        {
            *text = str::from_utf8(bytes).unwrap_or("\u{fffd}");
        }
        self.is_done = !rows.take(&texts)?;
        rows.place.1 += 1;
        Ok(())
    }

    /// Reads the string that `text` begins with, and if that is a key, its value unless that is a container.
    #[inline]
    fn member(&mut self, text: &[u8]) -> Option<usize> {
        let Some(object) = self
            .depth
            .checked_sub(1)
            .map(|index| &mut self.objects[index])
        else {
            return string_length(text);
        };
        let (key_length, meaning) = match object.keys.get(object.next_key) {
            Some((key, meaning)) if begins_with(text, key) => (key.len(), *meaning),
            _ => {
                let string = string_length(text)?;
                let colon = skip_spaces(text, string)?;
                if text[colon] != b':' {
                    return Some(string);
                }
                let key = &text[..=colon];
                let meaning = self
                    .meanings
                    .get(key)
                    .copied()
                    .unwrap_or_else(|| Column::named(&String::from_utf8_lossy(key)));
                if self.meanings.len() < MOST_KEYS && !self.meanings.contains_key(key) {
                    self.meanings.insert(key.to_vec(), meaning);
                }
                match object.keys.get_mut(object.next_key) {
                    Some(slot) => *slot = (key.to_vec(), meaning),
                    None => object
                        .keys
                        .extend((object.next_key < MOST_KEYS).then(|| (key.to_vec(), meaning))),
                }
                (key.len(), meaning)
            }
        };
        let start = skip_spaces(text, key_length)?;
        let rest = &text[start..];
        let (length, value) = match rest[0] {
            b'{' | b'[' => (0, None),
            b'"' => string_length(rest).map(|length| (length, Some(&rest[1..length - 1])))?,
            _ => find_short(rest, |word| {
                equal(word, b',') | equal(word, b'}') | below(word, b'!')
            })
            .map(|length| (length, Some(&rest[..length])))?,
        };
        object.next_key += 1;
        if let Some(((column, doubt), value)) = meaning.zip(value) {
            let (best, best_doubt) = &mut object.values[column as usize];
            let (value, doubt) = if is_blank(value) {
                (&[][..], usize::MAX)
            } else {
                (value, doubt)
            };
            if best_doubt.is_none_or(|best| doubt < best) {
                best.clear();
                // The slash of a prefix may be escaped.
                best.extend_from_slice(value);
                if rest[0] == b'"' && value.contains(&b'\\') {
                    best.retain(|&byte| byte != b'\\');
                }
                *best_doubt = Some(doubt);
            }
        }
        Some(start + length)
    }
}

/// With both its quotes.
#[inline]
fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += find_short(text.get(at..)?, |word| {
            equal(word, b'"') | equal(word, b'\\')
        })?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

#[inline]
fn skip_spaces(text: &[u8], from: usize) -> Option<usize> {
    Some(
        from + text[from..]
            .iter()
            .position(|byte| !byte.is_ascii_whitespace())?,
    )
}
