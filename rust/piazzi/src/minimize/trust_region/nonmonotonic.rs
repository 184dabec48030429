//! Judges a step against an earlier iterate too, so that the cost may rise for a few steps (Conn,
//! Gould and Toint, "Trust-region methods", algorithm 10.1.2).

/// The cost at an iterate, and the decrease that the models have predicted since.
#[derive(Clone, Copy, Default)]
struct Mark {
    cost: f64,
    predicted: f64,
}

#[derive(Default)]
pub(crate) struct History {
    pub lowest: f64,
    reference: Mark,
    candidate: Mark,
    steps_since_lowest: usize,
}

impl History {
    pub fn new(cost: f64) -> Self {
        let start = Mark { cost, predicted: 0.0 };
        Self { lowest: cost, reference: start, candidate: start, steps_since_lowest: 0 }
    }

    /// Judges steps from this cost on, and still knows the lowest.
    pub fn restart(&mut self, cost: f64) {
        *self = Self { lowest: self.lowest.min(cost), ..Self::new(cost) };
    }

    /// The quality of a step, taken together with all steps since the reference iterate.
    pub fn quality(&self, cost: f64, predicted: f64) -> f64 {
        (self.reference.cost - cost) / (self.reference.predicted + predicted)
    }

    pub fn accept(&mut self, cost: f64, predicted: f64, window: usize) {
        self.reference.predicted += predicted;
        self.candidate.predicted += predicted;
        let is_lowest = cost < self.lowest;
        if is_lowest || cost > self.candidate.cost {
            self.candidate = Mark { cost, predicted: 0.0 };
        }
        self.lowest = self.lowest.min(cost);
        self.steps_since_lowest = if is_lowest { 0 } else { self.steps_since_lowest + 1 };
        if self.steps_since_lowest == window {
            self.reference = self.candidate;
        }
    }
}
