//! The choice of a finite-difference step.
//!
//! The first step is relative to the parameter. It grows when the difference is lost in rounding (a
//! parameter near zero, a model computed in single precision), shrinks when the slopes on the two
//! sides disagree (a parameter with a large offset), and turns one-sided at a bound or where the
//! function cannot be evaluated.
//!
//! The two slopes also disagree if the function is noisy, as rounded output or an adaptive integrator is.
//! A second difference that comes from curvature falls with the square of the step, and one that comes
//! from noise stays. So if shrinking does not help, it measures the noise, and the step that balances
//! noise against curvature follows (Moré and Wild, "Estimating derivatives of noisy simulations", 2012).

use piazzi_base::vectors::all_finite;

/// A second difference that keeps this fraction of its size at the shortest step is noise.
const NOISE_PERSISTENCE: f64 = 0.03;
/// A second difference below this fraction of the first is that of a smooth function. A corner gives 2.
const SMOOTH: f64 = 0.25;
/// The longest step that noise can call for, as a fraction of the parameter.
const MAX_NOISY_STEP: f64 = 0.05;

/// The first and second differences at a step, summed over the residuals.
#[derive(Clone, Copy)]
struct Differences {
    /// The step to go back to if they are not noise.
    step: f64,
    /// The fraction of the parameter's size that they span.
    fraction: f64,
    size: f64,
    signal: f64,
    bend: f64,
}

#[derive(Clone, Copy)]
enum Noise {
    Unsuspected,
    /// These differences were bent, and shorter steps are being tried.
    Suspected(Differences),
    /// Their bend was noise, and the step is the one for that.
    Measured(Differences),
    /// The step is the last.
    Settled,
}

/// The search for one coordinate's step in one residual block.
pub(super) struct StepSearch {
    pub x: f64,
    /// The bounds, narrowed where the function turns out to fail.
    pub limits: [f64; 2],
    relative_step: f64,
    step: f64,
    pub pending: bool,
    /// The step behind the current slopes, or 0 if there are none yet.
    pub kept_step: f64,
    /// The rounding error of the differences at that step, which is 0 if they all were.
    kept_noise: f64,
    /// Whether the step is a second opinion on the first, to measure its noise.
    is_probing: bool,
    noise: Noise,
    /// Whether a longer step has contradicted the slopes.
    pub is_doubtful: bool,
}

impl StepSearch {
    pub fn new(x: f64, limits: [f64; 2], relative_step: f64) -> Self {
        let limits = [limits[0].min(x), limits[1].max(x)];
        let step = relative_step * if x.abs() < 1e-290 { 1.0 } else { x.abs() };
        Self {
            x,
            limits,
            relative_step,
            step,
            pending: limits[0] < limits[1],
            kept_step: 0.0,
            kept_noise: 0.0,
            is_probing: false,
            noise: Noise::Unsuspected,
            is_doubtful: false,
        }
    }

    pub fn inside(&self, offset: f64) -> f64 {
        (self.x + offset).max(self.limits[0]).min(self.limits[1])
    }

    /// Where to sample: on both sides if there is room, else toward the side with more.
    pub fn places(&self, two_points: bool) -> [f64; 2] {
        let below = self.x - self.limits[0];
        let above = self.limits[1] - self.x;
        let step = if self.pending { self.step } else { self.kept_step };
        if above >= step && (below >= step || !two_points) {
            return [self.inside(step), self.inside(-step)];
        }
        let step = step.min(above.max(below) / 2.0).copysign(above - below);
        [self.inside(step), self.inside(2.0 * step)]
    }

    /// Whether a step has made any difference.
    pub fn has_slope(&self) -> bool {
        self.kept_noise > 0.0
    }

    /// Whether no ordinary step made any difference.
    pub fn is_flat(&self) -> bool {
        !self.pending
            && self.kept_noise == 0.0
            && self.kept_step >= self.largest_step()
            && self.kept_step == self.step
    }

    /// A parameter says little about its scale, which may be huge.
    pub fn explore(&mut self) {
        if self.step < 1e15 {
            self.step *= 1e7;
            self.pending = true;
        }
    }

