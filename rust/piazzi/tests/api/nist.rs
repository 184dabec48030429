//! NIST's certified regression problems of higher difficulty, from both starts.

use crate::{assert_close, open, single, tight, traced};
use piazzi::{Expr, Real, Result};

type Curve = fn(&[Expr], f64) -> Expr;

const CURVES: [(&str, Curve); 8] = [
    ("MGH09", |b, x| b[0] * (b[1] * x + x * x) / (b[2] * x + b[3] + x * x)),
    ("MGH10", |b, x| b[0] * (b[1] / (b[2] + x)).exp()),
    ("Thurber", |b, x| {
        (((b[3] * x + b[2]) * x + b[1]) * x + b[0]) / (((b[6] * x + b[5]) * x + b[4]) * x + 1.0)
    }),
    ("BoxBOD", |b, x| b[0] * (1.0 - (-b[1] * x).exp())),
    ("Rat42", |b, x| b[0] / ((b[1] - b[2] * x).exp() + 1.0)),
    ("Rat43", |b, x| b[0] / (((b[1] - b[2] * x).exp() + 1.0).ln() / b[3]).exp()),
    ("Eckerle4", |b, x| b[0] / b[1] * (((b[2] - x) / b[1]).powi(2) * -0.5).exp()),
    ("Bennett5", |b, x| b[0] * (-(b[1] + x).ln() / b[2]).exp()),
];

#[test]
fn the_certified_values_are_reached() -> Result<()> {
    let numbers = |line: &str| -> Vec<f64> {
        line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
    };
    for (name, curve) in CURVES {
        let Some(file) = open(&format!("nist/{name}.dat")) else { return Ok(()) };
        let text = std::io::read_to_string(file).unwrap();
        // Lines 41 to 60 have a row for each parameter: two starts, its value and its deviation.
        let table: Vec<_> =
            text.lines().take(60).skip(40).map(numbers).filter(|row| row.len() == 4).collect();
        let samples: Vec<_> =
            text.lines().skip(60).map(numbers).filter(|row| row.len() == 2).collect();
        let column = |k: usize| -> Vec<f64> { table.iter().map(|row| row[k]).collect() };
        let cost =
            traced(table.len(), |b| samples.iter().map(|row| curve(b, row[1]) - row[0]).collect())?;
        for start in [column(0), column(1)] {
            let (mut problem, b) = single(&cost, &start)?;
            let mut options = tight();
            options.max_num_iterations = 5000;
            piazzi::solve(&mut problem, &options)?;
            assert_close(problem.values(b)?, &column(2), 1e-5);
        }
    }
    Ok(())
}
