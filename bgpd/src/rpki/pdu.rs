//! The RPKI-to-Router protocol as bytes: versions 0 (RFC 6810), 1 (RFC 8210) and 2 (8210bis).

use std::net::IpAddr;

use bytes::{Buf, BytesMut};
use ipnet::IpNet;
use pbgp_policy::Roa;
use pbgp_wire::Asn;

use super::records;

pub const NEWEST_VERSION: u8 = 2;
const HEADER_LEN: usize = 8;
const MAX_PDU_LEN: usize = 65_535;
/// How much of a faulty PDU an Error Report quotes.
const LONGEST_QUOTE: usize = 4096;
const ANNOUNCE: u8 = 1;

const SERIAL_NOTIFY: u8 = 0;
const SERIAL_QUERY: u8 = 1;
const RESET_QUERY: u8 = 2;
const CACHE_RESPONSE: u8 = 3;
const IPV4_PREFIX: u8 = 4;
const IPV6_PREFIX: u8 = 6;
const END_OF_DATA: u8 = 7;
const CACHE_RESET: u8 = 8;
const ROUTER_KEY: u8 = 9;
const ERROR_REPORT: u8 = 10;
const ASPA: u8 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(u16);

impl ErrorCode {
    pub const CORRUPT_DATA: Self = Self(0);
    pub const INTERNAL_ERROR: Self = Self(1);
    pub const NO_DATA: Self = Self(2);
    pub const UNSUPPORTED_VERSION: Self = Self(4);
    const UNSUPPORTED_TYPE: Self = Self(5);
    pub const UNKNOWN_WITHDRAWAL: Self = Self(6);
    pub const DUPLICATE: Self = Self(7);
    pub const UNEXPECTED_VERSION: Self = Self(8);
    const PROVIDER_LIST: Self = Self(9);
    const CACHE_RESTART: Self = Self(12);

    pub fn is_fatal(self) -> bool {
        !matches!(
            self,
            Self::NO_DATA | Self::UNSUPPORTED_VERSION | Self::CACHE_RESTART
        )
    }
}

/// An Error Report, in either direction.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text} (error {})", code.0)]
pub struct Fault {
    pub code: ErrorCode,
    pub text: String,
    /// The PDU at fault.
    quote: Vec<u8>,
}

impl Fault {
    pub fn new(code: ErrorCode, text: impl Into<String>) -> Self {
        Self {
            code,
            text: text.into(),
            quote: Vec::new(),
        }
    }

    pub fn corrupt(text: impl Into<String>) -> Self {
        Self::new(ErrorCode::CORRUPT_DATA, text)
    }

    /// Names the PDU at fault. An internal error is no PDU's fault.
    pub fn about(mut self, pdu: &[u8]) -> Self {
        if self.code != ErrorCode::INTERNAL_ERROR {
            self.quote = pdu[..pdu.len().min(LONGEST_QUOTE)].to_vec();
        }
        self
    }

    /// An Error Report is never answered with another.
    pub fn may_be_reported(&self) -> bool {
        self.quote.get(1) != Some(&ERROR_REPORT)
    }

    pub fn encode(&self, version: u8) -> Vec<u8> {
        let field = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
        let body = [field(&self.quote), field(self.text.as_bytes())].concat();
        encode(version, ERROR_REPORT, self.code.0, &body)
    }
}

/// A state of a cache's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub session: u16,
    pub serial: u32,
}

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub refresh: u32,
    pub retry: u32,
    pub expire: u32,
}

impl Timers {
    pub const DEFAULT: Self = Self {
        refresh: 3600,
        retry: 600,
        expire: 7200,
    };
}

#[derive(Debug, PartialEq, Eq)]
pub enum Pdu {
    SerialNotify(Position),
    CacheResponse { session: u16 },
    Record(Record),
    EndOfData(Position, Timers),
    CacheReset,
    ErrorReport(Fault),
}

/// A PDU of a response's payload.
#[derive(Debug, PartialEq, Eq)]
pub enum Record {
    Prefix {
        roa: Roa,
        is_announced: bool,
    },
    Aspa {
        customer: Asn,
        /// Only in the early layout, which keeps a record for each family.
        family: Option<u8>,
        /// Sorted.
        providers: Vec<Asn>,
        is_announced: bool,
    },
    RouterKey,
}