    fn largest_step(&self) -> f64 {
        self.relative_step.max(1e-3) * self.x.abs().max(1.0)
    }

    /// Goes on to the best step for noise of the size of `first.bend`. Relative to the function's change over
    /// the parameter's size, let that be η. A central difference with the relative step h then errs by about
    /// η / h + h², which is least near h = ∛η.
    fn allow_for_noise(&mut self, first: Differences) {
        let noise = first.bend / first.signal * first.fraction;
        self.step = first.size * noise.cbrt().min(MAX_NOISY_STEP);
        self.noise = Noise::Measured(first);
        self.pending = true;
    }

    /// Takes the samples at the current step into `slopes` if they improve on it, and picks the next
    /// step. `sides` holds `(offset, residuals)` twice, the same twice for a forward difference.
    pub fn judge(&mut self, centre: &[f64], sides: [(f64, &[f64]); 2], slopes: &mut [f64]) {
        let [(a, at_a), (b, at_b)] = sides;
        let probing = std::mem::take(&mut self.is_probing);
        let growing = !probing && self.kept_step != 0.0 && self.step > self.kept_step;
        let failures = [!all_finite(at_a) || a == 0.0, !all_finite(at_b) || b == 0.0];
        if failures.contains(&true) {
            if self.kept_step != 0.0 {
                self.pending = false;
            } else if failures == [true; 2] && a != b || self.limits.contains(&self.x) {
                self.step *= 1e-3;
            } else {
                self.limits[usize::from(if failures[0] { a } else { b } > 0.0)] = self.x;
            }
            if self.kept_step == 0.0 {
                slopes.fill(f64::NAN);
            }
            return;
        }

        // The weights of the two slopes in the one at the centre of the parabola through all three points.
        let [weight_a, weight_b] = if a == b { [1.0, 0.0] } else { [b / (b - a), a / (a - b)] };
        let [inverse_a, inverse_b] = [1.0 / a, 1.0 / b];
        let slope = |row: usize| {
            let slope_a = (at_a[row] - centre[row]) * inverse_a;
            let slope_b = (at_b[row] - centre[row]) * inverse_b;
            (weight_a * slope_a + weight_b * slope_b, slope_a, slope_b)
        };
        let mut signal = 0.0;
        let mut noise = 0.0;
        let mut bend = 0.0;
        let mut change = 0.0;
        let mut reverses = false;
        let mut hidden = 0.0;
        for row in 0..centre.len() {
            let (estimate, slope_a, slope_b) = slope(row);
            signal += (slope_a.abs() + slope_b.abs()) * a.abs() / 2.0;
            bend += (slope_a - slope_b).abs() * a.abs();
            reverses |= slope_a * slope_b < 0.0;
            change += (estimate - slopes[row]).abs();
            let first = grain(centre[row], at_a[row]);
            let grains = [first, if a == b { first } else { grain(centre[row], at_b[row]) }];
            hidden += if grains == [0.0; 2] { f64::EPSILON * centre[row].abs() } else { 0.0 };
            noise += if grains.contains(&0.0) {
                grains[0].max(grains[1])
            } else {
                grains[0].min(grains[1])
            };
        }
        // A row that did not change may have lost its change in rounding.
        noise += if signal > 0.0 { hidden } else { 0.0 };
        noise += if probing { change * self.kept_step } else { 0.0 };
        let shrinking = self.step < self.kept_step;
        let shortest = match self.x == 0.0 {
            true => 1e-9 * self.relative_step,
            false => 1e3 * f64::EPSILON * self.x.abs(),
        };
        match self.noise {
            Noise::Suspected(first)
                if signal == 0.0
                    || (self.step <= shortest && bend > NOISE_PERSISTENCE * first.bend) =>
            {
                return self.allow_for_noise(first);
            }
            // The long step is bent and no straighter, so it has reached into the function's own features.
            Noise::Measured(first)
                if bend >= SMOOTH * signal && 2.0 * bend * first.signal >= first.bend * signal =>
            {
                self.step = first.step;
                self.noise = Noise::Settled;
                return;
            }
            Noise::Measured(_) | Noise::Settled => {
                (0..centre.len()).for_each(|row| slopes[row] = slope(row).0);
                self.kept_step = self.step;
                self.kept_noise = bend.max(noise);
                self.pending = false;
                return;
            }
            _ => {}
        }
        if shrinking && signal == 0.0 {
            self.pending = false;
            return;
        }
        // A longer step must agree with the shorter one to within its noise, or roughly if the function
        // is straight along it. If not, it has reached into where the function bends, and one in
        // between may still do better.
        let was_lost = self.kept_step != 0.0 && self.kept_noise == 0.0;
        let is_plausible = if a == b {
            was_lost && self.kept_step < 100.0 * f64::EPSILON
        } else {
            bend <= 100.0 * self.relative_step * signal
                && (was_lost || change * a.abs() <= 0.7 * signal)
        };
        if growing && !is_plausible && change * self.kept_step > 8.0 * self.kept_noise.max(noise) {
            // Rounded output looks like this too, once a step is long enough to change it at all.
            self.is_doubtful = true;
            let size = self.x.abs().max(1.0);
            if a != b && self.step < MAX_NOISY_STEP * size && was_lost && bend > 0.0 {
                return self.allow_for_noise(Differences {
                    step: self.kept_step,
                    fraction: self.step / size,
                    size,
                    signal,
                    bend,
                });
            }
            self.pending = self.kept_noise > 0.0 && self.step > 100.0 * self.kept_step;
            self.step = (self.step * self.kept_step).sqrt();
            return;
        }
        (0..centre.len()).for_each(|row| slopes[row] = slope(row).0);
        let tried = std::mem::replace(&mut self.kept_step, self.step);
        self.kept_noise = noise;

        let absolute_step = self.relative_step * self.x.abs().max(1.0);
        let acceptable_noise = 100.0 * f64::EPSILON / self.relative_step;
        if tried == 0.0 && a != b && signal > 0.0 && self.step < 1e-4 * absolute_step {
            // A tiny parameter may be rounded inside the function, as in 1 + x, with no trace in the
            // result. A step of similar length, in no simple ratio to this one, shows that.
            self.step *= std::f64::consts::E;
            self.is_probing = true;
        } else if !growing
            && bend > 1e3 * self.relative_step * signal
            && (bend > 8.0 * noise
                || reverses && signal > 1e-9 * centre.iter().map(|f| f.abs()).sum::<f64>())
        {
            if let Noise::Unsuspected = self.noise {
                let step = self.step;
                let fraction = self.relative_step;
                self.noise = Noise::Suspected(Differences {
                    step,
                    fraction,
                    size: step / fraction,
                    signal,
                    bend,
                });
            }
            self.step = (self.step * (10.0 * self.relative_step * signal / bend).max(1e-3))
                .max(shortest)
                .min(self.step);
        } else if !shrinking && signal == 0.0 {
            self.step = if self.step < absolute_step {
                absolute_step
            } else {
                self.largest_step().max(self.step)
            };
        } else if !shrinking && noise > acceptable_noise * signal && (!growing || was_lost) {
            let longest =
                if self.step > self.largest_step() { f64::INFINITY } else { self.largest_step() };
            self.step = (self.step * 10.0 * noise / (acceptable_noise * signal)).min(longest);
        }
        self.pending = self.step != self.kept_step;
    }
}

/// The rounding error in `moved - centre`, or 0 if they are equal. A difference that is a multiple
/// of a large power of two betrays coarser arithmetic inside the function: single precision, or
/// cancellation between a large model value and its observation.
fn grain(centre: f64, moved: f64) -> f64 {
    if moved == centre {
        return 0.0;
    }
    let magnitude = centre.abs().max(moved.abs()).max(1e-290);
    let unit = f64::from_bits(magnitude.to_bits() & (0x7ff << 52)) * 2.0 * f64::EPSILON;
    let units = ((moved - centre).abs() / unit + 0.5) as i64;
    unit * (1i64 << units.max(1).trailing_zeros()) as f64
}
