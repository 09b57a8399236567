//! The fuzz targets' bodies for the two sources of RPKI records.

#![allow(missing_docs, reason = "see crate::fuzz")]

/// A cache's stream.
pub mod rtr {
    use crate::rpki::pdu::{Decoder, ErrorCode, Fault, encode, split};

    pub fn read(input: &[u8]) -> bool {
        let (mut stream, mut decoder) = (input.into(), Decoder::default());
        while let Ok(Some(pdu)) = split(&mut stream) {
            if decoder.decode(&pdu).is_err() {
                return false;
            }
        }
        stream.is_empty()
    }

    pub fn seeds() -> Vec<Vec<u8>> {
        let pdus: [(u8, u16, &[u32]); 7] = [
            (0, 1, &[5]),
            (3, 1, &[]),
            (4, 0, &[0x0118_1800, 0xc000_0200, 64500]),
            (6, 0, &[0x0120_3000, 0x2001_0db8, 0, 0, 0, 64500]),
            (11, 0x100, &[64500, 64501, 64502]),
            (11, 0, &[64500]),
            (7, 1, &[5, 3600, 600, 7200]),
        ];
        let written = pdus.map(|(kind, field, words)| {
            let body: Vec<_> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
            encode(2, kind, field, &body)
        });
        let report = Fault::new(ErrorCode::NO_DATA, "not yet").encode(1);
        let early_aspa = encode(2, 11, 0, &[1, 1, 0, 1, 0, 0, 0, 7, 0, 0, 0, 8]);
        vec![written.concat(), early_aspa, report]
    }
}

/// A validator's JSON file.
pub mod validator_file {
    use crate::config::RpkiFile;

    pub fn read(input: &[u8]) -> bool {
        RpkiFile::parse(input).is_ok_and(|dump| {
            let (before, after) = (dump.current(0).0, dump.current(100).0);
            before.changes_to(&after);
            true
        })
    }

    pub fn seeds() -> Vec<Vec<u8>> {
        let file = r#"{"roas":[{"asn":"AS64500","prefix":"192.0.2.0/24","maxLength":24},
{"asn":1,"prefix":"2001:db8::/32","expires":50}],"aspas":[{"customer":1,"providers":[2],"expires":50}],
"provider_authorizations":{"ipv4":[{"customer_asid":1,"providers":["AS3"]}]}}"#;
        vec![file.into()]
    }
}
