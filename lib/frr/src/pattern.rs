//! FRR's regular expressions, which read a path or a list of communities as characters. Here one is
//! spelled out as alternatives with no groups, from which whole numbers can be read.

use std::iter::Peekable;
use std::str::Chars;

const MOST_ALTERNATIVES: usize = 4096;
const MOST_ITEMS: usize = 400;
const MAX_DEPTH: usize = 16;
/// A bit for each digit.
pub const ANY_DIGIT: u16 = 0x3ff;

pub type Spelling = Vec<Item>;
pub type Span = (u32, u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Start,
    End,
    /// `_`: a space, or either end.
    Gap,
    Space,
    Colon,
    Digit(u16),
    /// `[0-9]+`
    Digits,
    /// `.`
    Character,
    /// `.+`
    Characters,
    /// One of these, once or more.
    Repeat(Vec<Spelling>),
}

pub fn spell(text: &str) -> Result<Vec<Spelling>, String> {
    let mut rest = text.chars().peekable();
    let spellings = alternatives(&mut rest, 0)?;
    rest.next()
        .map_or(Ok(spellings), |_| Err("a `)` has no `(`".into()))
}

fn product(heads: &[Spelling], tails: &[Spelling]) -> Result<Vec<Spelling>, String> {
    let longest = |all: &[Spelling]| all.iter().map(Vec::len).max().unwrap_or(0);
    if heads.len() * tails.len() > MOST_ALTERNATIVES || longest(heads) + longest(tails) > MOST_ITEMS
    {
        return Err("it has too many alternatives".into());
    }
    Ok(heads
        .iter()
        .flat_map(|head| tails.iter().map(move |tail| [&head[..], tail].concat()))
        .collect())
}

fn alternatives(rest: &mut Peekable<Chars>, depth: usize) -> Result<Vec<Spelling>, String> {
    let (mut done, mut open) = (Vec::new(), vec![Vec::new()]);
    while let Some(character) = rest.next_if(|&next| next != ')') {
        let one = |item| vec![vec![item]];
        let atom = match character {
            '|' if done.len() < MOST_ALTERNATIVES => {
                done.append(&mut open);
                open.push(Vec::new());
                continue;
            }
            '(' if depth < MAX_DEPTH => {
                let inner = alternatives(rest, depth + 1)?;
                rest.next().ok_or("a `(` has no `)`")?;
                inner
            }
            '[' => one(Item::Digit(class(&String::from_iter(
                rest.by_ref().take_while(|&it| it != ']'),
            ))?)),
            '0'..='9' => one(Item::Digit(1 << (character as u8 - b'0'))),
            '^' => one(Item::Start),
            '$' => one(Item::End),
            '_' => one(Item::Gap),
            ' ' => one(Item::Space),
            ':' => one(Item::Colon),
            '.' => one(Item::Character),
            other => return Err(format!("`{other}` cannot be converted here")),
        };
        open = product(&open, &repeated(atom, rest)?)?;
    }
    done.append(&mut open);
    Ok(done)
}

fn class(text: &str) -> Result<u16, String> {
    let (mut digits, mut rest) = (0, text.as_bytes());
    loop {
        let (first, last, after) = match *rest {
            [] if digits != 0 => return Ok(digits),
            [
                first @ b'0'..=b'9',
                b'-',
                last @ b'0'..=b'9',
                ref after @ ..,
            ] => (first, last, after),
            [only @ b'0'..=b'9', ref after @ ..] => (only, only, after),
            _ => return Err(format!("[{text}] is not a class of digits")),
        };
        (first..=last).for_each(|digit| digits |= 1 << (digit - b'0'));
        rest = after;
    }
}

/// `atom`, as often as what follows it says.
fn repeated(atom: Vec<Spelling>, rest: &mut Peekable<Chars>) -> Result<Vec<Spelling>, String> {
    let (least, most) = match rest.next_if(|next| "*+?{".contains(*next)) {
        None => return Ok(atom),
        Some('*') => (0, None),
        Some('+') => (1, None),
        Some('?') => (0, Some(1)),
        Some(_) => {
            let text = String::from_iter(rest.by_ref().take_while(|&it| it != '}'));
            let count = |text: &str| {
                text.parse::<u8>()
                    .map_err(|_| format!("{{{text}}} is not a count"))
            };
            let (least, most) = text.split_once(',').unwrap_or((&text, &text));
            (
                count(least)?,
                Some(most)
                    .filter(|most| !most.is_empty())
                    .map(count)
                    .transpose()?,
            )
        }
    };
    let times =
        |count: u8| (0..count).try_fold(vec![Vec::new()], |so_far, _| product(&so_far, &atom));
    let Some(most) = most else {
        let many = match &atom[..] {
            [only] if *only == [Item::Digit(ANY_DIGIT)] => Item::Digits,
            [only] if *only == [Item::Character] => Item::Characters,
            _ => Item::Repeat(atom.clone()),
        };
        let mut spellings = product(&times(least.saturating_sub(1))?, &[vec![many]])?;
        spellings.extend((least == 0).then(Vec::new));
        return Ok(spellings);
    };
    Ok((least..=most)
        .map(times)
        .collect::<Result<Vec<_>, _>>()?
        .concat())
}

/// The numbers up to `largest` that are written as `items`, which are all digits.
pub fn numbers(items: &[Item], largest: u32) -> Result<Vec<Span>, String> {
    let (classes, is_open) = match items {
        [fixed @ .., Item::Digits] => (fixed, true),
        _ => (items, false),
    };
    let class = |item: &Item| match item {
        Item::Digit(class) => Ok(*class),
        _ => Err("a repeat inside a number cannot be converted".to_owned()),
    };
    let mut classes: Vec<u16> = classes.iter().map(class).collect::<Result<_, _>>()?;
    let mut spans = Vec::new();
    if !is_open {
        add_spans(&classes, 0, true, &mut spans)?;
    }
    while is_open && classes.len() < 10 {
        classes.push(ANY_DIGIT);
        add_spans(&classes, 0, true, &mut spans)?;
    }
    let fit = |(first, last): (u64, u64)| {
        Some((
            u32::try_from(first).ok().filter(|&it| it <= largest)?,
            last.min(largest.into()) as u32,
        ))
    };
    Ok(joined(spans.into_iter().filter_map(fit).collect()))
}

fn add_spans(
    classes: &[u16],
    head: u64,
    is_first: bool,
    spans: &mut Vec<(u64, u64)>,
) -> Result<(), String> {
    if spans.len() > MOST_ALTERNATIVES {
        return Err("it stands for too many ranges of numbers".into());
    }
    match classes {
        _ if classes.len() > 10 => {}
        _ if !is_first && classes.iter().all(|&class| class == ANY_DIGIT) => {
            let size = 10u64.pow(classes.len() as u32);
            spans.push((head * size, (head + 1) * size - 1));
        }
        [class, rest @ ..] => {
            // No number begins with a zero.
            for digit in (u64::from(is_first && !rest.is_empty())..10)
                .filter(|digit| class >> digit & 1 == 1)
            {
                add_spans(rest, head * 10 + digit, false, spans)?;
            }
        }
        [] => {}
    }
    Ok(())
}

/// In order, with those that touch made one.
pub fn joined(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let touches = next.0 <= kept.1.saturating_add(1);
        if touches {
            kept.1 = kept.1.max(next.1);
        }
        touches
    });
    spans
}

pub fn span_text((first, last): Span) -> String {
    if first == last {
        first.to_string()
    } else {
        format!("{first}-{last}")
    }
}
