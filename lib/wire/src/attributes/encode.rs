//! Writing a list of attributes.

use bytes::BufMut;

use super::decode::{AttributeList, RawAttribute};
use super::{Aggregator, AsPath, AttributeCode as Code, PathAttributes, UnknownAttribute, flags};
use crate::reader::Reader;
use crate::{Asn, AsnWidth};

/// Attributes in wire form, by ascending code and without a next hop.
///
/// Equal attributes give equal bytes, so this is also the compact way to store and compare them.
/// Any attributes come back whole from it, even those that are too long for a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EncodedAttributes<Storage = Box<[u8]>>(Storage);

impl<'a> EncodedAttributes<&'a [u8]> {
    /// Bytes that [`PathAttributes::write`] made.
    #[inline]
    pub fn borrowed(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// A copy that outlives the bytes.
    pub fn into_owned(self) -> EncodedAttributes {
        EncodedAttributes(self.0.into())
    }
}

impl<Storage: AsRef<[u8]>> EncodedAttributes<Storage> {
    /// The attributes again, from bytes made with [`AsnWidth::Four`].
    pub fn decode(&self) -> PathAttributes {
        self.decode_from(AsnWidth::Four)
    }

    /// The attributes again, from bytes made with `asn_width`.
    pub fn decode_from(&self, asn_width: AsnWidth) -> PathAttributes {
        AttributeList::read_stored(self.as_bytes(), asn_width)
    }

    /// The AS path alone, from bytes made with [`AsnWidth::Four`].
    pub fn as_path(&self) -> AsPath {
        let mut reader = Reader(self.as_bytes());
        RawAttribute::read(&mut reader);
        match RawAttribute::read(&mut reader) {
            Some(path) if self.as_bytes().len() < u16::MAX.into() => {
                AsPath::read(path.value, AsnWidth::Four)
            }
            _ => self.decode().as_path,
        }
    }

    /// The bytes.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    /// The bytes before and after the place of NEXT_HOP, which follows ORIGIN and AS_PATH.
    #[inline]
    pub(crate) fn around_next_hop(&self) -> (&[u8], &[u8]) {
        let bytes = self.as_bytes();
        let mut reader = Reader(bytes);
        RawAttribute::read(&mut reader);
        RawAttribute::read(&mut reader);
        bytes.split_at(bytes.len() - reader.0.len())
    }
}

impl PathAttributes {
    /// Encodes the attributes for a session with AS numbers of `width`.
    pub fn encode(&self, width: AsnWidth) -> EncodedAttributes {
        let mut out = Vec::with_capacity(256);
        self.write(width, &mut out);
        EncodedAttributes::borrowed(&out).into_owned()
    }

    /// Appends the bytes of [`Self::encode`] to `out`.
    pub fn write(&self, width: AsnWidth, out: &mut Vec<u8>) {
        let mut writer = Writer {
            out,
            attributes: self,
            unknown: &self.unknown,
        };
        writer.put(Code::ORIGIN, |out| out.put_u8(self.origin as u8));
        writer.put(Code::AS_PATH, |out| self.as_path.write(width, out));
        writer.put_each(Code::MULTI_EXIT_DISC, self.med.as_slice(), Vec::put_u32);
        writer.put_each(Code::LOCAL_PREF, self.local_pref.as_slice(), Vec::put_u32);
        if self.atomic_aggregate {
            writer.put(Code::ATOMIC_AGGREGATE, |_| {});
        }
        writer.put_aggregator(Code::AGGREGATOR, self.aggregator, width);
        writer.put_each(Code::COMMUNITIES, &self.communities, |out, c| {
            out.put_u32(c.0)
        });
        writer.put_each(
            Code::ORIGINATOR_ID,
            self.originator_id.as_slice(),
            |out, id| {
                out.put_u32(id.into());
            },
        );
        writer.put_each(Code::CLUSTER_LIST, &self.cluster_list, |out, id| {
            out.put_u32(id.into())
        });
        writer.put_each(
            Code::EXTENDED_COMMUNITIES,
            &self.extended_communities,
            |out, c| {
                out.put_u64(c.0);
            },
        );
        if width == AsnWidth::Two {
            let as4_path = self.as_path.without_confederations();
            if as4_path.asns().any(Asn::needs_four_bytes) {
                writer.put(Code::AS4_PATH, |out| as4_path.write(AsnWidth::Four, out));
            }
            let wide = self
                .aggregator
                .filter(|aggregator| aggregator.asn.needs_four_bytes());
            writer.put_aggregator(Code::AS4_AGGREGATOR, wide, AsnWidth::Four);
        }
        writer.put_each(Code::LARGE_COMMUNITY, &self.large_communities, |out, c| {
            c.0.into_iter().for_each(|word| out.put_u32(word));
        });
        writer.put_each(
            Code::ONLY_TO_CUSTOMER,
            self.only_to_customer.as_slice(),
            |out, asn| out.put_u32(asn.0),
        );
        writer.put_unknown_up_to(Code(u8::MAX));
    }
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    attributes: &'a PathAttributes,
    /// Those not yet written.
    unknown: &'a [UnknownAttribute],
}

impl Writer<'_> {
    fn put(&mut self, code: Code, value: impl FnOnce(&mut Vec<u8>)) {
        self.put_unknown_up_to(code);
        let partial = if self.attributes.partial.contains(code) {
            flags::PARTIAL
        } else {
            0
        };
        let flags = code.category().unwrap_or_default() | partial;
        write_attribute(self.out, flags, code, value);
    }

    /// Writes nothing for an empty list.
    #[inline(always)]
    fn put_each<T: Copy>(&mut self, code: Code, items: &[T], item: impl Fn(&mut Vec<u8>, T)) {
        if !items.is_empty() {
            self.put(code, |out| items.iter().for_each(|&each| item(out, each)));
        }
    }

    #[inline(always)]
    fn put_aggregator(&mut self, code: Code, aggregator: Option<Aggregator>, width: AsnWidth) {
        self.put_each(code, aggregator.as_slice(), |out, aggregator| {
            width.write(aggregator.asn, out);
            out.put_u32(aggregator.router_id.into());
        });
    }

    #[inline(always)]
    fn put_unknown_up_to(&mut self, last: Code) {
        if !self.unknown.is_empty() {
            self.put_unknown(last);
        }
    }

    #[cold]
    fn put_unknown(&mut self, last: Code) {
        while let [unknown, rest @ ..] = self.unknown
            && unknown.code <= last
        {
            let flags = flags::OPTIONAL_TRANSITIVE | flags::PARTIAL;
            write_attribute(self.out, flags, unknown.code, |out| {
                out.put_slice(&unknown.value)
            });
            self.unknown = rest;
        }
    }
}

fn write_attribute(out: &mut Vec<u8>, flags: u8, code: Code, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[flags, code.0, 0]);
    value(out);
    match ((out.len() - start - 3) as u32).to_be_bytes() {
        [0, 0, 0, low] => out[start + 2] = low,
        [0, 0, high, low] => {
            out[start] |= flags::EXTENDED_LENGTH;
            out[start + 2] = low;
            out.insert(start + 2, high);
        }
        length => {
            out[start] |= flags::OVERSIZED;
            out.splice(start + 2..start + 3, length);
        }
    }
}
