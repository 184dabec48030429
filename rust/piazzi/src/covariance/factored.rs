//! The sparse routes: a triangular factor of `JᵀJ`, from Cholesky or from QR.

use super::options::CovarianceAlgorithmType;
use super::rank::{
    CovarianceRequest, NullSpace, eigenvectors_below, find_null_space, smallest_eigenvalue,
};
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;
use piazzi_linear::{
    Assembler, BlockDiagonal, Factor, Jacobian, Keep, Pattern, ReducedCovariance, SelectedInverse,
    SparseQr, Sweep, Symbolic,
};
use std::sync::OnceLock;

/// Rounding in `JᵀJ` blurs its scaled eigenvalues by about 1e-16, so at this one Cholesky still has
/// four digits.
const CHOLESKY_LIMIT: f64 = 1e-12;

/// The sparse QR factorization adds a ridge. An eigenvalue must be this many times as large, so that no
/// variance shrinks by more than 0.5%.
const RIDGE_MARGIN: f64 = 200.0;

/// A factor of `JᵀJ` plus pins, perhaps after eliminating the leading blocks.
pub(super) struct Factored {
    pub algorithm: CovarianceAlgorithmType,
    pub factor: Factor<f64>,
    pub inverses: BlockDiagonal,
    pattern: Pattern,
    selected: OnceLock<SelectedInverse>,
    reduced: OnceLock<ReducedCovariance>,
}

fn solve_whole(sweep: Sweep, factor: &Factor<f64>, b: &mut [f64]) -> Result<()> {
    let (leading, rest) = b.split_at(b.len() - factor.symbolic().dimension());
    let has_leading = leading.iter().any(|&entry| entry != 0.0);
    let mut reduced = if has_leading { sweep.reduce(b)? } else { rest.to_vec() };
    factor.solve(sweep.team, &mut reduced);
    let right_side = b.to_vec();
    sweep.back_substitute(&right_side, &reduced, b)
}

