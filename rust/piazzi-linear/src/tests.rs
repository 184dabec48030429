//! Every solver against naive dense algebra, on random block structures.

use super::*;
use crate::{DampedProblem, ROUNDING_RESOLUTION};
use nalgebra::{DMatrix, DVector};
use piazzi_base::threads::Team;
use std::sync::OnceLock;

struct Case {
    structure: Structure,
    values: Vec<f64>,
    residuals: Vec<f64>,
    damping: Vec<f64>,
    dense: DMatrix<f64>,
    /// The dense solutions of [`Self::check`], which take far longer than the solvers under test.
    expected: [OnceLock<DVector<f64>>; 2],
}

impl Case {
    fn random(seed: u64, leading: usize, others: usize, portions: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let widest = [3, 7, 20][seed as usize % 3];
        let widths: Vec<usize> = (0..leading + others).map(|_| random.usize(1..=widest)).collect();
        let mut builder = StructureBuilder::new(widths, leading, 0, 0, portions).unwrap();
        let owners = (0..leading)
            .flat_map(|block| vec![Some(block as u32); 1 + block % 4])
            .chain(vec![None; 2 * others]);
        for owner in owners {
            let mut blocks: Vec<u32> = (0..random.usize(0..=3).min(others))
                .map(|_| random.usize(leading..leading + others) as u32)
                .collect();
            blocks.sort_unstable();
            blocks.dedup();
            random.shuffle(&mut blocks);
            builder
                .push(random.usize(1..=7), &owner.into_iter().chain(blocks).collect::<Vec<_>>())
                .unwrap();
        }
        Self::filled(builder.finish(), random)
    }

    /// Points seen by cameras of one width. A few rows have no camera, and a few repeat one.
    fn scene(cameras: u32, width: usize, portions: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(width as u64);
        let points = 150;
        let widths = vec![3; points].into_iter().chain(vec![width; cameras as usize]);
        let mut builder = StructureBuilder::new(widths, points, 0, 0, portions).unwrap();
        for point in (0..points as u32).flat_map(|point| vec![point; 1 + point as usize % 4]) {
            let blocks = [point, points as u32 + random.u32(0..cameras)];
            builder.push(2, &blocks[..if random.f64() < 0.1 { 1 } else { 2 }]).unwrap();
        }
        Self::filled(builder.finish(), random)
    }

    /// Long runs of rows with a point, a pose and one of two shared blocks, which come in either order.
    fn rig(pose: usize, shared: usize, height: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(shared as u64);
        let points = 100;
        let widths = vec![3; points].into_iter().chain([pose; 5]).chain([shared; 2]);
        let mut builder = StructureBuilder::new(widths, points, 0, 0, 2).unwrap();
        for point in (0..points as u32).flat_map(|point| vec![point; 1 + point as usize % 3]) {
            let mut blocks =
                [point, points as u32 + random.u32(0..5), points as u32 + random.u32(5..7)];
            if pose == shared {
                random.shuffle(&mut blocks[1..]);
            }
            builder.push(height, &blocks).unwrap();
        }
        Self::filled(builder.finish(), random)
    }

    fn filled(structure: Structure, mut random: fastrand::Rng) -> Self {
        let mut draw =
            |len: usize, low: f64| -> Vec<f64> { (0..len).map(|_| low + random.f64()).collect() };
        let values = draw(structure.num_values(), -0.5);
        let residuals = draw(structure.num_rows(), -0.5);
        let damping = draw(structure.num_columns(), 0.1);
        let mut dense = DMatrix::zeros(structure.num_rows(), structure.num_columns());
        Jacobian::stored(&structure, &values)
            .for_entries(|row, column, value| dense[(row, column)] = value)
            .unwrap();
        Self { structure, values, residuals, damping, dense, expected: Default::default() }
    }