/// Asks for what has changed `since`, or for everything.
pub fn query(version: u8, since: Option<Position>) -> Vec<u8> {
    match since {
        Some(since) => encode(
            version,
            SERIAL_QUERY,
            since.session,
            &since.serial.to_be_bytes(),
        ),
        None => encode(version, RESET_QUERY, 0, &[]),
    }
}

pub(super) fn encode(version: u8, kind: u8, field: u16, body: &[u8]) -> Vec<u8> {
    let len = (HEADER_LEN + body.len()) as u32;
    [
        &[version, kind][..],
        &field.to_be_bytes(),
        &len.to_be_bytes(),
        body,
    ]
    .concat()
}

pub fn encode_prefix(version: u8, roa: Roa, is_announced: bool) -> Vec<u8> {
    let (kind, address) = match roa.prefix.addr() {
        IpAddr::V4(address) => (IPV4_PREFIX, address.octets().to_vec()),
        IpAddr::V6(address) => (IPV6_PREFIX, address.octets().to_vec()),
    };
    let head = [
        is_announced.into(),
        roa.prefix.prefix_len(),
        roa.max_length,
        0,
    ];
    encode(
        version,
        kind,
        0,
        &[&head[..], &address, &roa.asn.0.to_be_bytes()].concat(),
    )
}

/// Takes the next PDU off `input`, if all of it is there.
pub fn split(input: &mut BytesMut) -> Result<Option<BytesMut>, Fault> {
    let Some(header @ &[_, _, _, _, len @ ..]) = input.first_chunk::<HEADER_LEN>() else {
        return Ok(None);
    };
    let len = u32::from_be_bytes(len) as usize;
    if !(HEADER_LEN..=MAX_PDU_LEN).contains(&len) {
        return Err(
            Fault::corrupt(format!("a PDU of {len} bytes; is this an RTR cache?")).about(header),
        );
    }
    Ok((input.len() >= len).then(|| input.split_to(len)))
}

pub fn version(pdu: &[u8]) -> u8 {
    pdu.first().copied().unwrap_or_default()
}

/// Reads the PDUs of one connection.
#[derive(Default)]
pub struct Decoder {
    /// Whether its ASPAs are laid out as up to the tenth draft, which Debian 12's StayRTR speaks.
    /// A withdrawal could be read either way, but the first ASPA is an announcement, which cannot.
    has_early_aspas: Option<bool>,
}

impl Decoder {
    /// Reads what [`split`] gave.
    pub fn decode(&mut self, pdu: &[u8]) -> Result<Pdu, Fault> {
        let Some((&[version, kind, high, low, ..], body)) = pdu.split_first_chunk::<HEADER_LEN>()
        else {
            return Err(Fault::corrupt("a PDU without its header"));
        };
        self.parse(version, kind, u16::from_be_bytes([high, low]), body)
            .map_err(|fault| fault.about(pdu))
    }

    fn parse(&mut self, version: u8, kind: u8, field: u16, mut body: &[u8]) -> Result<Pdu, Fault> {
        let position = |serial| Position {
            session: field,
            serial,
        };
        Ok(match (kind, body.len(), version) {
            (SERIAL_NOTIFY, 4, _) => Pdu::SerialNotify(position(body.get_u32())),
            (CACHE_RESPONSE, 0, _) => Pdu::CacheResponse { session: field },
            (IPV4_PREFIX, 12, _) | (IPV6_PREFIX, 24, _) => {
                Pdu::Record(prefix(version, kind, body)?)
            }
            (END_OF_DATA, 4, 0) => Pdu::EndOfData(position(body.get_u32()), Timers::DEFAULT),
            (END_OF_DATA, 16, 1..) => {
                let position = position(body.get_u32());
                // The bounds of RFC 8210, section 6.
                let timers = Timers {
                    refresh: body.get_u32().clamp(1, 86_400),
                    retry: body.get_u32().clamp(1, 7200),
                    expire: body.get_u32().clamp(600, 172_800),
                };
                Pdu::EndOfData(position, timers)
            }
            (CACHE_RESET, 0, _) => Pdu::CacheReset,
            (ROUTER_KEY, 24.., 1..) => Pdu::Record(Record::RouterKey),
            (ERROR_REPORT, ..) => {
                let text = error_text(body).ok_or(Fault::corrupt("a malformed Error Report"))?;
                Pdu::ErrorReport(Fault::new(ErrorCode(field), text))
            }
            (ASPA, len @ 4.., 2..) if len.is_multiple_of(4) => Pdu::Record(self.aspa(field, body)?),
            (
                SERIAL_NOTIFY | CACHE_RESPONSE | IPV4_PREFIX | IPV6_PREFIX | END_OF_DATA
                | CACHE_RESET,
                len,
                _,
            )
            | (ROUTER_KEY, len, 1..)
            | (ASPA, len, 2..) => {
                let len = len + HEADER_LEN;
                return Err(Fault::corrupt(format!(
                    "a PDU of type {kind} with {len} bytes"
                )));
            }
            _ => {
                let text = format!("a PDU of type {kind}, which version {version} does not have");
                return Err(Fault::new(ErrorCode::UNSUPPORTED_TYPE, text));
            }
        })
    }

