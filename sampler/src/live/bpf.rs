//! The program that the kernel runs on every packet, so that only samples are ever copied.

use std::num::NonZeroU32;

use libc::{BPF_ABS, BPF_H, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

use crate::filter::Instruction;
use crate::service::config::Direction;

/// Keeps one packet in `one_in` at random, of those that go in `direction` and pass `filter`.
///
/// A frame for one of `upper_macs` is coming in too. The kernel calls it another host's until it has reached
/// the macvlan or bridge that has that address.
pub fn program(
    direction: Direction,
    upper_macs: &[[u8; 6]],
    one_in: NonZeroU32,
    filter: &[Instruction],
) -> Vec<SockFilter> {
    let load = |what: i32| {
        step(
            BPF_LD | BPF_W | BPF_ABS,
            (0, 0),
            (libc::SKF_AD_OFF + what) as u32,
        )
    };
    let (packet_type, jumps) = match direction {
        Direction::Out => (libc::PACKET_OUTGOING, (1, 0)),
        Direction::In => (libc::PACKET_HOST, (1, 0)),
        Direction::Mirror => (libc::PACKET_OUTGOING, (0, 1)),
    };
    let discard = || step(BPF_RET, (0, 0), 0);
    let mut program = vec![
        load(libc::SKF_AD_PKTTYPE),
        step(BPF_JMP | BPF_JEQ, jumps, packet_type.into()),
        discard(),
    ];
    for &[a, b, c, d, e, f] in upper_macs.iter().filter(|_| direction == Direction::In) {
        let test = [
            step(BPF_LD | BPF_W | BPF_ABS, (0, 0), 0),
            step(BPF_JMP | BPF_JEQ, (0, 3), u32::from_be_bytes([a, b, c, d])),
            step(BPF_LD | BPF_H | BPF_ABS, (0, 0), 4),
            step(BPF_JMP | BPF_JEQ, (0, 1), u16::from_be_bytes([e, f]).into()),
            step(BPF_JMP | BPF_JA, (0, 0), program.len() as u32),
        ];
        program.splice(..0, test);
    }
    if one_in.get() > 1 {
        let threshold = ((1u64 << 32) / u64::from(one_in.get())) as u32;
        let draw = [
            load(libc::SKF_AD_RANDOM),
            step(BPF_JMP | BPF_JGE, (0, 1), threshold),
            discard(),
        ];
        program.extend(draw);
    }
    // Packets are kept whole, which copies nothing and lets a short read tell their length.
    let keep = u32::MAX;
    program.extend(filter.iter().map(|instruction| {
        let keeps = u32::from(instruction.code) == BPF_RET && instruction.operand > 0;
        let operand = if keeps { keep } else { instruction.operand };
        step(instruction.code.into(), instruction.jumps, operand)
    }));
    if filter.is_empty() {
        program.push(step(BPF_RET, (0, 0), keep));
    }
    program
}

fn step(code: u32, (if_true, if_false): (u8, u8), operand: u32) -> SockFilter {
    SockFilter::new(code as u16, if_true, if_false, operand)
}