    fn jacobian(&self) -> Jacobian<'_> {
        Jacobian::stored(&self.structure, &self.values)
    }

    fn normal_matrix(&self, damping: &[f64]) -> DMatrix<f64> {
        self.dense.transpose() * &self.dense
            + DMatrix::from_diagonal(&DVector::from_column_slice(damping))
    }

    /// Solves twice, the second time with more damping and a shift.
    fn check(&self, options: &LinearOptions, tolerance: f64) {
        let team = Team::new(self.structure.portions.len());
        let mut solver = create_solver(&team, &self.structure, options).unwrap();
        let n = self.structure.num_columns();
        for (round, expected) in [0.0, 1.0].into_iter().zip(&self.expected) {
            let damping: Vec<f64> = self.damping.iter().map(|damping| damping + round).collect();
            let shift = DVector::from_fn(n, |i, _| round * (i as f64).sin());
            let gradient = self
                .dense
                .tr_mul(&(DVector::from_column_slice(&self.residuals) + &self.dense * &shift));
            let system = System {
                jacobian: self.jacobian(),
                residuals: &self.residuals,
                problem: DampedProblem {
                    shift: (round > 0.0).then_some(shift.as_slice()),
                    gradient: gradient.as_slice(),
                    damping: &damping,
                    scale: &vec![1.0; n],
                    resolution: ROUNDING_RESOLUTION,
                },
                is_new: round == 0.0,
            };
            let mut x = DVector::zeros(n);
            solver.solve(&team, &system, x.as_mut_slice()).unwrap().unwrap();
            let expected = expected
                .get_or_init(|| self.normal_matrix(&damping).cholesky().unwrap().solve(&gradient));
            let error = (x - expected).norm() / expected.norm();
            assert!(
                error < tolerance,
                "error {error:e} with {:?} {:?}",
                options.solver,
                options.preconditioner
            );
        }
    }
}

fn cases() -> impl Iterator<Item = Case> {
    let shapes = [(0, 1), (5, 0), (12, 4), (0, 25), (40, 12), (10, 45)];
    let scenes = [1, 6, 7, 9, 16, 17].map(|width| Case::scene(9, width, 1 + width % 3));
    let rigs = [Case::rig(6, 3, 2), Case::rig(6, 6, 2), Case::rig(4, 9, 3), Case::rig(6, 1, 1)];
    let many_cameras = Case::scene(150, 1, 1);
    scenes.into_iter().chain(rigs).chain([many_cameras]).chain((0..18).map(move |seed| {
        Case::random(
            seed,
            shapes[seed as usize / 3].0,
            shapes[seed as usize / 3].1,
            1 + seed as usize % 4,
        )
    }))
}

#[test]
fn direct_solvers_match_dense_algebra() {
    use LinearSolverType::*;
    for case in cases() {
        for solver in [
            Auto,
            DenseQr,
            DenseNormalCholesky,
            SparseNormalCholesky,
            SparseQr,
            DenseSchur,
            SparseSchur,
        ] {
            case.check(&LinearOptions { solver, ..Default::default() }, 1e-11);
        }
        let sparse = LinearOptions { solver: SparseNormalCholesky, ..Default::default() };
        case.check(
            &LinearOptions { ordering: LinearSolverOrderingType::Nesdis, ..sparse.clone() },
            1e-11,
        );
        case.check(
            &LinearOptions {
                groups: (0..case.structure.num_column_blocks()).map(|block| block % 3).collect(),
                ..sparse.clone()
            },
            1e-11,
        );
        for solver in [SparseNormalCholesky, SparseSchur] {
            let library = SparseLinearAlgebraLibraryType::Faer;
            case.check(&LinearOptions { solver, library, ..Default::default() }, 1e-11);
        }
        case.check(&LinearOptions { dynamic_sparsity: true, ..sparse }, 1e-11);
    }
}

#[test]
fn the_normal_product_matches_dense_algebra() {
    for case in cases() {
        let team = Team::new(case.structure.portions.len());
        let x = DVector::from_column_slice(&case.damping);
        let mut product = DVector::zeros(x.len());
        let square =
            case.jacobian().normal_product(&team, x.as_slice(), product.as_mut_slice()).unwrap();
        let image = &case.dense * x;
        assert!((square - image.norm_squared()).abs() < 1e-12 * square);
        assert!((product - case.dense.transpose() * &image).norm() < 1e-12 * square);
    }
}

/// The widths cover each number of lanes in a last window, a panel that is cut in two, and several passes over one.
#[test]
fn dense_factors_of_every_width_match_dense_algebra() {
    for width in (1..=26).chain([95, 97, 250]) {
        let mut builder = StructureBuilder::new([width], 0, 1, 1, 2).unwrap();
        builder.push(width + 1, &[0]).unwrap();
        let case = Case::filled(builder.finish(), fastrand::Rng::with_seed(width as u64));
        let options =
            LinearOptions { solver: LinearSolverType::DenseNormalCholesky, ..Default::default() };
        case.check(&options, 1e-12);
        case.check(&LinearOptions { mixed_precision: true, ..options }, 1e-3);
    }
}

