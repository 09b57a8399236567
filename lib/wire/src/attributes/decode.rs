//! Reading a list of attributes, with the error handling of RFC 7606.
//!
//! A fault costs as little as is safe. An attribute that cannot affect route selection is
//! discarded; any other turns the announcement into a withdrawal. Only when the prefixes
//! themselves cannot be found does the session end.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use super::{
    Aggregator, AsPath, AttributeCode as Code, Community, ExtendedCommunity, Fault, FaultCause,
    LargeCommunity, Origin, PathAttributes, Remedy, UnknownAttribute, flags,
};
use crate::reader::Reader;
use crate::{Asn, AsnWidth, Codec, ErrorCode, ProtocolError};

/// The longest attribute that is taken from a neighbor. Policy may make one longer.
const LONGEST_VALUE: usize = 60 * 1024;

/// One attribute as it stood in the message.
#[derive(Clone, Copy)]
pub(crate) struct RawAttribute<'a> {
    pub(crate) flags: u8,
    pub(crate) code: Code,
    pub(crate) value: &'a [u8],
    /// With its header, as a NOTIFICATION quotes it.
    pub(crate) whole: &'a [u8],
}

impl<'a> RawAttribute<'a> {
    pub(crate) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let start = reader.0;
        let [flags, code] = reader.array()?;
        let value = match flags & flags::EXTENDED_LENGTH {
            0 => reader.short_field()?,
            _ => reader.long_field()?,
        };
        Some(Self {
            flags,
            code: Code(code),
            value,
            whole: &start[..start.len() - reader.0.len()],
        })
    }

    /// The same for stored attributes, where one may be [oversized](flags::OVERSIZED).
    fn read_stored(reader: &mut Reader<'a>) -> Option<Self> {
        if reader.0.first()? & flags::OVERSIZED == 0 {
            return Self::read(reader);
        }
        let [flags, code] = reader.array()?;
        let len = reader.u32()?;
        Some(Self {
            flags,
            code: Code(code),
            value: reader.take(len as usize)?,
            whole: &[],
        })
    }

    pub(crate) fn check_flags(&self) -> Result<(), FaultCause> {
        match self.code.category() {
            Some(expected) if self.flags & flags::OPTIONAL_TRANSITIVE != expected => {
                Err(FaultCause::Flags(self.flags))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn exactly<const N: usize>(&self) -> Result<[u8; N], FaultCause> {
        self.value
            .try_into()
            .map_err(|_| FaultCause::Length(self.value.len()))
    }

    /// Whether a neighbor may send this value.
    fn check_value(&self, width: AsnWidth) -> Result<(), FaultCause> {
        let len = self.value.len();
        let require = |holds: bool| holds.then_some(()).ok_or(FaultCause::Length(len));
        let list_of = |item_len| require(len > 0 && len.is_multiple_of(item_len));
        let aggregator = |width: AsnWidth| {
            require(len == width.bytes() + 4)?;
            match width.read(&mut Reader(self.value)) {
                Some(Asn::ZERO) => Err(FaultCause::AsZero),
                _ => Ok(()),
            }
        };
        let widens = self.code == Code::AS_PATH && width == AsnWidth::Two;
        require(len << usize::from(widens) <= LONGEST_VALUE)?;
        match self.code {
            Code::ORIGIN => match self.exactly()? {
                [0..=2] => Ok(()),
                _ => Err(FaultCause::Value),
            },
            Code::AS_PATH => AsPath::check(self.value, width),
            Code::AS4_PATH => AsPath::check(self.value, AsnWidth::Four),
            Code::AGGREGATOR => aggregator(width),
            Code::AS4_AGGREGATOR => aggregator(AsnWidth::Four),
            Code::MULTI_EXIT_DISC
            | Code::LOCAL_PREF
            | Code::ORIGINATOR_ID
            | Code::ONLY_TO_CUSTOMER => require(len == 4),
            Code::ATOMIC_AGGREGATE => require(len == 0),
            Code::COMMUNITIES | Code::CLUSTER_LIST => list_of(4),
            Code::EXTENDED_COMMUNITIES => list_of(8),
            Code::LARGE_COMMUNITY => list_of(12),
            Code::IPV6_EXTENDED_COMMUNITIES => list_of(20),
            _ => Ok(()),
        }
    }

    fn word(&self) -> Option<u32> {
        Reader(self.value).u32()
    }

    fn items<const N: usize, T>(&self, item: impl Fn([u8; N]) -> T) -> Vec<T> {
        self.value.as_chunks().0.iter().copied().map(item).collect()
    }

    fn aggregator(&self, width: AsnWidth) -> Option<Aggregator> {
        let mut reader = Reader(self.value);
        Some(Aggregator {
            asn: width.read(&mut reader)?,
            router_id: reader.u32()?.into(),
        })
    }
}

/// A decoded attribute list. The attributes that concern prefixes are left for the caller.
#[derive(Default)]
pub(crate) struct AttributeList<'a> {
    pub(crate) attributes: PathAttributes,
    pub(crate) next_hop: Option<RawAttribute<'a>>,
    pub(crate) reach: Option<RawAttribute<'a>>,
    pub(crate) unreach: Option<RawAttribute<'a>>,
    pub(crate) faults: Vec<Fault>,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<Aggregator>,
    seen: [u64; 4],
}

impl<'a> AttributeList<'a> {
    pub(crate) fn decode(bytes: &'a [u8], codec: &Codec) -> Result<Self, ProtocolError> {
        let mut list = Self::default();
        let mut reader = Reader(bytes);
        while !reader.is_empty() {
            let code = Code(reader.0.get(1).copied().unwrap_or_default());
            let carries_prefixes = matches!(code, Code::MP_REACH_NLRI | Code::MP_UNREACH_NLRI);
            let fatal = |cause: FaultCause| {
                ProtocolError::new(
                    ErrorCode::MALFORMED_ATTRIBUTE_LIST,
                    format!("{code} {cause}"),
                )
            };
            match RawAttribute::read(&mut reader) {
                None if carries_prefixes => return Err(fatal(FaultCause::Overrun)),
                None => {
                    list.note(code, FaultCause::Overrun, Remedy::Withdraw);
                    break;
                }
                Some(_) if list.has(code) && carries_prefixes => {
                    return Err(fatal(FaultCause::Repeated));
                }
                Some(_) if list.has(code) => list.note(code, FaultCause::Repeated, Remedy::Discard),
                Some(raw) => list.add(raw, codec)?,
            }
        }
        list.restore_wide_asns();
        list.attributes.unknown.sort_by_key(|unknown| unknown.code);
        Ok(list)
    }

    /// Reads what [`PathAttributes::write`] made. Nothing is judged again, so nothing can be lost.
    pub(super) fn read_stored(bytes: &[u8], width: AsnWidth) -> PathAttributes {
        let (mut list, mut reader) = (Self::default(), Reader(bytes));
        while let Some(raw) = RawAttribute::read_stored(&mut reader) {
            list.store(raw, width);
        }
        list.restore_wide_asns();
        list.attributes
    }

    pub(crate) fn has(&self, Code(code): Code) -> bool {
        self.seen[usize::from(code / 64)] >> (code % 64) & 1 != 0
    }

    pub(crate) fn note(&mut self, code: Code, cause: FaultCause, remedy: Remedy) {
        self.faults.push(Fault {
            code,
            cause,
            remedy,
        });
    }

    fn add(&mut self, raw: RawAttribute<'a>, codec: &Codec) -> Result<(), ProtocolError> {
        self.seen[usize::from(raw.code.0 / 64)] |= 1 << (raw.code.0 % 64);
        match raw.code {
            Code::NEXT_HOP => self.next_hop = Some(raw),
            Code::MP_REACH_NLRI => self.reach = Some(raw),
            Code::MP_UNREACH_NLRI => self.unreach = Some(raw),
            code if code.category().is_none() && raw.flags & flags::OPTIONAL == 0 => {
                let reason = format!("{code} is marked well-known");
                return Err(
                    ProtocolError::new(ErrorCode::UNRECOGNIZED_WELL_KNOWN, reason)
                        .with_data(raw.whole),
                );
            }
            code => {
                let checked = allowed(code, codec)
                    .and_then(|()| raw.check_flags())
                    .and_then(|()| raw.check_value(codec.asn_width));
                match checked {
                    Ok(()) => self.store(raw, codec.asn_width),
                    Err(cause) => self.note(code, cause, remedy(code, cause)),
                }
            }
        }
        Ok(())
    }

    fn store(&mut self, raw: RawAttribute<'_>, width: AsnWidth) {
        let attributes = &mut self.attributes;
        if raw.flags & flags::PARTIAL != 0 {
            attributes.partial.insert(raw.code);
        }
        match raw.code {
            Code::ORIGIN => {
                attributes.origin = match raw.value {
                    [0] => Origin::Igp,
                    [1] => Origin::Egp,
                    _ => Origin::Incomplete,
                };
            }
            Code::AS_PATH => attributes.as_path = AsPath::read(raw.value, width),
            Code::MULTI_EXIT_DISC => attributes.med = raw.word(),
            Code::LOCAL_PREF => attributes.local_pref = raw.word(),
            Code::ATOMIC_AGGREGATE => attributes.atomic_aggregate = true,
            Code::AGGREGATOR => attributes.aggregator = raw.aggregator(width),
            Code::COMMUNITIES => {
                attributes.communities = raw.items(|item| Community(u32::from_be_bytes(item)));
            }
            Code::ORIGINATOR_ID => attributes.originator_id = raw.word().map(Ipv4Addr::from),
            Code::CLUSTER_LIST => attributes.cluster_list = raw.items::<4, _>(Ipv4Addr::from),
            Code::EXTENDED_COMMUNITIES => {
                attributes.extended_communities =
                    raw.items(|item| ExtendedCommunity(u64::from_be_bytes(item)));
            }
            Code::LARGE_COMMUNITY => {
                let mut communities = raw.items(|item: [u8; 12]| {
                    let words = item.as_chunks().0;
                    LargeCommunity(std::array::from_fn(|index| {
                        u32::from_be_bytes(words[index])
                    }))
                });
                // RFC 8092 has the receiver drop repeats. Most lists come sorted, and have none.
                if !communities.is_sorted_by(|a, b| a < b) {
                    let mut seen = HashSet::new();
                    communities.retain(|&community| seen.insert(community));
                }
                attributes.large_communities = communities;
            }
            Code::ONLY_TO_CUSTOMER => attributes.only_to_customer = raw.word().map(Asn),
            Code::AS4_PATH => self.as4_path = Some(AsPath::read(raw.value, AsnWidth::Four)),
            Code::AS4_AGGREGATOR => self.as4_aggregator = raw.aggregator(AsnWidth::Four),
            code if raw.flags & flags::TRANSITIVE != 0 => {
                let value = raw.value.to_vec();
                attributes.unknown.push(UnknownAttribute { code, value });
            }
            // Unknown and not transitive: quietly ignored (RFC 4271 section 5).
            _ => {}
        }
    }

    /// RFC 6793 section 4.2.3.
    fn restore_wide_asns(&mut self) {
        let attributes = &mut self.attributes;
        if let (Some(narrow), Some(wide)) = (&mut attributes.aggregator, self.as4_aggregator) {
            if narrow.asn != Asn::TRANS {
                // A two-byte speaker aggregated the route since, so both AS4 attributes are stale.
                return;
            }
            *narrow = wide;
        }
        if let Some(as4_path) = &self.as4_path {
            attributes.as_path = attributes.as_path.restored_from(as4_path);
        }
    }
}

fn allowed(code: Code, codec: &Codec) -> Result<(), FaultCause> {
    match code {
        Code::LOCAL_PREF | Code::ORIGINATOR_ID | Code::CLUSTER_LIST if codec.external => {
            Err(FaultCause::InternalOnly)
        }
        Code::AS4_PATH | Code::AS4_AGGREGATOR if codec.asn_width == AsnWidth::Four => {
            Err(FaultCause::TransitionOnly)
        }
        _ => Ok(()),
    }
}

/// RFC 7606 sections 3 and 7, and RFC 6793 section 6.
fn remedy(code: Code, cause: FaultCause) -> Remedy {
    match (code, cause) {
        (_, FaultCause::InternalOnly) | (Code::AS4_PATH | Code::AS4_AGGREGATOR, _) => {
            Remedy::Discard
        }
        (_, FaultCause::Flags(_)) => Remedy::Withdraw,
        (Code::ATOMIC_AGGREGATE | Code::AGGREGATOR, _) => Remedy::Discard,
        _ => Remedy::Withdraw,
    }
}