    /// The early layout has a word of flags, family and count before the customer.
    fn aspa(&mut self, field: u16, body: &[u8]) -> Result<Record, Fault> {
        let words = body.as_chunks().0;
        let early = match words {
            [[flags, family, high, low], rest @ ..]
                if usize::from(u16::from_be_bytes([*high, *low])) + 1 == rest.len() =>
            {
                Some((*flags, Some(*family), rest)).filter(|_| field == 0)
            }
            _ => None,
        };
        let is_early = *self
            .has_early_aspas
            .get_or_insert(early.is_some_and(|(flags, ..)| flags == ANNOUNCE));
        let fields = if is_early {
            early
        } else {
            Some((field.to_be_bytes()[0], None, words))
        };
        let Some((flags, family, [customer, providers @ ..])) = fields else {
            return Err(Fault::corrupt("an ASPA whose count of providers is wrong"));
        };
        let asn = |word: &[u8; 4]| Asn(u32::from_be_bytes(*word));
        let (customer, is_announced) = (asn(customer), flags & ANNOUNCE != 0);
        let mut providers: Vec<_> = providers.iter().map(asn).collect();
        providers.sort_unstable();
        let flaw = match (is_announced, &providers[..]) {
            _ if is_early => None,
            (true, []) => Some("has no provider"),
            (true, [Asn(0), _, ..]) => Some("has AS 0 among other providers"),
            (false, [_, ..]) => Some("is withdrawn with a list of providers"),
            _ => None,
        };
        match flaw {
            Some(flaw) => Err(Fault::new(
                ErrorCode::PROVIDER_LIST,
                format!("an ASPA for AS {customer} that {flaw}"),
            )),
            None => Ok(Record::Aspa {
                customer,
                family,
                providers,
                is_announced,
            }),
        }
    }
}

fn prefix(version: u8, kind: u8, mut body: &[u8]) -> Result<Record, Fault> {
    let [flags, length, max_length, _] = body.get_u32().to_be_bytes();
    let address = match kind {
        IPV4_PREFIX => IpAddr::from(body.get_u32().to_be_bytes()),
        _ => IpAddr::from(body.get_u128().to_be_bytes()),
    };
    // Only version 2 forbids host bits.
    let prefix = (IpNet::new(address, length).ok())
        .filter(|prefix| version < 2 || *prefix == prefix.trunc())
        .ok_or_else(|| Fault::corrupt(format!("{address}/{length} is no prefix")))?;
    Ok(Record::Prefix {
        roa: records::roa(prefix, max_length, Asn(body.get_u32())).map_err(Fault::corrupt)?,
        is_announced: flags & ANNOUNCE != 0,
    })
}