#[test]
fn adding_rows_at_once_gives_the_structure_of_adding_them_one_by_one() {
    let mut random = fastrand::Rng::with_seed(3);
    let points = 3000;
    let mut rows: Vec<[u32; 2]> = Vec::new();
    for point in 0..points {
        rows.extend((0..random.usize(1..9)).map(|_| [point, points + random.u32(0..4)]));
    }
    rows.extend([[points + 4, points]; 1500]);
    let build = |len: usize| {
        let widths = vec![3; points as usize].into_iter().chain([20, 20, 20, 20, 3]);
        let mut builder = StructureBuilder::new(widths, points as usize, rows.len(), 0, 1).unwrap();
        rows.chunks(len)
            .for_each(|rows| builder.extend(rows.len(), 2, rows.as_flattened()).unwrap());
        let structure = builder.finish();
        for chunk in &structure.chunks {
            let runs: Vec<_> = structure.runs(chunk.rows.clone()).collect();
            assert_eq!(runs.len(), chunk.rows.len().div_ceil(64));
            assert!(runs.into_iter().flat_map(|run| run.rows()).eq(&rows[chunk.rows.clone()]));
            assert!(
                chunk.leading.is_empty()
                    || structure.rows_of_all_leading(&chunk.leading) == chunk.rows
            );
        }
        format!("{:?}", structure.chunks)
    };
    assert_eq!(build(1), build(777));
}

#[test]
fn single_precision_is_rough_until_refined() {
    let case = Case::random(1, 30, 20, 2);
    for solver in [LinearSolverType::DenseSchur, LinearSolverType::SparseNormalCholesky] {
        let options = LinearOptions { solver, mixed_precision: true, ..Default::default() };
        case.check(&options, 1e-4);
        assert!(std::panic::catch_unwind(|| case.check(&options, 1e-9)).is_err());
        case.check(&LinearOptions { refinement_iterations: 3, ..options }, 1e-12);
    }
}

#[test]
fn iterative_solvers_converge_with_every_preconditioner() {
    use PreconditionerType::*;
    for case in cases().filter(|case| case.structure.num_leading() > 0) {
        let base = LinearOptions {
            max_iterations: 2000,
            eta: 1e-20,
            spse_iterations: 3,
            spse_tolerance: 0.1,
            ..Default::default()
        };
        for preconditioner in [Identity, Jacobi, Subset] {
            let subset = (0..case.structure.num_row_blocks()).map(|row| row % 3 > 0).collect();
            case.check(
                &LinearOptions {
                    solver: LinearSolverType::Cgnr,
                    preconditioner,
                    subset,
                    ..base.clone()
                },
                1e-8,
            );
        }
        let schur = LinearOptions { solver: LinearSolverType::IterativeSchur, ..base };
        for preconditioner in [
            Identity,
            Jacobi,
            SchurJacobi,
            SchurPowerSeriesExpansion,
            ClusterJacobi,
            ClusterTridiagonal,
        ] {
            for spse_initialization in [false, true] {
                case.check(
                    &LinearOptions { preconditioner, spse_initialization, ..schur.clone() },
                    1e-8,
                );
            }
        }
        case.check(
            &LinearOptions {
                preconditioner: SchurJacobi,
                explicit_schur_complement: true,
                ..schur
            },
            1e-8,
        );
    }
}

#[test]
fn a_long_power_series_is_the_inverse_when_rows_have_one_camera() {
    let mut builder = StructureBuilder::new([1, 1, 1, 1], 2, 4, 8, 1).unwrap();
    [[0, 2], [0, 3], [1, 2], [1, 3]].iter().for_each(|blocks| builder.push(1, blocks).unwrap());
    let values = vec![1.0, 2.0, -1.0, 1.5, 0.5, 1.0, 2.0, 0.7];
    let dense = DMatrix::from_row_slice(
        4,
        4,
        &[1.0, 0.0, 2.0, 0.0, -1.0, 0.0, 0.0, 1.5, 0.0, 0.5, 1.0, 0.0, 0.0, 2.0, 0.0, 0.7],
    );
    let case = Case {
        structure: builder.finish(),
        values,
        residuals: vec![1.0, 2.0, 3.0, 4.0],
        damping: vec![1.0; 4],
        dense,
        expected: Default::default(),
    };
    let preconditioner = PreconditionerType::SchurPowerSeriesExpansion;
    case.check(
        &LinearOptions {
            solver: LinearSolverType::IterativeSchur,
            preconditioner,
            max_iterations: 1,
            spse_iterations: 200,
            ..Default::default()
        },
        1e-12,
    );
}

