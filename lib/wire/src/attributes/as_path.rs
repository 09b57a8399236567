//! AS paths, and their passage through two-byte speakers (RFC 6793).

use std::fmt;

use bytes::BufMut;

use crate::reader::Reader;
use crate::{Asn, AsnWidth, FaultCause};

const MAX_SEGMENT_LEN: usize = u8::MAX as usize;

/// The type of a path segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentKind {
    /// ASes in no order, left by aggregation.
    Set = 1,
    /// ASes in the order passed, the latest first.
    Sequence = 2,
    /// A sequence inside a confederation (RFC 5065).
    ConfedSequence = 3,
    /// A set inside a confederation.
    ConfedSet = 4,
}

impl SegmentKind {
    fn from_code(code: u8) -> Option<Self> {
        [
            Self::Sequence,
            Self::Set,
            Self::ConfedSequence,
            Self::ConfedSet,
        ]
        .into_iter()
        .find(|&kind| kind as u8 == code)
    }

    /// Whether such a segment may appear only inside a confederation.
    pub fn is_confederation(self) -> bool {
        matches!(self, Self::ConfedSequence | Self::ConfedSet)
    }
}

/// One segment of an [`AsPath`].
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    /// How its members relate.
    pub kind: SegmentKind,
    members: &'a [[u8; 4]],
}

impl<'a> Segment<'a> {
    /// Its AS numbers.
    pub fn asns(self) -> impl Iterator<Item = Asn> + 'a {
        self.members.iter().map(|&asn| Asn(u32::from_be_bytes(asn)))
    }

    fn length(self) -> usize {
        match self.kind {
            SegmentKind::Sequence => self.members.len(),
            SegmentKind::Set => 1,
            SegmentKind::ConfedSequence | SegmentKind::ConfedSet => 0,
        }
    }
}

/// An AS path, held in its four-byte wire form: one allocation, and nothing to encode.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct AsPath(Vec<u8>);

impl AsPath {
    /// A path through `asns`, the nearest first.
    pub fn sequence(asns: impl IntoIterator<Item = Asn>) -> Self {
        let mut path = Self::default();
        path.push_segment(SegmentKind::Sequence, asns);
        path
    }

    /// Adds `asns` at the far end, in as many segments as they need.
    pub fn push_segment(&mut self, kind: SegmentKind, asns: impl IntoIterator<Item = Asn>) {
        let mut count_at = 0;
        for (index, asn) in asns.into_iter().enumerate() {
            if index % MAX_SEGMENT_LEN == 0 {
                self.0.extend([kind as u8, 0]);
                count_at = self.0.len() - 1;
            }
            self.0[count_at] += 1;
            self.0.put_u32(asn.0);
        }
    }

    /// Puts `asn` at the near end (RFC 4271 section 5.1.2).
    pub fn prepend(&mut self, asn: Asn) {
        const SEQUENCE: u8 = SegmentKind::Sequence as u8;
        let (count, rest) = match self.0.as_slice() {
            [SEQUENCE, count, rest @ ..] if *count < u8::MAX => (count + 1, rest),
            whole => (1, whole),
        };
        self.0 = [&[SEQUENCE, count][..], &asn.0.to_be_bytes(), rest].concat();
    }

