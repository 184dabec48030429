//! Native code against the interpreter, on random programs.

use super::*;
use crate::graph::{Graph, NodeId};
use crate::op::{Binary, Unary};

fn random_tape(random: &mut fastrand::Rng, num_inputs: usize, size: usize) -> Tape {
    let mut graph = Graph::new();
    let mut nodes: Vec<NodeId> = (0..num_inputs).map(|input| graph.input(input)).collect();
    nodes.extend([0.0, 1.0, -2.5].map(|value| graph.constant(value)));
    for _ in 0..size {
        let [a, b, c] = [(); 3].map(|()| nodes[random.usize(..nodes.len())]);
        let node = match random.usize(..24) {
            0 => graph.unary(Unary::ALL[random.usize(..Unary::ALL.len())], a),
            1 => graph
                .unary([Unary::Neg, Unary::Abs, Unary::Sqrt, Unary::Floor][random.usize(..4)], a),
            2..6 => match Binary::ALL[random.usize(..Binary::ALL.len())] {
                // The sign of a computed NaN is not specified, so only an input may give its sign.
                Binary::CopySign => graph.binary(Binary::CopySign, a, nodes[0]),
                operation => graph.binary(operation, a, b),
            },
            6 => graph.select(a, b, c),
            kind => {
                let product = graph.binary(Binary::Mul, a, b);
                let (left, right) = if random.bool() { (product, c) } else { (c, product) };
                graph.binary([Binary::Add, Binary::Sub][kind % 2], left, right)
            }
        };
        nodes.push(node);
    }
    let outputs: Vec<NodeId> =
        (0..3 + size / 4).map(|_| nodes[random.usize(..nodes.len())]).collect();
    Tape::compile(&graph, &outputs[..2], &outputs[2..], |_| false)
}

/// Cuts a list into rows of random lengths.
fn rows<T: Clone>(random: &mut fastrand::Rng, mut all: &[T]) -> Vec<Vec<T>> {
    let next = || all.split_off(..random.usize(1..10).min(all.len().max(1))).map(<[T]>::to_vec);
    std::iter::from_fn(next).collect()
}

#[test]
fn random_programs_give_the_interpreters_bits() {
    const ODD: [f64; 7] = [0.0, -0.0, 1.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN, 1e-310];
    for isa in Isa::available().filter(|isa| isa.has_avx2()) {
        for seed in 0..300 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let num_inputs = random.usize(1..30);
            let tape = random_tape(random, num_inputs, [0, 5, 40, 400][seed as usize % 4]);
            let num_read = num_inputs - random.usize(..2);
            let (kept, written) = tape.outputs().split_at(random.usize(..3));
            let transfers = Transfers {
                reads: rows(random, &tape.input_registers(num_inputs)[..num_read]),
                writes: rows(random, written),
                kept: kept.to_vec(),
            };
            let code = NativeCode::assemble(&tape, &transfers, isa).unwrap();
            for active in [1, 7, 13, LANES] {
                let draw = || match random.usize(..100) {
                    index if index < ODD.len() => ODD[index],
                    _ => 4.0 * random.f64() - 2.0,
                };
                let agrees = code.agrees_with_interpreter(&tape, &transfers, active, draw);
                assert!(agrees.unwrap(), "seed {seed} with {isa:?} and {active} lanes");
            }
        }
    }
}