#[test]
fn selected_inverse_matches_the_dense_inverse_from_cholesky_and_from_qr() {
    for case in cases() {
        let team = Team::new(case.structure.portions.len());
        let mut assembler = Assembler::new(&team, &case.structure, false, Keep::All).unwrap();
        assembler.assemble(&team, case.jacobian(), &case.damping, &case.damping).unwrap();
        let pattern = &assembler.matrix.pattern;
        let mut cholesky = Factor::new(
            Symbolic::sparse(pattern, &[], Default::default()).unwrap(),
            pattern,
            &team,
        )
        .unwrap();
        assert!(cholesky.factorize(&team, &assembler.matrix, &case.damping));
        let qr = SparseQr::new(&case.structure, &Default::default())
            .unwrap()
            .into_factor(&team, case.jacobian(), &case.damping)
            .unwrap();
        let matrix = case.normal_matrix(&case.damping);
        let expected = matrix.clone().cholesky().unwrap().inverse();
        for factor in [cholesky, qr] {
            let inverse = factor.selected_inverse(&team).unwrap();
            for (a, b) in (0..matrix.nrows()).flat_map(|a| (0..=a).map(move |b| (a, b))) {
                match inverse.get(&factor, a, b) {
                    Some(entry) => assert!((entry - expected[(a, b)]).abs() < 1e-10),
                    None => assert_eq!(matrix[(a, b)], 0.0),
                }
            }
        }
    }
}

#[test]
fn threads_agree_with_one_thread_on_over_200_000_unknowns() {
    const SIDE: usize = 260;
    let solve = |portions: usize| {
        let mut builder = StructureBuilder::new(
            vec![3; SIDE * SIDE],
            0,
            2 * SIDE * SIDE,
            4 * SIDE * SIDE,
            portions,
        )
        .unwrap();
        for node in 0..SIDE * SIDE {
            for neighbour in
                [node + 1, node + SIDE].into_iter().filter(|&neighbour| neighbour < SIDE * SIDE)
            {
                builder.push(3, &[node as u32, neighbour as u32]).unwrap();
            }
        }
        let structure = builder.finish();
        let team = Team::new(portions);
        let mut random = fastrand::Rng::with_seed(7);
        let mut draw = |len: usize| -> Vec<f64> { (0..len).map(|_| random.f64() - 0.5).collect() };
        let n = structure.num_columns();
        let values = draw(structure.num_values());
        let gradient = draw(n);
        let damping = vec![0.01; n];
        let jacobian = Jacobian::stored(&structure, &values);
        let system = System {
            jacobian,
            residuals: &[],
            problem: DampedProblem {
                shift: None,
                gradient: &gradient,
                damping: &damping,
                scale: &damping,
                resolution: ROUNDING_RESOLUTION,
            },
            is_new: true,
        };
        let mut x = vec![0.0; n];
        let mut product = vec![0.0; n];
        let mut solver = create_solver(&team, &structure, &Default::default()).unwrap();
        solver.solve(&team, &system, &mut x).unwrap().unwrap();
        jacobian.normal_product(&Team::SOLO, &x, &mut product).unwrap();
        assert!((0..n).all(|i| (product[i] + 0.01 * x[i] - gradient[i]).abs() < 1e-11));
        x
    };
    let alone = solve(1);
    let together = solve(4);
    assert!(
        alone.len() > 200_000 && alone.iter().zip(&together).all(|(a, b)| (a - b).abs() < 1e-10)
    );
}

#[test]
fn offsets_past_2_to_the_31_do_not_overflow() {
    let mut builder = StructureBuilder::new([1000], 0, 5000, 5000, 2).unwrap();
    (0..5000).for_each(|_| builder.push(1000, &[0]).unwrap());
    let structure = builder.finish();
    let last = structure.chunks.last().unwrap();
    assert_eq!(last.values.start + structure.row(4999).first_value, 4_999_000_000);

    let pattern = matrix::symmetric::PatternBuilder::new(&[1; 70_000]).finish().unwrap();
    assert!(Symbolic::dense(&pattern, &[]).num_entries() > 70_000 * 70_000 / 2);
}