/// What follows the PDU that is complained of, fit for a log.
fn error_text(mut body: &[u8]) -> Option<String> {
    let quoted = body.try_get_u32().ok()?;
    let mut rest = body.get(quoted as usize..)?;
    let len = rest.try_get_u32().ok()?;
    let text = String::from_utf8_lossy(rest.get(..len as usize)?);
    Some(text.chars().filter(|c| !c.is_control()).take(200).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(decoder: &mut Decoder, kind: u8, field: u16, words: &[u32]) -> Result<Pdu, Fault> {
        let body: Vec<_> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        let bytes = encode(2, kind, field, &body);
        assert_eq!(split(&mut bytes[..bytes.len() - 1].into()), Ok(None));
        decoder.decode(&split(&mut bytes[..].into()).unwrap().unwrap())
    }

    fn aspa(family: Option<u8>, providers: Option<&[u32]>) -> Result<Pdu, Fault> {
        Ok(Pdu::Record(Record::Aspa {
            customer: Asn(7),
            family,
            providers: providers
                .unwrap_or_default()
                .iter()
                .copied()
                .map(Asn)
                .collect(),
            is_announced: providers.is_some(),
        }))
    }

    #[test]
    fn both_layouts_of_an_aspa_are_read() {
        let [current, early] = &mut <[Decoder; 2]>::default();
        assert_eq!(
            decoded(current, ASPA, 0x100, &[7, 8, 9]),
            aspa(None, Some(&[8, 9]))
        );
        assert_eq!(
            decoded(current, ASPA, 0x100, &[7, 0]),
            aspa(None, Some(&[0]))
        );
        assert_eq!(decoded(current, ASPA, 0, &[7]), aspa(None, None));
        assert_eq!(
            decoded(early, ASPA, 0, &[0x0101_0002, 7, 8, 9]),
            aspa(Some(1), Some(&[8, 9]))
        );
        assert_eq!(
            decoded(early, ASPA, 0, &[0x0001_0000, 7]),
            aspa(Some(1), None)
        );
    }

    #[test]
    fn a_wrong_list_of_providers_is_never_read_in_the_other_layout() {
        let decoder = &mut Decoder::default();
        // The last three would be whole withdrawals of AS 8's record in the early layout.
        let lists: [(u16, &[u32]); 6] = [
            (0, &[7, 8]),
            (0x100, &[7]),
            (0x100, &[7, 8, 0]),
            (0, &[1, 8, 9]),
            (0, &[65536, 8]),
            (0, &[65537, 8, 9]),
        ];
        for (field, words) in lists {
            assert_eq!(
                decoded(decoder, ASPA, field, words).unwrap_err().code,
                ErrorCode::PROVIDER_LIST
            );
        }
    }

    #[test]
    fn a_version_has_only_its_own_pdus() {
        let code = |version, kind, len| {
            Decoder::default()
                .decode(&encode(version, kind, 0x100, &vec![1; len]))
                .err()
                .map(|fault| fault.code.0)
        };
        assert_eq!(
            [0, 1, 2].map(|version| code(version, ASPA, 8)),
            [Some(5), Some(5), None]
        );
        assert_eq!(
            [0, 1, 2].map(|version| code(version, ROUTER_KEY, 40)),
            [Some(5), None, None]
        );
        assert_eq!(
            [0, 1, 2].map(|version| code(version, END_OF_DATA, 4)),
            [None, Some(0), Some(0)]
        );
    }

    #[test]
    fn impossible_prefixes_are_faults() {
        for lengths in [0x0121_2100, 0x0118_1700, 0x0118_2100, 0x0110_1800] {
            let fault = decoded(
                &mut Decoder::default(),
                IPV4_PREFIX,
                0,
                &[lengths, 0xc000_0200, 7],
            )
            .unwrap_err();
            assert_eq!(fault.code, ErrorCode::CORRUPT_DATA);
        }
    }

    #[test]
    fn every_type_and_length_is_read_or_quoted() {
        for (kind, len, fill) in
            (0..13).flat_map(|k| (0..40).flat_map(move |l| [(k, l, 0), (k, l, 255)]))
        {
            let pdu = encode(2, kind, fill.into(), &vec![fill; len]);
            if let Err(fault) = Decoder::default().decode(&pdu) {
                assert_eq!(fault.quote, pdu);
                assert_eq!(fault.may_be_reported(), kind != ERROR_REPORT);
            }
        }
    }

    #[test]
    fn a_caches_words_stay_text() {
        let report = Fault::new(ErrorCode::NO_DATA, "not\n\u{1b}yet").encode(1);
        let read = Pdu::ErrorReport(Fault::new(ErrorCode::NO_DATA, "notyet"));
        assert_eq!(Decoder::default().decode(&report), Ok(read));
    }
}
