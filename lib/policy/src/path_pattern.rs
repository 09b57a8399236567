//! Regular expressions whose letters are whole AS numbers.
//!
//! A pattern becomes a position automaton (Glushkov's) whose states fit in one word, so matching
//! takes one pass over the path, whatever a neighbor sends. The two ends of the path are letters
//! too, which is all that `^` and `$` need.

use pbgp_wire::{AsPath, Asn};

use crate::as_set::AsSet;

const MAX_TERMS: usize = Positions::BITS as usize;
const MAX_DEPTH: usize = 16;

type Positions = u128;

/// Finds the AS numbers that a word stands for: a number, a range or the name of a set.
pub type Resolve<'a> = &'a dyn Fn(&str) -> Result<AsSet, String>;

#[derive(Clone, Copy)]
enum Letter {
    Start,
    As(Asn),
    End,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Term {
    Start,
    End,
    Any,
    In(AsSet),
    NotIn(AsSet),
}

impl Term {
    fn accepts(&self, letter: Letter) -> bool {
        match (self, letter) {
            (Self::Start, Letter::Start) | (Self::End, Letter::End) => true,
            (Self::Any, Letter::As(_)) => true,
            (Self::In(set), Letter::As(asn)) => set.contains(asn),
            (Self::NotIn(set), Letter::As(asn)) => !set.contains(asn),
            _ => false,
        }
    }
}

/// Where a part of a pattern can begin and end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Fragment {
    first: Positions,
    last: Positions,
    may_be_empty: bool,
}

impl Fragment {
    const EMPTY: Self = Self {
        first: 0,
        last: 0,
        may_be_empty: true,
    };
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct PathPattern {
    terms: Vec<Term>,
    /// For each term, those that may come next.
    follow: Vec<Positions>,
    whole: Fragment,
}

impl PathPattern {
    pub fn parse(text: &str, resolve: Resolve) -> Result<Self, String> {
        if text.contains("[0-9]") {
            return Err("patterns match whole AS numbers, not digits; `.` is any one AS".into());
        }
        let mut parser = Parser {
            rest: text,
            resolve,
            terms: Vec::new(),
            follow: Vec::new(),
        };
        let whole = parser.alternatives(0)?;
        if !parser.rest.is_empty() {
            return Err("the pattern has a `)` without its `(`".into());
        }
        Ok(Self {
            terms: parser.terms,
            follow: parser.follow,
            whole,
        })
    }

    /// Whether it matches anywhere in `path`.
    pub fn matches(&self, path: &AsPath) -> bool {
        let mut letters = [Letter::Start]
            .into_iter()
            .chain(path.asns().map(Letter::As))
            .chain([Letter::End]);
        let mut expected = 0;
        self.whole.may_be_empty
            || letters.any(|letter| {
                let candidates = std::mem::take(&mut expected) | self.whole.first;
                let mut reached = 0;
                for position in each(candidates).filter(|&at| self.terms[at].accepts(letter)) {
                    reached |= 1 << position;
                    expected |= self.follow[position];
                }
                reached & self.whole.last != 0
            })
    }
}

fn each(mut positions: Positions) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = positions.trailing_zeros() as usize;
        positions &= positions.checked_sub(1)?;
        Some(position)
    })
}

struct Parser<'a> {
    rest: &'a str,
    resolve: Resolve<'a>,
    terms: Vec<Term>,
    follow: Vec<Positions>,
}

impl<'a> Parser<'a> {
    fn peek(&mut self) -> Option<char> {
        let is_gap = |c: char| c.is_whitespace() || c == '_';
        self.rest = self.rest.trim_start_matches(is_gap);
        self.rest.chars().next()
    }

    fn eat(&mut self, wanted: char) -> bool {
        let is_next = self.peek() == Some(wanted);
        if is_next {
            self.rest = &self.rest[wanted.len_utf8()..];
        }
        is_next
    }

    fn alternatives(&mut self, depth: usize) -> Result<Fragment, String> {
        if depth > MAX_DEPTH {
            return Err(format!("a pattern may nest {MAX_DEPTH} groups at most"));
        }
        let mut all = self.sequence(depth)?;
        while self.eat('|') {
            let other = self.sequence(depth)?;
            all.first |= other.first;
            all.last |= other.last;
            all.may_be_empty |= other.may_be_empty;
        }
        Ok(all)
    }