impl CovarianceRequest<'_> {
    pub fn factorize(
        &self,
        algorithm: CovarianceAlgorithmType,
    ) -> Result<Result<Factored, NullSpace>> {
        if algorithm != CovarianceAlgorithmType::SparseQr {
            // QR of a small problem is quick, so there it takes over long before it must.
            let is_small = self.jacobian.structure.num_values() < 100_000;
            let wanted = if is_small && algorithm == CovarianceAlgorithmType::Auto {
                1e-7
            } else {
                CHOLESKY_LIMIT
            };
            if let Some(outcome) =
                self.cholesky(wanted, algorithm == CovarianceAlgorithmType::SparseCholesky)?
            {
                return Ok(outcome);
            }
        }
        let (factored, smallest, threshold) = self.qr()?;
        // The estimate of the eigenvalue errs on the large side.
        if smallest >= 10.0 * threshold {
            return Ok(Ok(factored));
        }
        let null = CovarianceRequest { threshold, ..*self }
            .null_space(&factored.factor, &factored.inverses)?;
        Ok(if null.basis.is_empty() { Ok(factored) } else { Err(null) })
    }

    /// The factor from QR, if that resolves every direction.
    pub fn resolve(&self) -> Result<Option<Factored>> {
        let (factored, smallest, threshold) = self.qr()?;
        Ok((smallest >= threshold).then_some(factored))
    }

    /// The factor from QR, its smallest eigenvalue, and the threshold that it can be held to.
    fn qr(&self) -> Result<(Factored, f64, f64)> {
        let qr = SparseQr::new(self.jacobian.structure, &Default::default())?;
        let threshold = self.threshold.max(RIDGE_MARGIN * qr.ridge().powi(2));
        let factor = qr.into_factor(self.team, self.jacobian, self.pins)?;
        let smallest = self.smallest_eigenvalue(&factor)?;
        let factored = Factored::new(
            CovarianceAlgorithmType::SparseQr,
            factor,
            BlockDiagonal::new([])?,
            Pattern::default(),
        );
        Ok((factored, smallest, threshold))
    }

    fn prepare(&self) -> Result<(Assembler, Factor<f64>)> {
        let assembler = Assembler::new(self.team, self.jacobian.structure, true, Keep::All)?;
        let pattern = &assembler.matrix.pattern;
        let factor =
            Factor::new(Symbolic::sparse(pattern, &[], Default::default())?, pattern, self.team)?;
        Ok((assembler, factor))
    }

    /// A guess at the null space from the reduced matrix alone, which takes no pass over `J` for each vector.
    /// Its vectors lack the eliminated unknowns, and may be only weak.
    pub fn guess_null_space(&self) -> Result<Vec<Vec<f64>>> {
        let (mut assembler, mut factor) = self.prepare()?;
        let norms = &self.norms[self.norms.len() - factor.symbolic().dimension()..];
        let pins = &self.pins[self.norms.len() - norms.len()..];
        let damping: Vec<f64> =
            pins.iter().zip(norms).map(|(pin, norm)| pin + CHOLESKY_LIMIT * norm * norm).collect();
        let is_assembled =
            assembler.assemble(self.team, self.jacobian, self.pins, self.pins)?.is_some();
        if !(is_assembled && factor.factorize(self.team, &assembler.matrix, &damping)) {
            return Ok(Vec::new());
        }
        let solve = |b: &mut [f64]| {
            factor.solve(self.team, b);
            Ok(())
        };
        eigenvectors_below(2.0 * CHOLESKY_LIMIT, solve, norms)
    }

    /// `None` if the matrix has full rank but an eigenvalue below `wanted`, unless Cholesky `is_forced`.
    fn cholesky(
        &self,
        wanted: f64,
        is_forced: bool,
    ) -> Result<Option<Result<Factored, NullSpace>>> {
        let team = self.team;
        let (mut assembler, mut factor) = self.prepare()?;
        let factorize = |assembler: &mut Assembler, factor: &mut Factor<f64>, damping: f64| {
            let damping: Vec<f64> = self
                .pins
                .iter()
                .zip(self.norms)
                .map(|(pin, norm)| pin + damping * norm * norm)
                .collect();
            let reduced = assembler.assemble(team, self.jacobian, &damping, self.pins)?;
            Ok::<_, Error>(reduced.is_some_and(|reduced| {
                factor.factorize(team, &assembler.matrix, &damping[damping.len() - reduced.len()..])
            }))
        };
        let smallest = if factorize(&mut assembler, &mut factor, 0.0)? {
            self.smallest_eigenvalue(&factor)?
        } else {
            0.0
        };
        if smallest < CHOLESKY_LIMIT.max(10.0 * self.threshold) || smallest.is_nan() {
            let mut damping = CHOLESKY_LIMIT;
            while !factorize(&mut assembler, &mut factor, damping)? && damping < 1.0 {
                damping *= 100.0;
            }
            let null = self.null_space(&factor, &assembler.inverses)?;
            if !null.basis.is_empty() {
                return Ok(Some(Err(null)));
            }
            if !factorize(&mut assembler, &mut factor, 0.0)? && is_forced {
                return Err(Error::Evaluation("the problem is too ill-conditioned for SPARSE_CHOLESKY; use algorithm_type SPARSE_QR".into()));
            }
        }
        let Assembler { inverses, matrix, .. } = assembler;
        Ok((smallest >= wanted || is_forced).then(|| {
            Ok(Factored::new(
                CovarianceAlgorithmType::SparseCholesky,
                factor,
                inverses,
                matrix.pattern,
            ))
        }))
    }

    /// That of the factorized matrix. After elimination a weakly seen point does not count.
    fn smallest_eigenvalue(&self, factor: &Factor<f64>) -> Result<f64> {
        let solve = |b: &mut [f64]| {
            factor.solve(self.team, b);
            Ok(())
        };
        smallest_eigenvalue(solve, &self.norms[self.norms.len() - factor.symbolic().dimension()..])
    }

    fn null_space(&self, factor: &Factor<f64>, inverses: &BlockDiagonal) -> Result<NullSpace> {
        let sweep = Sweep { team: self.team, jacobian: self.jacobian, inverses };
        find_null_space(*self, |b| solve_whole(sweep, factor, b))
    }
}

impl Factored {
    fn new(
        algorithm: CovarianceAlgorithmType,
        factor: Factor<f64>,
        inverses: BlockDiagonal,
        pattern: Pattern,
    ) -> Self {
        Self {
            algorithm,
            factor,
            inverses,
            pattern,
            selected: OnceLock::new(),
            reduced: OnceLock::new(),
        }
    }

    /// Multiplies `b` by the covariance.
    pub fn solve(&self, jacobian: Jacobian, b: &mut [f64]) -> Result<()> {
        solve_whole(
            Sweep { team: &Team::SOLO, jacobian, inverses: &self.inverses },
            &self.factor,
            b,
        )
    }

    pub fn selected(&self, team: &Team) -> Result<&SelectedInverse> {
        match self.selected.get() {
            Some(selected) => Ok(selected),
            None => self
                .factor
                .selected_inverse(team)
                .map(|selected| self.selected.get_or_init(|| selected)),
        }
    }

    pub fn reduced(&self, team: &Team) -> Result<&ReducedCovariance> {
        let selected = self.selected(team)?;
        Ok(self
            .reduced
            .get_or_init(|| ReducedCovariance::new(&self.pattern, &self.factor, selected)))
    }
}
