//! Random binary requests.

use super::request::*;
use crate::support::binary::Frame;
use crate::support::binary::opcode::*;

const GATK: u8 = 0x23;
const GATKQ: u8 = 0x24;
const UNKNOWN: [u8; 4] = [0x1b, 0x1f, 0x25, 0xff];

/// None of these ends the connection.
pub fn requests(generator: &mut Generator) -> Vec<Request> {
    let key = generator.key();
    let expiry = u32::try_from(generator.expiry()).unwrap_or(3_000_000);
    let frame = match generator.random.u32(..100) {
        0..30 => {
            let opcode = generator.pick(&[SET, SET, SETQ, SETQ, ADD, ADDQ, REPLACE, REPLACEQ]);
            Frame::store(opcode, &key, &generator.value(), generator.flags(), expiry)
        }
        30..40 => Frame::new(generator.pick(&[APPEND, APPENDQ, PREPEND, PREPENDQ]), &key)
            .with_value(&generator.value()),
        40..65 => Frame::new(generator.pick(&[GET, GETQ, GETK, GETKQ]), &key),
        65..77 => Frame::expire(generator.pick(&[TOUCH, GAT, GATQ, GATK, GATKQ]), &key, expiry),
        77..83 => Frame::new(generator.pick(&[DELETE, DELETEQ]), &key),
        83..95 => {
            let opcode = generator.pick(&[INCREMENT, INCREMENTQ, DECREMENT, DECREMENTQ]);
            Frame::count(
                opcode,
                &key,
                generator.random.u64(..10),
                STEADY_NUMBER,
                generator.pick(&[expiry, u32::MAX]),
            )
        }
        95 => Frame::new(generator.pick(&[NOOP, VERSION, SASL_LIST]), ""),
        96 => Frame::new(generator.pick(&UNKNOWN), "").with_value(&generator.value()),
        97 => Frame::new(generator.pick(&[STAT, SASL_AUTH]), "unknown"),
        98 if generator.flushes && generator.one_in(4) => Frame::new(generator.pick(&[FLUSH, FLUSHQ]), ""),
        _ => {
            let set = Frame::set(&key, generator.pick(&EDGE_NUMBERS).as_bytes());
            let step = Frame::count(
                generator.pick(&[INCREMENT, DECREMENT]),
                &key,
                generator.pick(&EDGE_DELTAS),
                0,
                0,
            );
            return [set, step, Frame::new(DELETE, &key)].map(Request::frame).into();
        }
    };
    let request = Request::frame(Frame { opaque: generator.random.u32(..u32::MAX), ..frame });
    vec![if generator.one_in(4) { request.with_cas(generator.cas(&key)) } else { request }]
}

/// Each opcode with each mix of lengths, but for those after which memcached loses its place in the input.
pub fn every_shape() -> Vec<Frame> {
    let mut frames = Vec::new();
    for opcode in (0..=GATKQ).chain([0xff]) {
        for extras in [0, 4, 8, 20] {
            for (key, value) in [(0, 0), (0, 3), (1, 0), (1, 3), (251, 0)] {
                let left_out = match opcode {
                    TOUCH | GAT | GATQ | GATK | GATKQ => value > 0,
                    // Plain `stats` is sound, but its figures differ.
                    STAT => value > 0 || key + extras == 0,
                    _ => UNKNOWN.contains(&opcode) && key + extras > 0 && key <= 250,
                };
                if !left_out {
                    let frame = Frame::new(opcode, &"k".repeat(key)).with_value(&vec![b'v'; value]);
                    frames.push(Frame { extras: vec![0; extras], ..frame });
                }
            }
        }
    }
    frames
}