    fn sequence(&mut self, depth: usize) -> Result<Fragment, String> {
        let mut all = self.repetition(depth)?;
        while !matches!(self.peek(), None | Some('|' | ')')) {
            let next = self.repetition(depth)?;
            all = self.join(all, next);
        }
        Ok(all)
    }

    /// Each counted copy needs positions of its own, and gets them by being parsed again.
    fn repetition(&mut self, depth: usize) -> Result<Fragment, String> {
        let start = self.rest;
        let mut copy = self.item(depth)?;
        let (least, most) = self.count()?;
        let end = self.rest;
        let copies = most.unwrap_or(least.max(1));
        let mut all = Fragment::EMPTY;
        for index in 0..copies {
            if index > 0 {
                self.rest = start;
                copy = self.item(depth)?;
            }
            if most.is_none() && index + 1 == copies {
                self.link(copy.last, copy.first);
            }
            copy.may_be_empty |= index >= least;
            all = self.join(all, copy);
        }
        self.rest = end;
        Ok(all)
    }

    fn count(&mut self) -> Result<(usize, Option<usize>), String> {
        for (sign, count) in [('*', (0, None)), ('+', (1, None)), ('?', (0, Some(1)))] {
            if self.eat(sign) {
                return Ok(count);
            }
        }
        if !self.eat('{') {
            return Ok((1, Some(1)));
        }
        let counted = self.rest.split_once('}').and_then(|(inside, rest)| {
            self.rest = rest;
            let (least, most) = inside.split_once(',').unwrap_or((inside, inside));
            let least: usize = least.trim().parse().ok()?;
            match most.trim() {
                "" => Some((least, None)),
                most => Some((
                    least,
                    Some(most.parse().ok().filter(|&n| n >= least.max(1))?),
                )),
            }
        });
        counted.ok_or_else(|| "expected a count, such as {3}, {3,} or {1,3}".into())
    }

    fn item(&mut self, depth: usize) -> Result<Fragment, String> {
        if self.eat('(') {
            let group = self.alternatives(depth + 1)?;
            let unclosed = || "the pattern has a `(` without its `)`".into();
            return self.eat(')').then_some(group).ok_or_else(unclosed);
        }
        let term = self.term()?;
        if self.terms.len() == MAX_TERMS {
            return Err(format!(
                "a pattern may have {MAX_TERMS} terms at most, repeats included; `[a b c]` counts as one"
            ));
        }
        let position = 1 << self.terms.len();
        self.terms.push(term);
        self.follow.push(0);
        Ok(Fragment {
            first: position,
            last: position,
            may_be_empty: false,
        })
    }

    fn term(&mut self) -> Result<Term, String> {
        for (sign, term) in [('^', Term::Start), ('$', Term::End), ('.', Term::Any)] {
            if self.eat(sign) {
                return Ok(term);
            }
        }
        if !self.eat('[') {
            return self.word().map(Term::In);
        }
        let kind = if self.eat('^') { Term::NotIn } else { Term::In };
        let mut ranges: Vec<_> = self.word()?.ranges().collect();
        while !self.eat(']') {
            self.eat(',');
            ranges.extend(self.word()?.ranges());
        }
        Ok(kind(AsSet::new(ranges)))
    }

    fn word(&mut self) -> Result<AsSet, String> {
        let next = self.peek();
        let is_outside = |c: char| !c.is_ascii_alphanumeric() && c != '-';
        let end = self.rest.find(is_outside).unwrap_or(self.rest.len());
        let (word, rest): (&'a str, _) = self.rest.split_at(end);
        self.rest = rest;
        match next {
            None => Err("the pattern ends where an AS number should follow".into()),
            Some(sign) if word.is_empty() => Err(format!(
                "the pattern has {sign:?} where an AS number should be"
            )),
            _ if rest.starts_with(['.', '[']) => Err(format!(
                "patterns match whole AS numbers, not digits; put a space after {word}, or write a range"
            )),
            _ => (self.resolve)(word),
        }
    }

    fn link(&mut self, from: Positions, to: Positions) {
        each(from).for_each(|position| self.follow[position] |= to);
    }

    fn join(&mut self, left: Fragment, right: Fragment) -> Fragment {
        self.link(left.last, right.first);
        Fragment {
            first: left.first | if left.may_be_empty { right.first } else { 0 },
            last: right.last | if right.may_be_empty { left.last } else { 0 },
            may_be_empty: left.may_be_empty && right.may_be_empty,
        }
    }
}