    /// The segments, the nearest first.
    pub fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        let mut reader = Reader(&self.0);
        std::iter::from_fn(move || {
            let kind = SegmentKind::from_code(reader.u8()?)?;
            let count = usize::from(reader.u8()?);
            let members = reader.take(count * 4)?.as_chunks().0;
            Some(Segment { kind, members })
        })
    }

    /// Every AS number in the path, the nearest first.
    pub fn asns(&self) -> impl Iterator<Item = Asn> {
        self.segments().flat_map(Segment::asns)
    }

    /// The length that route selection compares: a set counts as one.
    pub fn length(&self) -> usize {
        self.segments().map(Segment::length).sum()
    }

    /// The AS that the route came from, unless the path is empty or starts with a set.
    pub fn first_asn(&self) -> Option<Asn> {
        let first = self.segments().next()?;
        first
            .asns()
            .next()
            .filter(|_| first.kind == SegmentKind::Sequence)
    }

    /// The AS that originated the route, unless the path is empty or ends with a set.
    pub fn origin_asn(&self) -> Option<Asn> {
        let last = self.segments().last()?;
        last.asns()
            .last()
            .filter(|_| last.kind == SegmentKind::Sequence)
    }

    /// Whether the path has an AS_SET, which RFC 9774 forbids.
    pub fn has_set(&self) -> bool {
        self.segments()
            .any(|segment| segment.kind == SegmentKind::Set)
    }

    pub(super) fn check(value: &[u8], width: AsnWidth) -> Result<(), FaultCause> {
        let mut reader = Reader(value);
        while let Some(code) = reader.u8() {
            SegmentKind::from_code(code).ok_or(FaultCause::Segment)?;
            let count = reader
                .u8()
                .filter(|&count| count > 0)
                .ok_or(FaultCause::Segment)?;
            for _ in 0..count {
                if width.read(&mut reader).ok_or(FaultCause::Segment)? == Asn::ZERO {
                    return Err(FaultCause::AsZero);
                }
            }
        }
        Ok(())
    }

    /// Reads what has passed [`Self::check`], or came from [`Self::write`].
    pub(super) fn read(value: &[u8], width: AsnWidth) -> Self {
        if width == AsnWidth::Four {
            return Self(value.to_vec());
        }
        let (mut path, mut reader) = (Vec::with_capacity(2 * value.len()), Reader(value));
        while let Some([code, count]) = reader.array() {
            path.extend([code, count]);
            for asn in (0..count).map_while(|_| width.read(&mut reader)) {
                path.put_u32(asn.0);
            }
        }
        Self(path)
    }

    pub(super) fn write(&self, width: AsnWidth, out: &mut Vec<u8>) {
        if width == AsnWidth::Four {
            return out.extend_from_slice(&self.0);
        }
        for segment in self.segments() {
            out.extend([segment.kind as u8, segment.members.len() as u8]);
            segment.asns().for_each(|asn| width.write(asn, out));
        }
    }

    /// The path as AS4_PATH may carry it.
    pub(super) fn without_confederations(&self) -> Self {
        let mut path = Self::default();
        for segment in self.segments().filter(|s| !s.kind.is_confederation()) {
            path.push_segment(segment.kind, segment.asns());
        }
        path
    }

    /// The true path, from this two-byte one and its AS4_PATH (RFC 6793 section 4.2.3).
    pub(super) fn restored_from(&self, as4_path: &Self) -> Self {
        let Some(mut missing) = self.length().checked_sub(as4_path.length()) else {
            return self.clone();
        };
        let mut segments = Vec::new();
        for segment in self.segments() {
            if missing == 0 && !segment.kind.is_confederation() {
                break;
            }
            let kept = if segment.kind == SegmentKind::Sequence {
                missing
            } else {
                usize::MAX
            };
            segments.push((segment.kind, segment.asns().take(kept).collect::<Vec<_>>()));
            missing = missing.saturating_sub(segment.length());
        }
        for segment in as4_path.without_confederations().segments() {
            match segments.last_mut() {
                Some((SegmentKind::Sequence, asns)) if segment.kind == SegmentKind::Sequence => {
                    asns.extend(segment.asns());
                }
                _ => segments.push((segment.kind, segment.asns().collect())),
            }
        }
        let mut path = Self::default();
        for (kind, asns) in segments {
            path.push_segment(kind, asns);
        }
        path
    }
}

/// As routers print it: `64501 64502 {64503 64504}`.
impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, segment) in self.segments().enumerate() {
            let (open, close) = match segment.kind {
                SegmentKind::Sequence => ("", ""),
                SegmentKind::Set => ("{", "}"),
                SegmentKind::ConfedSequence => ("(", ")"),
                SegmentKind::ConfedSet => ("[", "]"),
            };
            write!(f, "{}{open}", if index == 0 { "" } else { " " })?;
            for (index, asn) in segment.asns().enumerate() {
                write!(f, "{}{asn}", if index == 0 { "" } else { " " })?;
            }
            f.write_str(close)?;
        }
        Ok(())
    }
}

impl fmt::Debug for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AsPath({self})")
    }
}
