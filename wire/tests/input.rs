//! What the framing and the decoder make of cut, joined and damaged bytes.

use bpaxos_wire::WireError;
use bpaxos_wire::frame::{Deframer, Frame};
use bpaxos_wire::ids::{Column, VertexId};
use bpaxos_wire::limits::{MAX_COMMAND_BYTES, MAX_COUNTER, MAX_FRAME_BYTES};
use bpaxos_wire::message::{Chosen, DependencyReply, DependencyRequest, Fixed, Message, Requests};
use bpaxos_wire::request::{Request, operation};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use zerocopy::IntoBytes;

fn refusal(fixed: impl Fixed, tail: &[&[u8]]) -> String {
    let mut frame = Vec::new();
    fixed.encode(0, 0, tail, &mut frame);
    Message::decode(Frame::take(&mut &frame[..]).unwrap().unwrap(), 2).unwrap_err().to_string()
}

#[test]
fn values_out_of_range_are_refused_by_name() {
    let chosen =
        |column, index| Chosen { vertex: VertexId::new(Column::new(column), index), replier: 0 };
    assert_eq!(refusal(chosen(2, 0), &[]), "malformed Chosen");
    assert_eq!(refusal(chosen(0, MAX_COUNTER + 1), &[]), "malformed Chosen");
    assert_eq!(refusal(DependencyReply::default(), &[&[0; 24]]), "malformed vector");
    assert_eq!(refusal(DependencyReply::default(), &[&[0xff; 16]]), "malformed vector");
    assert_eq!(
        refusal(DependencyRequest::default(), &[&[1, 0, 0, 0, 0, 0, 0, 0]]),
        "malformed footprint"
    );
    let request = |length: usize| Request { length: (length as u32).into(), ..Request::default() };
    assert_eq!(refusal(Requests::default(), &[request(1).as_bytes()]), "malformed entry length");
    for (run, unanswered, problem) in [
        (&[][..], 0, "malformed run"),
        (&[0, 0, 2, 0, 7], 0, "malformed run"),
        (&[0; 4], 1023, "malformed request"),
        (&[0; 2050], 0, "malformed request"),
    ] {
        let header = Request {
            operation: operation::RUN,
            unanswered: unanswered.into(),
            ..request(run.len())
        };
        assert_eq!(refusal(Requests::default(), &[header.as_bytes(), run]), problem);
    }
    let long = vec![0; MAX_COMMAND_BYTES + 1];
    assert!(
        refusal(Requests::default(), &[request(long.len()).as_bytes(), &long])
            .contains("over the limit")
    );
}

#[test]
fn an_oversized_frame_is_refused_from_its_header_alone() {
    let (mut deframer, length) = (Deframer::default(), MAX_FRAME_BYTES as u32 + 1);
    let mut feed = |bytes: &[u8]| deframer.feed(bytes, |_| Ok(()));
    assert_eq!(feed(&length.to_le_bytes()), Ok(()));
    assert_eq!(feed(&[1, 0, 0, 0]), Err(WireError::FrameTooLarge(length as usize)));
}

#[test]
fn the_rest_of_a_frame_can_be_read_in_place() {
    let stream =
        [[9, 0, 0, 0, 1, 0, 0, 0], [7; 8], [7, 0, 0, 0, 0, 1, 0, 0], [0, 2, 0, 0, 0, 1, 0, 0]]
            .concat();
    let (mut deframer, mut rest, mut found) = (Deframer::default(), &stream[10..], Vec::new());
    deframer.feed(&stream[..10], |_| Ok::<_, WireError>(())).unwrap();
    for (missing, arrived) in [(7, 3), (4, 12), (0, 7)] {
        assert_eq!(deframer.missing_bytes(), missing);
        let read = |buffer: &mut Vec<u8>, wanted| {
            assert_eq!(wanted, missing + 8);
            buffer.extend(rest.split_off(..arrived).unwrap());
        };
        let on_frame = |frame: Frame<'_>| {
            found.push(frame.body.to_vec());
            Ok::<_, WireError>(())
        };
        deframer.feed_in_place(read, on_frame).unwrap();
    }
    assert_eq!((found, deframer.held_bytes()), (vec![vec![7; 9], vec![]], 7));
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn frames_come_out_whole_however_the_stream_is_cut(
        bodies in vec(vec(any::<u8>(), 0..40), 0..6),
        cuts in vec(1..30usize, 1..8),
    ) {
        let frame = |body: &Vec<u8>| [&[body.len() as u8, 0, 0, 0, 1, 0, 0, 0], &body[..]].concat();
        let stream: Vec<u8> = bodies.iter().flat_map(frame).collect();
        let (mut rest, mut deframer, mut found) = (&stream[..], Deframer::default(), Vec::new());
        for &cut in cuts.iter().cycle().take(stream.len()) {
            let piece = rest.split_off(..cut.min(rest.len())).unwrap();
            deframer.feed(piece, |frame| {
                found.push(frame.body.to_vec());
                Ok::<(), WireError>(())
            }).unwrap();
        }
        prop_assert_eq!((found, deframer.held_bytes()), (bodies, 0));
    }

    #[test]
    fn whatever_decodes_has_its_column_and_vector_in_range(
        kind in 0..26u8,
        body in vec(prop_oneof![4 => 0..3u8, 1 => any::<u8>()], 0..60),
    ) {
        let bytes = [&[body.len() as u8, 0, 0, 0, kind, 0, 0, 0], &body[..]].concat();
        match Message::decode(Frame::take(&mut &bytes[..]).unwrap().unwrap(), 2) {
            Ok(Message::Chosen(chosen, _)) => prop_assert!(chosen.vertex.column.position() < 2),
            Ok(Message::Accept(accept, _)) => prop_assert!(accept.vertex.column.position() < 2),
            Ok(Message::Progress(_, vector) | Message::DependencyReply(_, vector)) => prop_assert_eq!(vector.len(), 2),
            _ => {}
        }
    }
}
