//! The verdict on a step, as a pure function of what its trial has shown.

/// A step below the first quality is poor, and one above the second good (Nocedal and Wright, algorithm
/// 4.1). The quality is the fraction of its predicted decrease that a step achieves.
pub(crate) const POOR_QUALITY: f64 = 0.25;
pub(crate) const GOOD_QUALITY: f64 = 0.75;
/// A change below this fraction of the cost is lost in the rounding of a sum of squares.
pub(crate) const COST_ROUNDING: f64 = 1e-14;

/// The size of a step `δ`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StepSize {
    /// `δᵀMδ`, in the metric of the trust region.
    pub squared_length: f64,
    /// `-gᵀδ`, the decrease to first order.
    pub descent: f64,
}

impl StepSize {
    /// By how much the step lowers the model, if it solves the equations that are damped by `factor`.
    ///
    /// From `(JᵀJ + D) δ = -g` follows `δᵀJᵀJδ = -gᵀδ - δᵀDδ`, with no pass over the Jacobian.
    #[inline]
    pub fn predicted_decrease(self, factor: f64) -> f64 {
        self.descent - (self.descent - factor * self.squared_length) / 2.0
    }

    /// Whether damping by `factor` noticeably shortened the step. It takes the fraction `factor δᵀMδ / -gᵀδ`
    /// off it, and a solve that loses a twentieth at each step gains only about one digit at each.
    pub fn is_restrained_by(self, factor: f64) -> bool {
        factor * self.squared_length > self.descent / 20.0
    }
}

/// What became of a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Accepted {
        quality: f64,
        step: StepSize,
    },
    Rejected {
        step: StepSize,
    },
    /// It went to where the Jacobian is another, and is rejected whatever it gained.
    OutsideModel {
        step: StepSize,
    },
    /// It was far too short: a much longer one is known to gain more.
    HeldBack,
    /// The linear solver gave none.
    Failed,
}

impl Verdict {
    /// The factor by which a region grows that has held a step back. Each costs a test of stationarity,
    /// and the radius may be wrong by twenty digits.
    pub const LOOSENING: f64 = 1e3;
}

/// What a step did to the cost.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gain {
    /// The decrease of the cost, or NaN if the step's end cannot be evaluated.
    pub actual: f64,
    /// The decrease of the model, together with what inner iterations gained.
    pub predicted: f64,
    /// With nonmonotonic steps, the quality of this step together with those since the reference iterate.
    pub joint_quality: Option<f64>,
    /// Whether the step changed any parameter.
    pub has_moved: bool,
    /// Whether inner iterations lowered the cost at its end.
    pub was_improved: bool,
}

impl Gain {
    /// The ratio of the actual decrease to the predicted one.
    pub fn own_quality(&self) -> f64 {
        self.actual / self.predicted
    }

    pub fn quality(&self) -> f64 {
        self.joint_quality.map_or(self.own_quality(), |joint| joint.max(self.own_quality()))
    }

    /// Whether the cost alone speaks for the step. The model knows nothing of inner iterations, so after those
    /// any decrease does.
    pub fn is_sufficient(&self, min_quality: f64) -> bool {
        self.has_moved && (self.quality() > min_quality || (self.was_improved && self.actual > 0.0))
    }
}

/// What is known of the Jacobian at a step's end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Landing {
    /// Nothing speaks against it.
    Regular,
    /// It is not finite.
    Undefined,
    /// It is unlike the one that the step was computed from. Such a step may lower the cost a lot, and yet take a
    /// parameter to a plateau from which nothing brings it back.
    Unlike,
}

pub(crate) fn judge(gain: &Gain, landing: Landing, step: StepSize, min_quality: f64) -> Verdict {
    match landing {
        Landing::Unlike => Verdict::OutsideModel { step },
        Landing::Regular if gain.is_sufficient(min_quality) => {
            Verdict::Accepted { quality: gain.quality(), step }
        }
        Landing::Regular | Landing::Undefined => Verdict::Rejected { step },
    }
}

#[cfg(test)]
mod tests {
    use super::Landing::*;
    use super::*;

    #[test]
    fn each_trial_gets_its_verdict() {
        let step = StepSize { squared_length: 1.0, descent: 8.0 };
        let plain = |actual| Gain {
            actual,
            predicted: 4.0,
            joint_quality: None,
            has_moved: true,
            was_improved: false,
        };
        let accepted = |quality| Verdict::Accepted { quality, step };
        let rejected = Verdict::Rejected { step };
        let table = [
            ("as predicted", plain(4.0), Regular, accepted(1.0)),
            ("poor but enough", plain(0.5), Regular, accepted(0.125)),
            ("too little", plain(0.001), Regular, rejected),
            ("uphill", plain(-1.0), Regular, rejected),
            ("no cost at the end", plain(f64::NAN), Regular, rejected),
            ("no Jacobian at the end", plain(4.0), Undefined, rejected),
            ("another Jacobian", plain(4.0), Unlike, Verdict::OutsideModel { step }),
            ("uphill to another Jacobian", plain(-1.0), Unlike, Verdict::OutsideModel { step }),
            ("lost in rounding", Gain { has_moved: false, ..plain(4.0) }, Regular, rejected),
            (
                "uphill, but not since the reference",
                Gain { joint_quality: Some(0.5), ..plain(-1.0) },
                Regular,
                accepted(0.5),
            ),
            (
                "better than those before",
                Gain { joint_quality: Some(0.5), ..plain(4.0) },
                Regular,
                accepted(1.0),
            ),
            (
                "saved by inner iterations",
                Gain { was_improved: true, ..plain(0.001) },
                Regular,
                accepted(0.00025),
            ),
            ("uphill despite them", Gain { was_improved: true, ..plain(-1.0) }, Regular, rejected),
        ];
        for (name, gain, landing, expected) in table {
            assert_eq!(judge(&gain, landing, step, 1e-3), expected, "{name}");
        }
    }
}
